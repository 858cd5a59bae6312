"""An image's path, plane by plane, and undoing it lazily."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Annotated, Any, Generic, Literal

import numpy as np
import pandas as pd

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import InputArray
from napari_blurkit._chunked.blocks import Block
from napari_blurkit._chunked.overlap import map_overlap
from napari_blurkit._chunked.scheduler import is_persisted
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._chunked.threads import Once
from napari_blurkit._core.options import Advanced
from napari_blurkit._core.typing import A, Array
from napari_blurkit._image.kernels import moments
from napari_blurkit._inverse.convolution import Convolution
from napari_blurkit._inverse.operator import Operator
from napari_blurkit.deblur.deconvolution import with_iteration_count
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.statistics import ImageStatistics
from napari_blurkit.motion.path import LONGEST, Path
from napari_blurkit.psf.results import GRID, as_kernel

Place = dict[str, int]
Solver = Annotated[Literal["sparse", "richardson_lucy", "wiener"], Advanced]

MEASURED = 0.02
"""The `ImageStatistics`'s misfit for a path that was estimated."""
_CELLS, _MOST_TIMES = 5, 48
_VARYING_ROUNDS, _VARYING_STEP_SCALE = 70, 6
"""Where kernels differ, no one spectrum bounds them tightly. The solver then needs more and bolder steps."""
_SOFTEST = 8


