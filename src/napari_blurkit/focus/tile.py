"""The fold over Z that fuses one tile."""

from typing import ClassVar, Protocol

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.reduction import ReadBox
from napari_blurkit._core.typing import Array
from napari_blurkit.focus import denoising
from napari_blurkit.focus.blend import Blend
from napari_blurkit.focus.height import SurfaceHeight
from napari_blurkit.focus.maximum import VolumeFusion
from napari_blurkit.focus.measures import FocusMeasure, FocusScores
from napari_blurkit.focus.occlusion import Occlusion
from napari_blurkit.focus.pyramid import Pyramid
from napari_blurkit.focus.select import Select
from napari_blurkit.focus.slices import TileReader, TileSlice
from napari_blurkit.focus.statistics import StackStatistics


class Merger(Protocol):
    """A way to merge the slices of one tile by their sharpness."""

    halo: ClassVar[int]
    """How far beyond the tile a slice must be known. A multiple of 16, and at least the measures' own."""
    resamples: ClassVar[bool]
    """Whether slices may be interpolated and rescaled."""

    def __init__(self, reader: TileReader) -> None:
        """Start with no slices."""

    def add(self, tile_slice: TileSlice, sharpness: FocusScores) -> None:
        """Take in one slice."""

    def flush(self) -> None:
        """Merge any slices that are being held back."""

    def finish(self) -> Array:
        """Return the tile as (Y, X, samples), in the stack's dtype."""


METHODS: dict[str, type[Merger]] = {"blend": Blend, "pyramid": Pyramid, "select": Select}


class TileFusion:
    """Cuts each slice, and fuses it as the optics call for."""

    def __init__(self, merger: type[Merger], nearest_first: bool, statistics: StackStatistics, tile: Box) -> None:
        """Start with no slices. With `nearest_first`, what comes into focus first hides what comes later."""
        self._fusion: VolumeFusion | _SurfaceFusion
        if statistics.optics == "confocal":
            self._reader = TileReader(statistics, tile, denoising.HALO, merger.resamples)
            self._fusion = VolumeFusion(self._reader, untouched=not merger.resamples)
        else:
            self._reader = TileReader(statistics, tile, merger.halo, merger.resamples)
            self._fusion = _SurfaceFusion(self._reader, merger, nearest_first)

    def add(self, read: ReadBox, z: int) -> None:
        """Take in slice `z`, unless it is spoilt."""
        if not self._reader.statistics.exposures.left_out[z]:
            self._fusion.add(self._reader.cut(read, z), z)

    def flush(self) -> None:
        """Merge any slices that are being held back."""
        if isinstance(self._fusion, _SurfaceFusion):
            self._fusion.flush()

    def finish(self) -> tuple[Array, Array]:
        """Return the tile as (Y, X, samples) in the stack's dtype, and the planes of its height."""
        return self._fusion.finish()


class _SurfaceFusion:
    """Where defocus blurs, every method shares the focus measures and the height."""

    def __init__(self, reader: TileReader, merger: type[Merger], nearest_first: bool) -> None:
        self._measure = FocusMeasure(reader.noise, reader.statistics.weights)
        self._occlusion = Occlusion() if nearest_first else None
        self._image = merger(reader)
        self._height = SurfaceHeight(reader)

    def add(self, tile_slice: TileSlice, z: int) -> None:
        sharpness = self._measure(tile_slice.lead)
        if self._occlusion is not None:
            sharpness = self._occlusion.penalised(sharpness)
        self._image.add(tile_slice, sharpness)
        self._height.add(tile_slice, sharpness, z)

    def flush(self) -> None:
        self._image.flush()

    def finish(self) -> tuple[Array, Array]:
        image = self._image.finish()
        return image, self._height.finish(image)
