"""Registration of two frames by a homography, which follows the perspective of a camera that turns.

This is the weighted Lucas-Kanade iteration of `rigid.py` with eight parameters, from coarse to fine. A homography is a
3 x 3 matrix from (row, column, 1) in the fixed image to the same spot of the scene in the moving one.
"""

from functools import lru_cache

import cv2
import numpy as np
from scipy import linalg

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import centre_of, unbin_motion
from napari_blurkit._image.resampling import bin_whole_blocks
from napari_blurkit._register.flow import pixel_grid
from napari_blurkit._register.rigid import (
    correlation_weights,
    interior_of_overlap,
    jacobian,
    nan_to_zero,
    ncc,
    newton_step,
)

_LEAST_SIDE = 32
"""Of the pyramid's coarsest level. A smaller one reaches further, and has less detail to go by."""
_SHADING_WINDOW = (13, 13)
"""A larger one keeps coarser detail, and more of the shading."""
_MOST_ITERATIONS = 10
_TOLERANCE = 0.02
"""In pixels. The iteration stops after a step this small."""
_MOST_REMAINING_MISFIT = 0.8
"""A homography must leave less than this share of a rigid motion's misfit. Else it has fitted noise, or the blur."""


def add_perspective(fixed: Floats, moving: Floats, rigid_motion: Array) -> Array:
    """Return the homography between two grey images, or the rigid motion that it starts from if that fits as well."""
    homography = _refine_coarse_to_fine(fixed, moving, rigid_motion)
    bands = shared_bands(fixed, warp_perspective(moving, homography))
    rigid_bands = shared_bands(fixed, warp_perspective(moving, rigid_motion))
    # What moves on its own fits neither, and would hide the difference.
    weights = correlation_weights(*map(nan_to_zero, bands)) + correlation_weights(*map(nan_to_zero, rigid_bands))
    misfits = np.square([np.subtract(*bands), np.subtract(*rigid_bands)]) * weights
    misfit, rigid_misfit = misfits[:, np.isfinite(misfits).all(axis=0)].sum(axis=1)
    return homography if misfit < _MOST_REMAINING_MISFIT * rigid_misfit else rigid_motion


def warp_perspective(
    image: Floats, homography: Array, shape: tuple[int, int] | None = None, interpolation: int = cv2.INTER_LINEAR
) -> Floats:
    """Interpolate an image onto the grid, by default of its shape, that `homography` maps from. The rest is NaN."""
    rows, cols = shape or image.shape
    flags = interpolation | cv2.WARP_INVERSE_MAP
    warped: Array = cv2.warpPerspective(image, _xy(homography), (cols, rows), flags=flags, borderValue=(np.nan,))
    return warped


def flow_from_homography(homography: Array, shape: tuple[int, ...]) -> Floats:
    """Turn a homography into a flow field, as `flow.py` has them."""
    grid = pixel_grid(shape)
    return cv2.perspectiveTransform(grid, _xy(homography)) - grid


def _xy(homography: Array) -> Array:
    """Turn a matrix on (row, column, 1) into the one on (x, y, 1) that OpenCV takes."""
    return homography[np.ix_([1, 0, 2], [1, 0, 2])]


def shared_bands(fixed: Floats, warped: Floats) -> tuple[Floats, Floats]:
    """Band-pass filter two aligned images over what both show, to a deviation of 1. The rest is NaN.

    Filtered apart, each would bear the mark of its own border, and that would bend the homography.
    """
    known = np.isfinite(fixed + warped)
    mask = known.astype(np.float32)
    fine_weights = np.where(known, cv2.GaussianBlur(mask, (0, 0), 1), np.float32(np.nan))
    shading_weights = np.where(known, _shading(mask), np.float32(np.nan))

    def bandpass(image: Floats) -> Floats:
        masked = np.where(known, image, np.float32(0))
        band: Array = cv2.GaussianBlur(masked, (0, 0), 1) / fine_weights - _shading(masked) / shading_weights
        deviation = band[known].std() if known.any() else 1
        band /= np.float32(deviation or 1)
        return band

    return bandpass(fixed), bandpass(warped)


def _shading(image: Floats) -> Array:
    return cv2.blur(cv2.blur(image, _SHADING_WINDOW), _SHADING_WINDOW)


def _refine_coarse_to_fine(fixed: Floats, moving: Floats, homography: Array) -> Array:
    if min(fixed.shape) >= 2 * _LEAST_SIDE:
        small_fixed, small_moving = (bin_whole_blocks(image, 2) for image in (fixed, moving))
        coarse = _refine_coarse_to_fine(small_fixed, small_moving, unbin_motion(homography, 1 / 2))
        homography = max(homography, unbin_motion(coarse, 2), key=lambda start: _correlation(fixed, moving, start))

    radius = max(fixed.shape) / 2
    centre_y, centre_x = centre_of(fixed.shape)
    to_pixels = np.array([[radius, 0, centre_y], [0, radius, centre_x], [0, 0, 1]])
    for _ in range(_MOST_ITERATIONS):
        checkpoint()
        fixed_band, band = shared_bands(fixed, warp_perspective(moving, homography))
        in_both = interior_of_overlap(fixed_band, band)
        step = newton_step(nan_to_zero(fixed_band), _jacobian(fixed_band), band, _jacobian(band), in_both)
        if step is None:
            break
        generator = np.append(step / radius, 0).reshape(3, 3)
        homography = homography @ to_pixels @ linalg.expm(generator) @ np.linalg.inv(to_pixels)
        if np.abs(step).max() < _TOLERANCE:
            break
    return homography


def _correlation(fixed: Floats, moving: Floats, homography: Array) -> float:
    return ncc(*shared_bands(fixed, warp_perspective(moving, homography)))


def _jacobian(band: Floats) -> Array:
    """Return how each pixel changes with each entry of a homography but the last, as (parameters, pixels).

    Each parameter is the move, in pixels, that it causes at half the longer side from the centre.
    """
    down, across = jacobian(band, turns=False)
    y, x = _centred_coordinates(band.shape)
    inward = -(down * y + across * x)
    return np.stack([down * y, down * x, down, across * y, across * x, across, inward * y, inward * x])


@lru_cache(8)
def _centred_coordinates(shape: tuple[int, ...]) -> Floats:
    """Return (2, pixels) rows and columns from the centre, over half the longer side. Do not write to them."""
    pixels = np.indices(shape).reshape(2, -1)
    centred: Array = (pixels - centre_of(shape)[:, np.newaxis]) / (max(shape) / 2)
    return centred.astype(np.float32)
