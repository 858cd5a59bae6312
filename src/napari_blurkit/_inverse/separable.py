"""Separable convolution: one 1-D filter along each axis, which is quicker than an FFT for a kernel like a Gaussian."""

from collections.abc import Sequence
from functools import reduce

import cv2
import numpy as np
from scipy.linalg import circulant

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.convolution import SEAM_WIDTH, Convolution
from napari_blurkit._inverse.operator import Shape

_SEPARABLE_TOLERANCE = 1e-4
"""The share of a kernel's light by which it may differ from the product of its profiles."""
_LONGEST_PROFILE = 65
"""In pixels. Filtering takes longer the longer the profile is, and an FFT does not."""


class SeparableConvolution(Convolution):
    """Convolution with the outer product of 1-D profiles. Given or asked for a spectrum, it still uses the FFT."""

    def __init__(self, profiles: Sequence[Array], image_shape: Shape, seam_width: int = SEAM_WIDTH) -> None:
        """Blur by one profile along each axis."""
        super().__init__(_outer_product(profiles), image_shape, seam_width)
        self._y_profile = profiles[-2].astype(np.float32)
        self._x_profile = profiles[-1].astype(np.float32)
        self._radii = (len(self._y_profile) // 2, len(self._x_profile) // 2)
        self._valid = tuple(
            slice(radius, radius + side) for radius, side in zip(self._radii, image_shape[-2:], strict=True)
        )
        if len(profiles) == 3:
            self._z_matrix = _convolution_matrix(profiles[0], image_shape[0], self.scene_shape[0])
        else:
            self._z_matrix = np.ones((1, 1), np.float32)

    def forward(self, scene: Floats) -> Floats:
        """Blur along Z by a matrix, and then filter each plane."""
        image_depth, scene_depth = self._z_matrix.shape
        planes = self._z_matrix @ scene.reshape(scene_depth, -1)
        planes = planes.reshape(image_depth, *self.scene_shape[-2:])
        image = np.empty((image_depth, *self.image_shape[-2:]), np.float32)
        # OpenCV correlates, so the profiles are reversed.
        x_taps = self._x_profile[::-1]
        y_taps = self._y_profile[::-1]
        for z, plane in enumerate(planes):
            unwrapped = np.roll(plane, self._radii, (0, 1))
            image[z] = cv2.sepFilter2D(unwrapped, -1, x_taps, y_taps)[self._valid]
        return image.reshape(self.image_shape)

    def adjoint(self, image: Floats) -> Floats:
        """Correlate each plane with the profiles, and then apply the transposed matrix along Z."""
        image_depth = len(self._z_matrix)
        planes = np.empty((image_depth, *self.scene_shape[-2:]), np.float32)
        padded = np.zeros(self.scene_shape[-2:], np.float32)
        for z, plane in enumerate(image.reshape(image_depth, *self.image_shape[-2:])):
            padded[self._valid] = plane
            correlated = cv2.sepFilter2D(padded, -1, self._x_profile, self._y_profile, borderType=cv2.BORDER_CONSTANT)
            planes[z] = np.roll(correlated, [-radius for radius in self._radii], (0, 1))
        scene = self._z_matrix.T @ planes.reshape(image_depth, -1)
        return scene.reshape(self.scene_shape)


def fastest_convolution(kernel: Array, image_shape: Shape, seam_width: int = SEAM_WIDTH) -> Convolution:
    """Make the quickest operator for a kernel of unit sum."""
    profiles = [_profile_along(kernel, axis) for axis in range(kernel.ndim)]
    is_separable = np.abs(_outer_product(profiles) - kernel).sum() < _SEPARABLE_TOLERANCE
    if is_separable and kernel.ndim in (2, 3) and max(kernel.shape) <= _LONGEST_PROFILE:
        return SeparableConvolution(profiles, image_shape, seam_width)
    return Convolution(kernel, image_shape, seam_width)


def _profile_along(kernel: Array, axis: int) -> Array:
    other_axes = tuple(other for other in range(kernel.ndim) if other != axis)
    profile: Array = kernel.sum(other_axes)
    return profile


def _outer_product(profiles: Sequence[Array]) -> Array:
    return reduce(np.multiply.outer, profiles)


def _convolution_matrix(profile: Array, image_length: int, scene_length: int) -> Floats:
    """Return the matrix that convolves a periodic line with `profile`, and crops it."""
    padded = np.pad(profile, (0, scene_length - len(profile)))
    first_column = np.roll(padded, -(len(profile) // 2))
    matrix: Array = circulant(first_column)[:image_length]
    return matrix.astype(np.float32)
