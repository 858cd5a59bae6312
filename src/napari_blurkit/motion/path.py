"""The one model: a path gives weighted poses, and poses give kernels and an operator."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import shutter_times, translation_matrices, unit_vector
from napari_blurkit._inverse.convolution import Convolution
from napari_blurkit._inverse.operator import Operator, Shape
from napari_blurkit._inverse.patchwise import PatchwiseConvolution, patch_centres
from napari_blurkit._inverse.warps import ProjectiveMotionBlur, Steps, rasterize_kernels

LONGEST = 200
"""In pixels, either way. The light of a pixel may come from no further off."""
POSES = 512
"""Enough for the longest path to have no gaps."""
_AT_ONCE = 1 << 18
_PROBES = 17
_DIFFERENCE = 0.85
"""In pixels. The ends of neighbouring patches' kernels lie at most about this far apart."""
_SPACINGS = 16, 96


@dataclass(frozen=True, eq=False)
class Path(ABC):
    """How the image moved while the shutter was open."""

    weights: Array
    """Each pose's share of the exposure."""
    timed: bool
    """Whether the poses are samples of a smooth motion, in order, and not a cloud that was fitted."""

    @abstractmethod
    def offsets(self, points: Array, poses: slice = slice(None)) -> Array:
        """Say how far some poses have carried the light that lands on (point, 2), as (pose, point, 2)."""

    def steps(self, points: Array, corner: tuple[int, int] = (0, 0)) -> Steps:
        """Yield the offsets and weights of a few poses at a time, for points that count from `corner`."""
        count, points = max(1, _AT_ONCE // len(points)), points + corner
        for poses in (slice(start, start + count) for start in range(0, len(self.weights), count)):
            yield np.ascontiguousarray(self.offsets(points, poses)), self.weights[poses]

    def reach(self, box: Box) -> Shape:
        """Return the odd sides that hold every kernel in `box`."""
        most = np.max([np.abs(offsets).max((0, 1)) for offsets, _ in self.steps(_probes(box).reshape(-1, 2))], 0)
        if not most.max() <= LONGEST:
            raise InputError(
                f"The path moves part of the image by {most.max():.0f} px, and at most {LONGEST} can be undone. "
                "Check its units, or bin the image."
            )
        return tuple(2 * int(side) + 1 for side in np.ceil(most.round(6)) + 1)

    def kernels(self, points: Array, reach: Shape) -> Floats:
        """Return the kernel at each of (..., 2) points."""
        flat = np.reshape(points, (-1, 2)).astype(float)
        return rasterize_kernels(self.steps(flat), len(flat), reach, self.timed).reshape(*np.shape(points)[:-1], *reach)

    def operator(self, box: Box, reach: Shape | None = None, exact: bool = False) -> Operator:
        """Make the quickest operator that blurs `box` faithfully, or else the `exact` one."""
        reach, corner = reach or self.reach(box), box.corner
        if exact:
            return ProjectiveMotionBlur(partial(self.steps, corner=corner), reach, box.shape, self.timed)
        if (rate := self._rate(box)) * max(box.shape) < 0.1:
            return Convolution(self.kernels(np.add(corner, np.divide(box.shape, 2)), reach), box.shape)
        # Patches far smaller than their kernels would cost many times the image, in time and in memory.
        spacing = max(int(np.clip(_DIFFERENCE / rate, *_SPACINGS)), max(reach) // 3)
        return PatchwiseConvolution(self.kernels(patch_centres(box.shape, spacing) + corner, reach), spacing, box.shape)

    def _rate(self, box: Box) -> float:
        """Return how fast the poses' offsets change from pixel to pixel, at most."""
        probes, rate = _probes(box), 0.0
        for offsets, _ in self.steps(probes.reshape(-1, 2)):
            for axis, side in enumerate(box.shape):
                change = np.linalg.norm(np.diff(offsets.reshape(-1, *probes.shape), axis=axis + 1), axis=-1)
                rate = max(rate, float(change.max()) * (_PROBES - 1) / side)
        return rate


@dataclass(frozen=True, eq=False)
class Poses(Path):
    """Homographies, which map the sharp image's (row, column, 1) to the blurred one's."""

    backward: Array
    """Their inverses."""

    @classmethod
    def of(cls, homographies: Array, weights: Array | None = None, timed: bool = True) -> "Poses":
        """Weigh the poses, by default equally."""
        weights = np.ones(len(homographies)) if weights is None else np.asarray(weights, float)
        return cls(weights[weights > 0] / weights.sum(), timed, np.linalg.inv(homographies[weights > 0]))

    @classmethod
    def straight(cls, length: float, angle: float) -> "Poses":
        """Move steadily by `length` pixels, at `angle` degrees counter-clockwise from +X."""
        return cls.of(translation_matrices(np.outer(length * shutter_times(POSES), unit_vector(angle))))

    def offsets(self, points: Array, poses: slice = slice(None)) -> Array:
        """Map the points back."""
        return points - projected(self.backward[poses], points)


@dataclass(frozen=True, eq=False)
class Sampled(Path):
    """Offsets that are known on a coarse grid, such as from optical flow or under a rolling shutter."""

    fields: Array
    """(pose, down, across, 2)."""
    origin: Array
    step: Array
    """Where the grid starts, and how far apart its nodes are, in the image's pixels."""

    def offsets(self, points: Array, poses: slice = slice(None)) -> Array:
        """Interpolate."""
        places = ((points - self.origin) / self.step).T
        planes = np.moveaxis(self.fields[poses], -1, 1)
        sampled = [
            [ndimage.map_coordinates(one, places, float, order=1, mode="nearest") for one in pair] for pair in planes
        ]
        return np.swapaxes(sampled, 1, 2)


def projected(homographies: Array, points: Array) -> Array:
    """Map (point, 2) through each of (..., 3, 3)."""
    mapped = points @ np.swapaxes(homographies[..., :2], -1, -2) + homographies[..., np.newaxis, :, 2]
    return mapped[..., :2] / mapped[..., 2:]  # type: ignore[no-any-return]


def _probes(box: Box) -> Array:
    lines = (np.linspace(side.start, side.stop, _PROBES) for side in (box.rows, box.cols))
    return np.stack(np.meshgrid(*lines, indexing="ij"), -1)
