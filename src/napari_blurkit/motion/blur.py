"""Non-blind deconvolution of each plane of an image along its own path, lazily, and the result that describes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Annotated, Any, Generic, Literal, Protocol, TypeVar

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
from napari_blurkit._core.progress import warn
from napari_blurkit._core.typing import A, Array, Kernel
from napari_blurkit._image.compression import UNCOMPRESSED, Compression
from napari_blurkit._image.kernels import moments
from napari_blurkit._inverse.convolution import Convolution
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.statistics import ImageStatistics
from napari_blurkit.deblur.stopping import with_iteration_count
from napari_blurkit.motion.path import MAX_OFFSET, Path, Poses
from napari_blurkit.psf.results import GRID_AXES, label_kernel

R = TypeVar("R")

Place = dict[str, int]
"""A plane's index on each of the other axes, by letter."""
Solver = Annotated[Literal["sparse", "richardson_lucy", "wiener"], Advanced]

MEASURED_PATH_ERROR = 0.02
"""The misfit in `ImageStatistics` for a path that was measured or estimated. More is smoother, and rings less."""
SOLVER_MARGIN = 24
"""Pixels of halo beyond the blur's own extent. More hides the seams between blocks better, and is slower."""

_VARYING_ITERATIONS = 70
_VARYING_STEP_SCALE = 6
"""Where kernels differ, no one spectrum bounds them tightly. The solver then needs more and bolder steps."""
_MAX_SOFTNESS = 8
"""Where kernels are longer than the typical one, the scene would seem softer than it is."""
_GRID_CELLS = 5
"""Along the image's longer side, in the grid of PSFs and traces that is shown."""
_MAX_TRACE_POINTS = 48
_NEGLIGIBLE_LENGTH = 1.5
"""In pixels."""


@dataclass(frozen=True, eq=False)
class NotFound(Poses):
    """No motion, in the place of a path that could not be estimated. The plane is left as it is."""

    verdict: str

    @classmethod
    def because(cls, verdict: str, place: Place | None = None) -> "NotFound":
        """Give the reason. With a `place` in a series it is a warning too, as only one verdict is shown."""
        if place:
            position = ", ".join(f"{axis}={index}" for axis, index in place.items())
            warn(f"At {position}: {verdict}")
        still = Poses.straight(0, 0)
        return cls(still.weights, still.timed, still.inverses, verdict)


