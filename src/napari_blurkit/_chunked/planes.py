"""Running a function on every plane of an image, tile by tile: for a map, or for a number."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef

from napari_blurkit._arrays.inputs import InputArray, as_input
from napari_blurkit._chunked.graph import Item, ReadPass, StackGraph
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._chunked.tiling import LARGEST_PLANE, Box, ChunkView, Tiling
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.provenance import origin_of
from napari_blurkit._core.typing import Array
from napari_blurkit._image.noise import SAMPLES_PER_AXIS, sample_boxes
from napari_blurkit._image.normalization import DisplayRange, Normalization, NormalizedTile, check_display_range

TILE_SIDE = 2048
_SURVEYED_SIDE = 384


@dataclass(frozen=True)
class Planes:
    """A caller's image, as a lazy array with the axes (..., Y, X, samples)."""

    data: da.Array
    source: InputArray
    mapped: str
    """The letters of the leading axes."""
    display_range: DisplayRange = None

    @classmethod
    def of(
        cls, image: Any, axes: str | None, least: int, display_range: DisplayRange = None, leading: str = "I"
    ) -> "Planes":
        """Check and arrange `image`, whose sides must be at least `least` pixels long."""
        source = as_input(image, axes, leading)
        check_display_range(display_range)
        rows, cols = source.array.sizes["Y"], source.array.sizes["X"]
        if min(rows, cols) < least:
            raise InputError(f"This needs at least {least} x {least} pixels, but the image has {rows} x {cols}.")
        mapped = "".join(letter for letter in source.axes if letter not in "YXS")
        data = source.array.transpose(*mapped, "Y", "X", ...).data
        return cls(data if "S" in source.axes else data[..., np.newaxis], source, mapped, display_range)

    def with_data(self, data: da.Array) -> "Planes":
        """Put other pixels in the place of these, such as a part of each plane."""
        return replace(self, data=data)

    def map(self, work: Callable[[NormalizedTile], Array], halo: int, dtype: Any, units: str | None = None) -> Any:
        """Make a map of each plane, as the kind of array that came in. `work` must see `halo` pixels around."""
        attrs = origin_of(self.source.array.attrs) | ({"units": units} if units else {})
        return self.source.give_back(self.source.result(self.lazy(work, halo, dtype), self.mapped + "YX", attrs))[0]

    def remake(self, work: Callable[[NormalizedTile], Array], halo: int) -> Any:
        """Make a new float32 image of the same axes and units. `work` returns (Y, X, samples)."""
        data, samples = self.lazy(work, halo, np.float32, self.data.shape[-1]), "S" * ("S" in self.source.axes)
        result = self.source.result(
            data if samples else data[..., 0], f"{self.mapped}YX{samples}", self.source.array.attrs
        )
        return self.source.give_back(result)[0]

    def lazy(
        self, work: Callable[[NormalizedTile], Array], halo: int, dtype: Any, samples: int | None = None
    ) -> da.Array:
        """Return `work` on each plane as (..., Y, X), or as (..., Y, X, samples) if it gives that many."""
        graph = self._graph(work, halo)
        tiling, extra = Tiling(graph.plane.shape, TILE_SIDE), [] if samples is None else [(samples,)]
        tiles = self._add_tiles(graph, tiling, halo, partial(_cropped, work, dtype))
        keyed = {(*at, *[0] * len(extra)): tile for at, tile in tiles.items()}
        return graph.array("map", keyed, (*tiling.chunks, *extra), dtype)

    def sums(self, tally: Callable[[NormalizedTile], Sequence[float]], count: int) -> Array:
        """Add up the `count` numbers that `tally` gives for each tile, as (..., count). Only mosaics are tiled."""
        side = TILE_SIDE if (plane := Box.of(self.data.shape[-3:-1])).area > LARGEST_PLANE else max(plane.shape)
        totals = self._gathered(partial(_tallied, tally), side, 0, partial(np.sum, axis=0))
        return np.reshape(totals.tolist(), (*totals.shape, count))

    def gather(
        self,
        work: Callable[[NormalizedTile, Box], Any],
        halo: int,
        combine: Callable[[Sequence[Any]], Any],
        corner: tuple[int, int] = (0, 0),
    ) -> Array:
        """Compute an object for each plane, by combining what `work` finds in each tile, which it sees with a halo.

        The boxes that `work` is given are those in a larger plane, if these were cut from it at `corner`.
        """
        return self._gathered(partial(_moved, work, corner), TILE_SIDE, halo, combine)

    def numbers(self, values: Array, axes: str | None = None) -> Any:
        """Give back a number for each plane: a float for one plane, or else an array, labelled if the input was."""
        return self.source.numbers(values, self.mapped if axes is None else axes)

    def _gathered(
        self, work: Callable[[NormalizedTile, Box], Any], side: int, halo: int, combine: Callable[[Sequence[Any]], Any]
    ) -> Array:
        graph, by_item = self._graph(work, halo, combine), dict[Item, list[TaskRef]]()
        for at, tile in self._add_tiles(graph, Tiling(graph.plane.shape, side), halo, work).items():
            by_item.setdefault(at[:-2], []).append(tile)
        results = {(*item, 0): graph.add("combine", _boxed, combine, *tiles) for item, tiles in by_item.items()}
        return compute(graph.array("found", results, [(1,)], object), local=self.source.in_memory)[0][..., 0]

    def _graph(self, *identity: object) -> StackGraph:
        return StackGraph(self.data[..., np.newaxis, :, :, :], self.display_range, *identity)

    def _add_tiles(
        self, graph: StackGraph, tiling: Tiling, halo: int, work: Callable[[NormalizedTile, Box], Array]
    ) -> dict[tuple[int, ...], TaskRef]:
        plane, tiles = graph.plane, {}
        is_mosaic = plane.area > LARGEST_PLANE
        for group in graph.groups():
            reading = graph.reading()
            tones = {item: self._add_survey(graph, reading, item, is_mosaic) for item in group}
            # Chunks wait in memory along the edge of what is done. Separate strips keep that edge short.
            strips = SAMPLES_PER_AXIS if is_mosaic and plane.shape[1] > 2 * SAMPLES_PER_AXIS * TILE_SIDE else 1
            readings = [graph.reading(after=tones.values()) if is_mosaic else reading for _ in range(strips)]
            for item, tone in tones.items():
                for cell, tile in tiling.touching().items():
                    box, strip = tile.grown(halo) & plane, readings[tile.cols.start * strips // plane.shape[1]]
                    window = (graph.lean_window if is_mosaic else graph.window)(strip, item, range(1), box)
                    tiles[*item, *cell] = graph.add("tile", _on_tile, work, window, tone, box, tile, item)
        return tiles

    def _add_survey(self, graph: StackGraph, reading: ReadPass, item: Item, is_mosaic: bool) -> TaskRef:
        boxes = sample_boxes(graph.plane, _SURVEYED_SIDE) if is_mosaic else [graph.plane]
        parts = [graph.add("sample", _sample, graph.window(reading, item, range(1), b), b, is_mosaic) for b in boxes]
        return graph.add("tone", partial(Normalization.of, display_range=self.display_range), *parts)


def _sample(window: ChunkView, box: Box, copy: bool) -> Array:
    return window.read(0, box).copy() if copy else window.read(0, box)


def _on_tile(
    work: Callable[[NormalizedTile, Box], Array],
    window: ChunkView,
    tone: Normalization,
    box: Box,
    tile: Box,
    item: Item,
) -> Array:
    checkpoint()
    return work(NormalizedTile(window.read(0, box), tone, box, item), tile)


def _cropped(work: Callable[[NormalizedTile], Array], dtype: Any, picture: NormalizedTile, tile: Box) -> Array:
    return np.ascontiguousarray(work(picture)[tile.within(picture.box)], dtype)


def _tallied(tally: Callable[[NormalizedTile], Sequence[float]], picture: NormalizedTile, tile: Box) -> Array:
    return np.asarray(tally(picture), float)


def _moved(
    work: Callable[[NormalizedTile, Box], Any], corner: tuple[int, int], picture: NormalizedTile, tile: Box
) -> Any:
    return work(replace(picture, box=picture.box.moved(*corner)), tile.moved(*corner))


def _boxed(combine: Callable[[Sequence[Any]], Any], *parts: Any) -> Array:
    box = np.empty(1, object)
    box[0] = combine(parts)
    return box
