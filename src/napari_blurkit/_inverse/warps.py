"""The exact blur of a moving image: a weighted sum of warps, and the kernel that it gives at any one place."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.jit import jit, jit_inline
from napari_blurkit._inverse.convolution import SEAM_WIDTH
from napari_blurkit._inverse.operator import Operator, Shape, grid_for

Steps = Iterable[tuple[Array, Array]]
"""Some poses at a time: how far each has carried the light that lands on each of some points, as (pose, point, 2),
and their weights."""


class ProjectiveMotionBlur(Operator):
    """Each pose is worked out when it is needed, so memory does not grow with their number. Time does."""

    def __init__(self, steps: Callable[[Array], Steps], reach: Shape, image: Shape, cubic: bool) -> None:
        """Blur by the `steps` of (point, 2), whose kernels fit within the sides `reach`."""
        self.image, self.scene = image, grid_for(image, reach, SEAM_WIDTH)
        self._steps, self._cubic, self._points = steps, cubic, np.indices(image, float).reshape(2, -1).T.copy()

    def forward(self, scene: Floats) -> Floats:
        """Gather each pixel's light from where each pose has it."""
        image = np.zeros(len(self._points), np.float32)
        self._sweep(np.ascontiguousarray(scene), image, back=False)
        return image.reshape(self.image)

    def adjoint(self, image: Floats) -> Floats:
        """Scatter it back."""
        self._sweep(scene := np.zeros(self.scene, np.float32), image.astype(np.float32).ravel(), back=True)
        return scene

    def spectral_bound(self) -> float:
        """Return the most light that any part of the scene gives, with room for the cubic's overshoot."""
        return 1.2 * float(self.adjoint(np.ones(self.image, np.float32)).max())

    def _sweep(self, scene: Floats, image: Floats, back: bool) -> None:
        for offsets, weights in self._steps(self._points):
            checkpoint()
            _carry(scene, image, self._points - offsets, weights, self._cubic, back)


def rasterize_kernels(steps: Steps, count: int, reach: Shape, cubic: bool) -> Floats:
    """Return the kernel at each of `count` points. A `cubic` one adds no blur of its own, but dips below 0."""
    kernels = np.zeros((count, *reach), np.float32)
    for offsets, weights in steps:
        _splat(kernels, offsets + np.array(reach) // 2, weights, cubic)
    return kernels


@jit_inline
def _taps(part: Any, cubic: bool) -> tuple[Any, Any, Any, Any]:
    """Return the shares of the four pixels around a place: Keys's, or linear ones."""
    rest = 1 - part
    bend = 0.5 * part * rest if cubic else 0.0
    return -bend * rest, rest + bend * (2 - 3 * part), part + bend * (2 - 3 * rest), -bend * part


@jit
def _carry(scene: Floats, image: Floats, places: Array, weights: Array, cubic: bool, back: bool) -> None:
    rows, cols = scene.shape
    for pose in range(len(weights)):
        for n in range(len(image)):
            y, x = int(np.floor(places[pose, n, 0])), int(np.floor(places[pose, n, 1]))
            down, across = _taps(places[pose, n, 0] - y, cubic), _taps(places[pose, n, 1] - x, cubic)
            total = 0.0
            for i in range(4):
                # What lies before the first row or column is at the grid's far end, where a negative index leads.
                row = min(max(y + i - 1, -rows), rows - 1)
                for j in range(4):
                    col, share = min(max(x + j - 1, -cols), cols - 1), weights[pose] * down[i] * across[j]
                    if back:
                        scene[row, col] += share * image[n]
                    else:
                        total += share * scene[row, col]
            image[n] += total


@jit
def _splat(kernels: Floats, places: Array, weights: Array, cubic: bool) -> None:
    for n in range(len(kernels)):
        for pose in range(len(weights)):
            y, x = int(np.floor(places[pose, n, 0])), int(np.floor(places[pose, n, 1]))
            down, across = _taps(places[pose, n, 0] - y, cubic), _taps(places[pose, n, 1] - x, cubic)
            for i in range(max(0, 1 - y), min(4, kernels.shape[1] + 1 - y)):
                for j in range(max(0, 1 - x), min(4, kernels.shape[2] + 1 - x)):
                    kernels[n, y + i - 1, x + j - 1] += weights[pose] * down[i] * across[j]
