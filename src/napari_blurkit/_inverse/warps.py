"""Projective motion blur: the exact blur of a moving image, as a weighted sum of warps, and its kernel at any point.

See chapter 8 of Rajagopalan and Chellappa (editors), "Motion Deblurring", 2014.
"""

from collections.abc import Callable, Iterable

import numpy as np

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.jit import jit, jit_inline
from napari_blurkit._inverse.convolution import SEAM_WIDTH
from napari_blurkit._inverse.operator import Operator, Shape, scene_shape_for

PoseBatches = Iterable[tuple[Array, Array]]
"""Batches of poses, each as (offsets, weights).

The offsets, (pose, point, 2), say how far each pose has carried the light that lands on each of some points.
"""

_BOUND_FACTOR = 1.2
"""Room for the overshoot of cubic interpolation. More is safer, and slows the solvers down."""


class ProjectiveMotionBlur(Operator):
    """Each pose is worked out when it is needed, so memory does not grow with their number. Time does."""

    def __init__(self, steps: Callable[[Array], PoseBatches], reach: Shape, image_shape: Shape, cubic: bool) -> None:
        """Blur by the poses that `steps` gives for (point, 2) positions. Every kernel fits within the sides `reach`."""
        self.image_shape = image_shape
        self.scene_shape = scene_shape_for(image_shape, reach, SEAM_WIDTH)
        self._steps = steps
        self._cubic = cubic
        self._points = np.indices(image_shape, float).reshape(2, -1).T.copy()

    def forward(self, scene: Floats) -> Floats:
        """Gather each pixel's light from where each pose has it."""
        image = np.zeros(len(self._points), np.float32)
        self._warp_all_poses(np.ascontiguousarray(scene), image, adjoint=False)
        return image.reshape(self.image_shape)

    def adjoint(self, image: Floats) -> Floats:
        """Scatter each pixel's value back to where its light came from."""
        scene = np.zeros(self.scene_shape, np.float32)
        self._warp_all_poses(scene, image.astype(np.float32).ravel(), adjoint=True)
        return scene

    def spectral_bound(self) -> float:
        """Return the most light that any part of the scene gives, and a little more."""
        sensitivity = self.adjoint(np.ones(self.image_shape, np.float32))
        return _BOUND_FACTOR * float(sensitivity.max())

    def _warp_all_poses(self, scene: Floats, image: Floats, adjoint: bool) -> None:
        for offsets, weights in self._steps(self._points):
            checkpoint()
            _add_warps(scene, image, self._points - offsets, weights, self._cubic, adjoint)


def rasterize_kernels(steps: PoseBatches, count: int, reach: Shape, cubic: bool) -> Floats:
    """Return the kernel at each of `count` points. A `cubic` one adds no blur of its own, but dips below 0."""
    kernels = np.zeros((count, *reach), np.float32)
    centre = np.array(reach) // 2
    for offsets, weights in steps:
        _splat(kernels, offsets + centre, weights, cubic)
    return kernels


@jit_inline
def _interpolation_taps(position: float, cubic: bool) -> tuple[int, tuple[float, float, float, float]]:
    """Return the first of the four pixels around a position, and their weights: Keys's cubic ones, or linear ones."""
    pixel = int(np.floor(position))
    t = position - pixel
    s = 1 - t
    bend = 0.5 * t * s if cubic else 0.0
    taps = (-bend * s, s + bend * (2 - 3 * t), t + bend * (2 - 3 * s), -bend * t)
    return pixel - 1, taps


@jit
def _add_warps(scene: Floats, image: Floats, positions: Array, weights: Array, cubic: bool, adjoint: bool) -> None:
    """Add the scene at (pose, point, 2) `positions` to the flat image or, for the `adjoint`, the image to the scene."""
    rows, cols = scene.shape
    for pose in range(len(weights)):
        for point in range(len(image)):
            top, row_taps = _interpolation_taps(positions[pose, point, 0], cubic)
            left, col_taps = _interpolation_taps(positions[pose, point, 1], cubic)
            total = 0.0
            for i in range(4):
                # What lies before the first row or column is at the grid's far end, where a negative index leads.
                row = min(max(top + i, -rows), rows - 1)
                for j in range(4):
                    col = min(max(left + j, -cols), cols - 1)
                    weight = weights[pose] * row_taps[i] * col_taps[j]
                    if adjoint:
                        scene[row, col] += weight * image[point]
                    else:
                        total += weight * scene[row, col]
            image[point] += total


@jit
def _splat(kernels: Floats, positions: Array, weights: Array, cubic: bool) -> None:
    """Add each pose's weight to each point's kernel, at (pose, point, 2) `positions`. What falls outside is lost."""
    count, rows, cols = kernels.shape
    for point in range(count):
        for pose in range(len(weights)):
            top, row_taps = _interpolation_taps(positions[pose, point, 0], cubic)
            left, col_taps = _interpolation_taps(positions[pose, point, 1], cubic)
            for i in range(max(0, -top), min(4, rows - top)):
                for j in range(max(0, -left), min(4, cols - left)):
                    kernels[point, top + i, left + j] += weights[pose] * row_taps[i] * col_taps[j]
