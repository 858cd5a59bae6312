"""Defocus in geometric optics: each point spreads into a disc, whose radius may vary over the image."""

from collections.abc import Iterable

import cv2
import numpy as np

from napari_blurkit._core.typing import Array
from napari_blurkit._image import kernels

_SMALL_RADII = np.arange(0, 2, 0.5)
_LARGE_RADIUS_COUNT = 12
"""The blurs that are interpolated between, from a radius of 2 pixels up. More is more exact, and slower."""


def defocus(image: Array, radius: float, model: str = "disc") -> Array:
    """Blur a float32 image, grey or colour, by a disc or the Gaussian that is as wide."""
    return cv2.filter2D(image, -1, kernels.defocus(model, radius), borderType=cv2.BORDER_REFLECT)


def defocus_by_maps(image: Array, radius_maps: Iterable[Array], max_radius: float, model: str = "disc") -> Array:
    """Blur `image` once for each (Y, X) map of radii, and stack the results.

    The whole image is blurred at a few radii. Each pixel is then interpolated between the two nearest to its own.
    """
    large_radii = np.geomspace(2, max(max_radius, 3), _LARGE_RADIUS_COUNT)
    radii = np.append(_SMALL_RADII, large_radii)
    levels = np.stack([defocus(image, radius, model) for radius in radii])
    levels = levels.reshape(len(radii), *image.shape[:2], -1)  # Grey gets an axis of one colour.
    rows, cols = np.ogrid[: image.shape[0], : image.shape[1]]

    blurred = []
    for radius_map in radius_maps:
        level = np.interp(radius_map, radii, np.arange(len(radii)))
        lower = np.minimum(level.astype(int), len(radii) - 2)
        fraction = (level - lower).astype(np.float32)[..., np.newaxis]
        blurred.append((1 - fraction) * levels[lower, rows, cols] + fraction * levels[lower + 1, rows, cols])
    return np.reshape(blurred, (-1, *image.shape))