class Blur:
    """The path of each plane of an image, found when it is first needed. Colours and channels share theirs."""

    def __init__(self, source: InputArray, find: Callable[[Place], Any], varies: bool = True) -> None:
        """Have `find` give the path at a place on the other axes. Unless it `varies`, it is asked once."""
        self.source, self.plane = source, Box.of((source.array.sizes["Y"], source.array.sizes["X"]))
        self.axes = [axis for axis in source.axes if axis not in "YXSC" and varies]
        self._find, self._found, self._longest = find, dict[tuple[int, ...], Once[Any]](), LONGEST

    @classmethod
    def fixed(cls, source: InputArray, path: Path) -> "Blur":
        """Give all planes one path, which is checked now."""
        blur = cls(source, partial(_given, path), varies=False)
        blur._longest = min(max(path.reach(blur.plane)), LONGEST)
        return blur

    def at(self, place: Place) -> Any:
        """Return the path of one plane."""
        own = {axis: place[axis] for axis in self.axes}
        return self._found.setdefault(tuple(own.values()), Once(partial(self._find, own)))()

    @property
    def middle(self) -> Any:
        """The path of the plane that a viewer shows first."""
        return self.at({axis: (self.source.array.sizes[axis] - 1) // 2 for axis in self.axes})

    def undone(self, method: Method, misfit: float | None = None, exact: bool = False) -> Any:
        """Restore the image, as the kind of array that came in."""
        self.find_what_tasks_cannot()
        halo = (0, self._longest + 24, self._longest + 24)
        return map_overlap(
            partial(_restore, exact),
            Stack.of(self.source),
            depth=halo,
            statistics=partial(self._survey, method, misfit),
        )

    def find_what_tasks_cannot(self) -> None:
        """Find all paths now, if the image is held on a cluster."""
        if is_persisted(self.source.array.data):
            for index in np.ndindex(*(self.source.array.sizes[axis] for axis in self.axes)):
                self.at(dict(zip(self.axes, index, strict=True)))

    def psfs(self) -> Any:
        """Return the middle plane's kernels at the centres of equal cells."""
        path = self.middle
        return as_kernel(path.kernels(self._centres(), path.reach(self.plane)).clip(0), f"{GRID}YX", self.source)

    def traces(self) -> pd.DataFrame | None:
        """List where the scene at those centres was over time."""
        return trace_table([(self.middle, centre) for centre in self._centres().reshape(-1, 2)])

    def summary(self) -> str:
        """Say how long the blur is."""
        kernels = np.asarray(self.psfs())
        lengths = [length_of(one) for one in kernels.reshape(-1, *kernels.shape[2:])]
        if max(lengths) < 1.5:
            return "There is next to no blur."
        return (
            f"The blur is about {' to '.join(dict.fromkeys(f'{n:.0f}' for n in (min(lengths), max(lengths))))} px long."
        )

    def _centres(self) -> Array:
        counts = [max(1, round(_CELLS * side / max(self.plane.shape))) for side in self.plane.shape]
        return (np.moveaxis(np.indices(counts), 0, -1) + 0.5) * self.plane.shape / counts - 0.5

    def _survey(
        self, method: Method, misfit: float | None, blocks: Sequence[Block]
    ) -> tuple[Path, ImageStatistics, Method]:
        path = self.at(blocks[0].place)
        survey = survey_of([block.pixels for block in blocks], path, self.plane, misfit)
        # A small part would not do, since the blur may be far shorter there than elsewhere.
        side = max(self.plane.shape)
        return path, survey, with_iteration_count(method, lambda block: path.operator(block.box), blocks, survey, side)


@dataclass(frozen=True, eq=False)
class Deblurred(Generic[A]):
    """What most functions here return. Printing it says what was found. All but the image is of the middle plane.

    Attributes
    ----------
    image
        The restored image, as float32, and lazy if the input is.
    """

    _blur: Blur = field(repr=False)
    image: A

    @cached_property
    def psfs(self) -> Any:
        """A grid of local PSFs, as (down, across, Y, X), at the centres of equal cells. Objects have none."""
        return self._blur.psfs()

    @cached_property
    def path(self) -> pd.DataFrame | None:
        """The ``row`` and ``column`` of each ``trace`` by ``time``, from 0 to 1. A blind estimate has none."""
        return self._blur.traces()

    def __str__(self) -> str:
        return self._blur.summary()


def survey_of(samples: Sequence[Array], path: Path, plane: Box, misfit: float | None) -> ImageStatistics:
    """Survey an image by its typical kernel. Where the others are longer, the scene would seem softer than it is."""
    kernels = path.kernels(np.multiply(plane.shape, [(0.25, 0.25), (0.75, 0.25), (0.5, 0.75)]), path.reach(plane))
    survey = ImageStatistics.of(samples, sorted(kernels.clip(0), key=length_of)[1])
    survey = replace(survey, softness=min(survey.softness, _SOFTEST))
    return survey if misfit is None else survey.doubting(misfit)


def suited(method: Method, operator: Operator) -> Method:
    """Set what the user has left open."""
    if isinstance(operator, Convolution) or method.name != "sparse":
        return method
    return replace(method, iterations=method.iterations or _VARYING_ROUNDS, step_scale=_VARYING_STEP_SCALE)


def length_of(kernel: Array) -> float:
    """Return the length of the even streak that spreads as far."""
    return float(np.sqrt(12 * max(np.linalg.eigvalsh(moments(kernel)[1])[-1], 0)))


def trace_table(traced: Sequence[tuple[Path, Array]]) -> pd.DataFrame | None:
    """List where each point was carried by its path."""
    parts = []
    for n, (path, point) in enumerate(traced):
        if not path.timed:
            return None
        some = np.unique(np.linspace(0, len(path.weights) - 1, _MOST_TIMES).round().astype(int))
        rows, cols = (point + path.offsets(point[np.newaxis])[some, 0]).T
        times = (path.weights.cumsum() - path.weights / 2)[some]
        parts.append(pd.DataFrame({"trace": n, "time": times, "row": rows, "column": cols}))
    return pd.concat(parts, ignore_index=True) if parts else None


def _given(path: Path, place: Place) -> Path:
    return path


def _restore(exact: bool, block: Block, surveyed: tuple[Path, ImageStatistics, Method]) -> Array:
    path, survey, method = surveyed
    if max(reach := path.reach(block.box)) <= 3:
        return block.pixels.astype(np.float32)
    operator = path.operator(block.box, reach, exact)
    return suited(method, operator).restore(operator, block.pixels, survey)
