"""A quicker convolution for kernels that are a product of lines."""

from collections.abc import Sequence
from functools import reduce

import cv2
import numpy as np
from scipy.linalg import circulant

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.convolution import SEAM_WIDTH, Convolution
from napari_blurkit._inverse.operator import Shape

_ROUNDING, _LONGEST_LINE = 1e-4, 65


class Separable(Convolution):
    """Convolution with a kernel that is a product of lines, as a Gaussian is, which is quicker without transforms."""

    def __init__(self, lines: Sequence[Array], image: Shape, spare: int = SEAM_WIDTH) -> None:
        """Blur by the product of `lines`, one for each axis."""
        super().__init__(reduce(np.multiply.outer, lines), image, spare)
        self._down, self._across = (line.astype(np.float32) for line in lines[-2:])
        self._halves = len(self._down) // 2, len(self._across) // 2
        self._core = tuple(slice(half, half + side) for half, side in zip(self._halves, image[-2:], strict=True))
        self._deep = np.ones((1, 1), np.float32)
        if len(lines) == 3:
            column = np.roll(np.pad(lines[0], (0, self.scene[0] - len(lines[0]))), -(len(lines[0]) // 2))
            self._deep = circulant(column)[: image[0]].astype(np.float32)

    def forward(self, scene: Floats) -> Floats:
        """Blur along Z by a matrix, and then each plane."""
        planes = (self._deep @ scene.reshape(self._deep.shape[1], -1)).reshape(-1, *self.scene[-2:])
        image = np.empty((len(planes), *self.image[-2:]), np.float32)
        for plane, out in zip(planes, image, strict=True):
            out[:] = cv2.sepFilter2D(np.roll(plane, self._halves, (0, 1)), -1, self._across[::-1], self._down[::-1])[
                self._core
            ]
        return image.reshape(self.image)

    def adjoint(self, image: Floats) -> Floats:
        """Take the same steps backward."""
        planes = np.empty((len(self._deep), *self.scene[-2:]), np.float32)
        placed = np.zeros(self.scene[-2:], np.float32)
        for plane, out in zip(image.reshape(-1, *self.image[-2:]), planes, strict=True):
            placed[self._core] = plane
            spread = cv2.sepFilter2D(placed, -1, self._across, self._down, borderType=cv2.BORDER_CONSTANT)
            out[:] = np.roll(spread, [-half for half in self._halves], (0, 1))
        return (self._deep.T @ planes.reshape(len(planes), -1)).reshape(self.scene)


def fastest_convolution(kernel: Array, image: Shape, spare: int = SEAM_WIDTH) -> Convolution:
    """Make the quickest operator for a kernel of unit sum."""
    lines = [kernel.sum(tuple(other for other in range(kernel.ndim) if other != axis)) for axis in range(kernel.ndim)]
    is_product = np.abs(reduce(np.multiply.outer, lines) - kernel).sum() < _ROUNDING
    if is_product and kernel.ndim in (2, 3) and max(kernel.shape) <= _LONGEST_LINE:
        return Separable(lines, image, spare)
    return Convolution(kernel, image, spare)
