"""Filling in missing pixels. `inpaint` is for holes of any size, and `shepard_means` for a few single pixels."""

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.filters import binomial_blur
from napari_blurkit._image.jit import f32, jit
from napari_blurkit._image.resampling import downsample_2x, pad_to_multiple, upsample_2x

_SEAM_SIGMAS = np.geomspace(3, 1, 12)
"""In pixels, for each round of smoothing over a hole's rim. More rounds leave less of a step, and take longer."""
_ENOUGH_NEIGHBOURS = 2
"""A pixel is filled from ever wider rings until they hold this many. More is smoother, and slower."""


def inpaint(plane: Floats) -> Floats:
    """Replace NaN with a smooth continuation of what is around it, or with 0 if nothing is.

    This is the pull-push algorithm (Gortler and others, 1996): holes take their values from a coarser plane.
    """
    known = np.isfinite(plane)
    zeroed = np.where(known, plane, f32(0))
    if known.all() or not known.any():
        return zeroed
    sums = downsample_2x(pad_to_multiple(zeroed, 2))
    weights = downsample_2x(pad_to_multiple(known.astype(np.float32), 2))
    with np.errstate(invalid="ignore"):
        coarse = inpaint(sums / weights)
    rows, cols = plane.shape
    filled = np.where(known, plane, upsample_2x(coarse)[:rows, :cols])
    return np.where(known, plane, binomial_blur(filled))


def inpaint_seamlessly(plane: Floats) -> Floats:
    """`inpaint`, and leave no step at the holes' rims, which in a blurred plane would pass for fine detail."""
    filled = inpaint(plane)
    known = np.isfinite(plane)
    if known.all():
        return filled
    for sigma in _SEAM_SIGMAS:
        narrow = cv2.GaussianBlur(filled, (0, 0), sigma)
        wide = cv2.GaussianBlur(filled, (0, 0), 2**0.5 * sigma)
        filled = np.where(known, plane, 2 * narrow - wide)  # This smooths, but keeps slopes and curvature.
    return filled


@jit
def shepard_means(plane: Array, holes: Mask, places: Array, radius: int) -> Array:
    """Return the inverse-distance mean of the nearest sound pixels to each of the (N, 2) `places` (Shepard, 1968).

    It is NaN where there are none within `radius`. Unlike `inpaint`, it takes no time over the rest of the plane.
    """
    rows, cols = plane.shape
    means = np.empty(len(places))
    for n in range(len(places)):
        row, col = places[n, 0], places[n, 1]
        total = 0.0
        weights = 0.0
        for reach in range(1, radius + 1):
            for y in range(max(row - reach, 0), min(row + reach + 1, rows)):
                step = 1 if abs(y - row) == reach else 2 * reach  # Only the outermost ring is new.
                for x in range(col - reach, col + reach + 1, step):
                    if 0 <= x < cols and not holes[y, x] and np.isfinite(plane[y, x]):
                        weight = 1 / ((y - row) ** 2 + (x - col) ** 2) ** 2
                        total += weight * plane[y, x]
                        weights += weight
            if weights * reach**4 >= _ENOUGH_NEIGHBOURS:
                break
        means[n] = total / weights
    return means
