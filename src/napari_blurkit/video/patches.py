"""Local measures of grey frames, on a grid of overlapping patches that is coarser than the pixels."""

import cv2
import numpy as np

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats

_PATCH_SPACING = 3
"""In pixels. It is also the sigma of a patch's Gaussian window. Larger patches are less noisy, and less local."""


def patch_means(plane: Array) -> Array:
    """Average over each patch."""
    checkpoint()
    rows, cols = (ceil_div(side, _PATCH_SPACING) for side in plane.shape)
    binned = cv2.resize(plane, (cols, rows), interpolation=cv2.INTER_AREA)
    return cv2.GaussianBlur(binned, (0, 0), 1)


def patches_to_pixels(values: Array, shape: tuple[int, ...]) -> Floats:
    """Interpolate a value for each patch onto the pixels of a frame."""
    interpolated: Array = cv2.resize(values, shape[::-1])
    return interpolated


def patch_distance(first: Floats, second: Floats) -> Array:
    """Return the mean squared difference of each patch. Smoothing first leaves out most of the noise."""
    difference = cv2.GaussianBlur(first - second, (0, 0), 1)
    return patch_means(np.square(difference))


def fine_detail(grey: Floats) -> Array:
    """Return a difference of Gaussians: the band that turbulence blurs most, and that noise does not yet fill."""
    smoothed = cv2.GaussianBlur(grey, (0, 0), 1)
    return smoothed - cv2.GaussianBlur(smoothed, (0, 0), 2.3)
