"""`fuse`: from a stack with any axes to the graph that surveys it, folds its tiles and finishes the height."""

from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Annotated, Any, ClassVar, Generic, Literal, Protocol

import numpy as np

from napari_blurkit._core.fold import fold_tiles, fold_tiling
from napari_blurkit._core.graph import StackGraph
from napari_blurkit._core.options import Advanced, Given, Unset
from napari_blurkit._core.record import capability
from napari_blurkit._core.tiles import Box, Window
from napari_blurkit._core.typing import A, Array
from napari_blurkit.focus.alignment import greatest_drift
from napari_blurkit.focus.blend import Blend
from napari_blurkit.focus.dark import without_dark
from napari_blurkit.focus.evidence import Evidence, weigh
from napari_blurkit.focus.height import HeightVotes
from napari_blurkit.focus.height_fill import Tiles, add_height_tasks
from napari_blurkit.focus.pyramid import Pyramid
from napari_blurkit.focus.select import Select
from napari_blurkit.focus.slices import Slice, Slicer
from napari_blurkit.focus.stack import FocusStack
from napari_blurkit.focus.survey import Survey, add_survey_tasks


@dataclass(frozen=True)
class Fusion(Generic[A]):
    """What `fuse` returns. Each part is the kind of array that went in, without its Z axis.

    Attributes
    ----------
    image
        The all-in-focus image, in the stack's dtype and units.
    height
        Where each pixel is in focus, as float32: the Z coordinate if the stack has one, and otherwise a
        fractional slice index. Areas with no texture are filled from their surroundings.
    confidence
        From 0, where the height is only filled in, to 1, where it was clearly measured.
    """

    image: A
    height: A
    confidence: A


@capability
def fuse(
    stack: A,
    *,
    method: Literal["blend", "pyramid", "select"] = "blend",
    align: Literal["auto", "none", "shift", "similarity"] = "auto",
    channel: Annotated[int | str | None, Unset("each on its own")] = None,
    deflicker: Annotated[bool, Advanced] = False,
    dark: Annotated[Any, Given.IMAGE, Advanced, Unset("none")] = None,
    axes: str | None = None,
) -> Fusion[A]:
    """Fuse a z-stack into one all-in-focus image and a height map.

    Parameters
    ----------
    stack
        Slices in order of focus, grey or RGB. Further axes, such as time, are mapped over.
    method
        "blend" mixes the sharpest slices, and averages away noise where none is sharper. "pyramid" fuses each
        scale on its own, for crossing hairs and transparent specimens. "select" copies each pixel untouched
        from one slice, for measuring intensity.
    align
        Bring the slices onto the middle one first. "shift" corrects drift. "similarity" also corrects
        rotation and the change of magnification with focus. "auto" does that only if the slices are clearly out
        of register, and otherwise leaves them as they are. All channels move together.
    channel
        The channel, by index or name, whose focus all the others follow. By default each is fused on its own.
    deflicker
        Even out exposure differences between slices. Leave it off for fluorescence, whose brightness really
        changes with depth.
    dark
        A frame taken with no light, or better several, which are averaged. Its hot pixels are repaired in every
        slice. Its pattern is subtracted too, except by "select", and the camera's offset is kept.
    axes
        One letter for each axis, such as "TZCYX", with S for RGB samples. Needed where the array has no
        labels and more than one axis before the plane.

    Returns
    -------
    Fusion
        The image, the height and the confidence. They are lazy if the stack is.

    References
    ----------
    X. Zhu, "Measuring Spatially Varying Blur and its Application in Digital Image Restoration", 2013, section 2.2.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> fusion = bk.focus.fuse(bk.simulate.focus_stack().stack)
    >>> fusion.image.dims, fusion.height.attrs["units"]
    (('Y', 'X', 'S'), 'µm')
    """
    merger = _METHODS[method]
    source = without_dark(FocusStack.of(stack, axes, channel), dark, subtract=merger.resamples)
    graph = StackGraph(source.data, source.channels, source.z_positions, source.mapped, method, align, deflicker)
    tiling = fold_tiling(graph)
    reach = merger.halo + greatest_drift(graph, align)

    surveys = add_survey_tasks(graph, source, align, deflicker)
    folded: Tiles = {}
    for group in graph.groups():
        setups = {item: surveys[item] for item in group}
        folded |= fold_tiles(graph, tiling, reach, partial(_TileFusion, merger), setups)
    images = {(*at, 0): graph.add("tile", itemgetter(0), tile) for at, tile in folded.items()}
    votes = {at: graph.add("votes", itemgetter(1), tile) for at, tile in folded.items()}
    chunks, heights, confidences = add_height_tasks(graph, tiling, votes, surveys, source.z_positions)

    image = graph.array("fused", images, (*tiling.chunks, source.data.shape[-1:]), source.data.dtype)
    height = graph.array("height", heights, chunks, np.float32)
    confidence = graph.array("confidence", confidences, chunks, np.float32)
    return Fusion(*source.give_back(image, height, confidence))


class Merger(Protocol):
    """A way to merge the slices of one tile."""

    halo: ClassVar[int]
    """How far beyond the tile a slice must be known. A multiple of 16, and at least the evidence's own."""
    resamples: ClassVar[bool]
    """Whether slices may be interpolated and rescaled."""

    def __init__(self, slicer: Slicer) -> None:
        """Start with no slices."""

    def add(self, piece: Slice, evidence: Evidence) -> None:
        """Take in one slice."""

    def finish(self) -> Array:
        """Return the tile as (Y, X, samples), in the stack's dtype."""


_METHODS: dict[str, type[Merger]] = {"blend": Blend, "pyramid": Pyramid, "select": Select}


class _TileFusion:
    """The fold: every method shares the reading, the evidence and the height."""

    def __init__(self, merger: type[Merger], survey: Survey, tile: Box) -> None:
        self._slicer = Slicer(survey, tile, merger.halo, merger.resamples)
        self._image, self._height = merger(self._slicer), HeightVotes(self._slicer)

    def add(self, window: Window, z: int) -> None:
        piece = self._slicer.cut(window.read, z)
        evidence = weigh(piece.lead, self._slicer.noise.slope)
        self._image.add(piece, evidence)
        self._height.add(piece, evidence, z)

    def finish(self) -> tuple[Array, Array]:
        image = self._image.finish()
        return image, self._height.finish(image)