class PerPlane(Generic[R]):
    """An estimate for each plane of an image, made when it is first needed. Colours and channels share theirs."""

    def __init__(self, source: InputArray, estimate: Callable[[Place], R], varies: bool = True) -> None:
        """Have `estimate` give the result at a place on the other axes. Unless that `varies`, it is called once."""
        self.source = source
        self._axes = [axis for axis in source.axes if axis not in "YXSC"] if varies else []
        self._estimate = estimate
        self._results: dict[tuple[int, ...], Once[R]] = {}

    def at(self, place: Place) -> R:
        """Return the result for one plane."""
        place = {axis: place[axis] for axis in self._axes}
        index = tuple(place.values())
        job = self._results.setdefault(index, Once(partial(self._estimate, place)))
        return job()

    @property
    def middle(self) -> R:
        """The result for the plane that a viewer shows first."""
        return self.at({axis: (self.source.array.sizes[axis] - 1) // 2 for axis in self._axes})

    def compute_if_persisted(self) -> None:
        """Make all estimates now if the image is held on a cluster, since its tasks could not."""
        if is_persisted(self.source.array.data):
            sizes = [self.source.array.sizes[axis] for axis in self._axes]
            for index in np.ndindex(*sizes):
                self.at(dict(zip(self._axes, index, strict=True)))


class Blur(PerPlane[Path]):
    """The path of each plane of an image."""

    def __init__(self, source: InputArray, find: Callable[[Place], Path], varies: bool = True) -> None:
        """Have `find` give the path at a place on the other axes. Unless that `varies`, it is called once."""
        super().__init__(source, find, varies)
        self.plane = Box.of((source.array.sizes["Y"], source.array.sizes["X"]))
        self._extent = MAX_OFFSET

    @classmethod
    def fixed(cls, source: InputArray, path: Path) -> "Blur":
        """Give all planes one path, which is checked now. Knowing it allows a narrower halo."""
        blur = cls(source, partial(_same_path, path), varies=False)
        blur._extent = min(max(path.reach(blur.plane)), MAX_OFFSET)
        return blur

    def deconvolve(self, method: Method, misfit: float | None = None, exact: bool = False) -> Any:
        """Deconvolve the image, and return the kind of array that came in."""
        self.compute_if_persisted()
        halo = self._extent + SOLVER_MARGIN
        return map_overlap(
            partial(_deconvolve_block, exact),
            Stack.of(self.source),
            depth=(0, halo, halo),
            statistics=partial(self._prepare_plane, method, misfit),
        )

    def psfs(self) -> Kernel:
        """Return the middle plane's kernels at the centres of equal cells."""
        path = self.middle
        kernels = path.kernels(self._cell_centres(), path.reach(self.plane))
        psfs: Kernel = label_kernel(kernels.clip(0), f"{GRID_AXES}YX", self.source)
        return psfs

    def traces(self) -> pd.DataFrame | None:
        """List where the scene at those centres was over time."""
        centres = self._cell_centres().reshape(-1, 2)
        return trace_table([(self.middle, centre) for centre in centres])

    def summary(self) -> str:
        """Say how long the blur is."""
        if isinstance(self.middle, NotFound):
            return self.middle.verdict
        grid = np.asarray(self.psfs())
        lengths = [streak_length(kernel) for kernel in grid.reshape(-1, *grid.shape[2:])]
        if max(lengths) < _NEGLIGIBLE_LENGTH:
            return "There is next to no blur."
        shortest = f"{min(lengths):.0f}"
        longest = f"{max(lengths):.0f}"
        span = longest if shortest == longest else f"{shortest} to {longest}"
        return f"The blur is about {span} px long."

    def _cell_centres(self) -> Array:
        """Return (grid row, grid column, 2) points, at the centres of cells that are about square."""
        shape = self.plane.shape
        counts = [max(1, round(_GRID_CELLS * side / max(shape))) for side in shape]
        indices = np.moveaxis(np.indices(counts), 0, -1)
        return (indices + 0.5) * shape / counts - 0.5

    def _prepare_plane(self, method: Method, misfit: float | None, samples: Sequence[Block]) -> "_PlaneModel":
        path = self.at(samples[0].place)
        compression = Compression.of(self.source.array)
        statistics = measure_statistics([block.pixels for block in samples], path, self.plane, misfit, compression)
        # Iterations are counted on the whole plane, since the blur may be far shorter in a small part than elsewhere.
        side = max(self.plane.shape)
        method = with_iteration_count(method, lambda block: path.operator(block.box), samples, statistics, side)
        return _PlaneModel(path, statistics, method)


class BlurReport(Protocol):
    """What describes the blur of a `Deblurred`."""

    def psfs(self) -> Kernel | None:
        """Return a grid of local PSFs, if there is one."""

    def traces(self) -> pd.DataFrame | None:
        """List where some points were over time, if that is known."""

    def summary(self) -> str:
        """Describe the blur in a sentence."""


@dataclass(frozen=True, eq=False)
class Deblurred(Generic[A]):
    """What most functions here return. Printing it says what was found. All but the image is of the middle plane.

    Attributes
    ----------
    image
        The restored image, as float32, and lazy if the input is.
    """

    _blur: BlurReport = field(repr=False)
    image: A

    @cached_property
    def psfs(self) -> Kernel | None:
        """A grid of local PSFs, as (down, across, Y, X), at the centres of equal cells. Objects have none."""
        return self._blur.psfs()

    @cached_property
    def path(self) -> pd.DataFrame | None:
        """The ``row`` and ``column`` of each ``trace`` by ``time``, from 0 to 1. A blind estimate has none."""
        return self._blur.traces()

    def __str__(self) -> str:
        return self._blur.summary()


def measure_statistics(
    samples: Sequence[Array], path: Path, plane: Box, misfit: float | None, compression: Compression = UNCOMPRESSED
) -> ImageStatistics:
    """Measure an image's statistics under its typical kernel: of those at three points, the one of median length."""
    points = np.multiply(plane.shape, [(0.25, 0.25), (0.75, 0.25), (0.5, 0.75)])
    kernels = path.kernels(points, path.reach(plane)).clip(0)
    typical_kernel = sorted(kernels, key=streak_length)[1]
    statistics = ImageStatistics.of(samples, typical_kernel, compression=compression)
    statistics = replace(statistics, softness=min(statistics.softness, _MAX_SOFTNESS))
    return statistics if misfit is None else statistics.with_psf_error(misfit)


def streak_length(kernel: Array) -> float:
    """Return the length of the even streak that spreads as far as `kernel`. Such a streak's variance is L² / 12."""
    _, covariance = moments(kernel)
    largest_variance = max(np.linalg.eigvalsh(covariance)[-1], 0)
    return float(np.sqrt(12 * largest_variance))


def trace_table(paths_and_points: Sequence[tuple[Path, Array]]) -> pd.DataFrame | None:
    """List where each point was carried by its path. There is no table if the order of the poses is unknown."""
    traces = []
    for number, (path, point) in enumerate(paths_and_points):
        if not path.timed:
            return None
        evenly_spread = np.linspace(0, len(path.weights) - 1, _MAX_TRACE_POINTS)
        poses = np.unique(evenly_spread.round().astype(int))
        offsets = path.offsets(point[np.newaxis])[poses, 0]
        rows, cols = (point + offsets).T
        times = path.weights.cumsum() - path.weights / 2
        traces.append(pd.DataFrame({"trace": number, "time": times[poses], "row": rows, "column": cols}))
    return pd.concat(traces, ignore_index=True) if traces else None


@dataclass(frozen=True, eq=False)
class _PlaneModel:
    """What all blocks of a plane must agree on."""

    path: Path
    statistics: ImageStatistics
    method: Method


def _same_path(path: Path, place: Place) -> Path:
    return path


def _deconvolve_block(exact: bool, block: Block, model: _PlaneModel) -> Array:
    kernel_shape = model.path.reach(block.box)
    if max(kernel_shape) <= 3:  # Nothing has moved.
        return block.pixels.astype(np.float32)
    operator = model.path.operator(block.box, kernel_shape, exact)
    method = model.method
    if method.name == "sparse" and not isinstance(operator, Convolution):
        method = replace(method, iterations=method.iterations or _VARYING_ITERATIONS, step_scale=_VARYING_STEP_SCALE)
    return method.restore(operator, block.pixels, model.statistics)
