"""The projective motion blur model: a blurred image is the weighted mean of the sharp one in many poses.

A `Path` holds the poses and their weights. It gives the kernel at any point, and an operator that blurs an image.
See Rajagopalan and Chellappa (2014), section 8.3 for the model, and section 4.5 for its approximation in patches.
"""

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
from napari_blurkit._inverse.warps import PoseBatches, ProjectiveMotionBlur, rasterize_kernels

MAX_OFFSET = 200
"""In pixels, either way. The light of a pixel may come from no further off."""
POSE_COUNT = 512
"""Enough for the longest path to have no gaps."""

_BATCH_SIZE = 1 << 18
"""How many offsets are computed at once. More takes fewer calls, and more memory."""
_PROBES = 17
"""Points along each side of a box, at which the size of the blur and its variation are measured."""
_UNIFORM_TOLERANCE = 0.1
"""In pixels. A blur that changes by less across a box is one convolution."""
_PATCH_TOLERANCE = 0.85
"""In pixels. The ends of neighbouring patches' kernels lie at most about this far apart. Less is truer, and slower."""
_PATCH_SPACING_RANGE = (16, 96)
"""In pixels."""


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

    def reach(self, box: Box) -> Shape:
        """Return the shape, with odd sides, that holds every kernel in `box`."""
        probes = _probe_grid(box).reshape(-1, 2)
        batch_maxima = [np.abs(offsets).max(axis=(0, 1)) for offsets, _ in self._batches(probes)]
        max_offsets = np.max(batch_maxima, axis=0)
        if not max_offsets.max() <= MAX_OFFSET:  # NaN is refused too.
            raise InputError(
                f"The path moves part of the image by {max_offsets.max():.0f} px, and at most {MAX_OFFSET} can be "
                "undone. Check its units, or bin the image."
            )
        radii = np.ceil(max_offsets.round(6)) + 1
        return tuple(2 * int(radius) + 1 for radius in radii)

    def kernels(self, points: Array, reach: Shape) -> Floats:
        """Return the kernel, of the shape `reach`, at each of (..., 2) points."""
        flat_points = np.reshape(points, (-1, 2)).astype(float)
        kernels = rasterize_kernels(self._batches(flat_points), len(flat_points), reach, self.timed)
        return kernels.reshape(*np.shape(points)[:-1], *reach)

    def operator(self, box: Box, reach: Shape | None = None, exact: bool = False) -> Operator:
        """Make the quickest operator that blurs `box` faithfully, or else the `exact` one."""
        reach = reach or self.reach(box)
        if exact:
            return ProjectiveMotionBlur(partial(self._batches, corner=box.corner), reach, box.shape, self.timed)

        gradient = self._max_offset_gradient(box)
        if gradient * max(box.shape) < _UNIFORM_TOLERANCE:
            centre = np.add(box.corner, np.divide(box.shape, 2))
            return Convolution(self.kernels(centre, reach), box.shape)

        spacing = int(np.clip(_PATCH_TOLERANCE / gradient, *_PATCH_SPACING_RANGE))
        # Patches far smaller than their kernels would cost many times the image, in time and in memory.
        spacing = max(spacing, max(reach) // 3)
        centres = patch_centres(box.shape, spacing) + box.corner
        return PatchwiseConvolution(self.kernels(centres, reach), spacing, box.shape)

    def _batches(self, points: Array, corner: tuple[int, int] = (0, 0)) -> PoseBatches:
        """Yield the offsets and weights of a few poses at a time, for points that count from `corner`."""
        poses_per_batch = max(1, _BATCH_SIZE // len(points))
        points = points + corner
        for start in range(0, len(self.weights), poses_per_batch):
            batch = slice(start, start + poses_per_batch)
            yield np.ascontiguousarray(self.offsets(points, batch)), self.weights[batch]

    def _max_offset_gradient(self, box: Box) -> float:
        """Return how much a pose's offset changes from one pixel to the next, at most."""
        probes = _probe_grid(box)
        gradient = 0.0
        for offsets, _ in self._batches(probes.reshape(-1, 2)):
            fields = offsets.reshape(-1, *probes.shape)
            for axis, side in enumerate(box.shape, start=1):
                changes = np.linalg.norm(np.diff(fields, axis=axis), axis=-1)
                gradient = max(gradient, float(changes.max()) * (_PROBES - 1) / side)
        return gradient


@dataclass(frozen=True, eq=False)
class Poses(Path):
    """A path of homographies, which map the sharp image's (row, column, 1) to the blurred one's."""

    inverses: Array
    """(pose, 3, 3), from the blurred image to the sharp one."""

    @classmethod
    def of(cls, homographies: Array, weights: Array | None = None, timed: bool = True) -> "Poses":
        """Weigh the poses, by default equally. Those with no weight are dropped."""
        weights = np.ones(len(homographies)) if weights is None else np.asarray(weights, float)
        used = weights > 0
        return cls(weights[used] / weights.sum(), timed, np.linalg.inv(homographies[used]))

    @classmethod
    def straight(cls, length: float, angle: float) -> "Poses":
        """Move steadily by `length` pixels, at `angle` degrees counter-clockwise from +X."""
        shifts = np.outer(length * shutter_times(POSE_COUNT), unit_vector(angle))
        return cls.of(translation_matrices(shifts))

    def offsets(self, points: Array, poses: slice = slice(None)) -> Array:
        """Map the points back into the sharp image, and return how far they have come."""
        return points - transform_points(self.inverses[poses], points)


@dataclass(frozen=True, eq=False)
class FlowPath(Path):
    """A path whose offsets are known on a coarse grid, such as from optical flow or under a rolling shutter."""

    fields: Array
    """The offsets, as (pose, grid row, grid column, 2)."""
    origin: Array
    """The grid's first node, in the image's pixels."""
    spacing: Array
    """Between its nodes, in the image's pixels."""

    def offsets(self, points: Array, poses: slice = slice(None)) -> Array:
        """Interpolate the fields bilinearly."""
        coordinates = ((points - self.origin) / self.spacing).T

        def interpolate(component: Array) -> Array:
            values: Array = ndimage.map_coordinates(component, coordinates, float, order=1, mode="nearest")
            return values

        offsets = [(interpolate(field[..., 0]), interpolate(field[..., 1])) for field in self.fields[poses]]
        return np.swapaxes(offsets, 1, 2)


def transform_points(homographies: Array, points: Array) -> Array:
    """Map (point, 2) through each of (..., 3, 3) homographies, which gives (..., point, 2)."""
    linear_part = np.swapaxes(homographies[..., :2], -1, -2)
    homogeneous = points @ linear_part + homographies[..., np.newaxis, :, 2]
    transformed: Array = homogeneous[..., :2] / homogeneous[..., 2:]
    return transformed


def relative_to_mean(homographies: Array) -> Array:
    """Start each of (pose, 3, 3) from the mean pose, so that the sharp image shows the scene where it is on average."""
    relative: Array = homographies @ np.linalg.inv(homographies.mean(axis=0))
    return relative


def _probe_grid(box: Box) -> Array:
    """Return (grid row, grid column, 2) points that span a box."""
    rows = np.linspace(box.rows.start, box.rows.stop, _PROBES)
    cols = np.linspace(box.cols.start, box.cols.stop, _PROBES)
    return np.stack(np.meshgrid(rows, cols, indexing="ij"), axis=-1)
