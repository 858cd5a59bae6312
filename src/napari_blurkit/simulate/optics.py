"""Defocus, as a lens makes it."""

from collections.abc import Iterable

import cv2
import numpy as np

from napari_blurkit._core.typing import Array

_OVERSAMPLING = 8


def disc(radius: float) -> Array:
    """Return the anti-aliased disc of unit sum that a point spreads into."""
    side = 2 * int(radius + 0.5) + 1
    fine = (np.arange(side * _OVERSAMPLING) + 0.5) / _OVERSAMPLING - side / 2
    inside = np.hypot(fine, fine[:, np.newaxis]) <= max(radius, 1 / _OVERSAMPLING)
    kernel = inside.reshape(side, _OVERSAMPLING, side, _OVERSAMPLING).sum((1, 3))
    return (kernel / kernel.sum()).astype(np.float32)  # type: ignore[no-any-return]


def defocus(image: Array, radius: float) -> Array:
    """Blur a float32 image, grey or colour, by a disc."""
    return cv2.filter2D(image, -1, disc(radius), borderType=cv2.BORDER_REFLECT)


def defocus_by_maps(image: Array, radii: Iterable[Array], largest: float) -> Array:
    """Blur `image` once for each map of radii, by interpolating between a few whole blurs."""
    steps = np.append(np.arange(0, 2, 0.5), np.geomspace(2, max(largest, 3), 12))
    blurs = np.stack([defocus(image, radius) for radius in steps]).reshape(len(steps), *image.shape[:2], -1)
    rows, cols = np.ogrid[: image.shape[0], : image.shape[1]]
    results = []
    for radius in radii:
        at = np.interp(radius, steps, np.arange(len(steps)))
        below = np.minimum(at.astype(int), len(steps) - 2)
        share = (at - below).astype(np.float32)[..., np.newaxis]
        results.append((1 - share) * blurs[below, rows, cols] + share * blurs[below + 1, rows, cols])
    return np.reshape(results, (-1, *image.shape))
