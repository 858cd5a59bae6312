"""Defocus, as a lens makes it."""

from collections.abc import Iterable

import cv2
import numpy as np

from napari_blurkit._core.typing import Array
from napari_blurkit._image import kernels


def defocus(image: Array, radius: float, model: str = "disc") -> Array:
    """Blur a float32 image, grey or colour, by a disc or the Gaussian that is as wide."""
    return cv2.filter2D(image, -1, kernels.defocus(model, radius), borderType=cv2.BORDER_REFLECT)


def defocus_by_maps(image: Array, radii: Iterable[Array], largest: float, model: str = "disc") -> Array:
    """Blur `image` once for each map of radii, by interpolating between a few whole blurs."""
    steps = np.append(np.arange(0, 2, 0.5), np.geomspace(2, max(largest, 3), 12))
    blurs = np.stack([defocus(image, radius, model) for radius in steps]).reshape(len(steps), *image.shape[:2], -1)
    rows, cols = np.ogrid[: image.shape[0], : image.shape[1]]
    results = []
    for radius in radii:
        at = np.interp(radius, steps, np.arange(len(steps)))
        below = np.minimum(at.astype(int), len(steps) - 2)
        share = (at - below).astype(np.float32)[..., np.newaxis]
        results.append((1 - share) * blurs[below, rows, cols] + share * blurs[below + 1, rows, cols])
    return np.reshape(results, (-1, *image.shape))
