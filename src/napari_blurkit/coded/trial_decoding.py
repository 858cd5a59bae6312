"""Telling candidate blurs apart, by decoding a few lines with each and scoring the result.

This finds the blur of a barcode, which has two levels once it is sharp (Rajagopalan and Chellappa, 2014, section 11.4).
It also finds which way a motion went. No power spectrum can, because a code and its mirror image have the same one.
"""

import cv2
import numpy as np

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import centre_of, rotation_matrices
from napari_blurkit._register.warp import to_opencv_matrix
from napari_blurkit.coded.codes import psf_taps
from napari_blurkit.coded.least_squares import solve_cropped_lines
from napari_blurkit.coded.linear_blur import LinearBlur

_MAX_LINES = 24
"""The lines that are decoded. More is steadier, and slower."""
_DAMPING = 0.02
"""As a share of the PSF's mean power. More gives smoother lines, with less noise."""
_MIN_LENGTH = 3
_MAX_LENGTH = 200
"""The blurs that are tried on a barcode, in pixels."""
_MIN_SEPARABILITY = 0.85
"""The least share of the variance that two levels must explain. They explain 0.64 of Gaussian noise."""


def is_reversed(plane: Floats, taps: Array, angle: float) -> bool:
    """Say whether the motion ran against `angle`.

    Decoded the wrong way, each edge leaves echoes, so the right way is the one with the sparser gradient.
    """
    lines = _sample_lines(plane, angle)
    forward, backward = np.diff(_decode_both_ways(lines, taps))
    return _l1_over_l2(backward) < _l1_over_l2(forward)


def estimate_from_binary_target(plane: Floats, chops: Array, angle: float | None) -> LinearBlur | None:
    """Find the blur that decodes to the clearest two levels, if any does. By default, the motion is across the bars."""
    if angle is None:
        angle = _dominant_gradient_angle(plane)
    lines = _sample_lines(plane, angle)

    def separability_at(length: float) -> float:
        checkpoint()
        margin = int(length) // 4 + 1  # The ends of a line are poorly determined.
        forward, backward = _decode_both_ways(lines, psf_taps(chops, length))[..., margin:-margin]
        return max(_separability(forward), _separability(backward))

    longest = min(lines.shape[1] / 3, _MAX_LENGTH)
    whole_lengths = np.arange(_MIN_LENGTH, max(longest, _MIN_LENGTH + 1))
    coarse_length = max(whole_lengths, key=separability_at)
    fine_lengths = coarse_length + np.arange(-0.6, 0.61, 0.1)
    length = max(fine_lengths, key=separability_at)
    if separability_at(length) > _MIN_SEPARABILITY:
        return LinearBlur.steady(chops, float(length), angle)
    return None


def _dominant_gradient_angle(plane: Floats) -> float:
    """Return the mean orientation of the gradient, in degrees. Squaring it makes opposite gradients add up."""
    down, across = np.gradient(cv2.GaussianBlur(plane, (0, 0), 1))
    doubled_angle = np.angle(np.square(across - 1j * down).sum(), deg=True)
    return float(doubled_angle / 2)


def _decode_both_ways(lines: Array, taps: Array) -> Array:
    """Decode the lines as they are and mirrored, as (2, line, pixel)."""
    both_ways = np.concatenate([lines, lines[:, ::-1]])
    return solve_cropped_lines(both_ways, taps, _DAMPING).reshape(2, *lines.shape)


def _sample_lines(plane: Floats, angle: float) -> Array:
    """Take (line, pixel) along `angle`: from each of a few bands, the line that has the most contrast."""
    rotated = _rotate_onto_rows(plane, angle)
    side = len(rotated)
    is_inside = np.isfinite(rotated)
    middle_rows = is_inside[side // 2 - 2 : side // 2 + 2]
    columns = np.flatnonzero(middle_rows.all(0))

    # If few rows are as long as the middle ones, give up an eighth at each end.
    n_complete_rows = is_inside[:, columns].all(1).sum()
    if n_complete_rows <= side // 8:
        columns = columns[len(columns) // 8 : -ceil_div(len(columns), 8)]
    is_complete = is_inside[:, columns].all(1)
    rows = rotated[:, columns][is_complete].astype(float)

    bands = np.array_split(rows, min(_MAX_LINES, len(rows)))
    return np.array([band[np.argmax(band.std(1))] for band in bands])


def _rotate_onto_rows(plane: Floats, angle: float) -> Array:
    """Rotate a plane so that `angle` points along +X, into a square that is NaN where the plane does not reach."""
    side = max(plane.shape)
    corner = np.subtract(plane.shape, side) // 2
    square_to_plane = rotation_matrices(angle, centre_of(plane.shape))
    square_to_plane[:2, 2] += square_to_plane[:2, :2] @ corner
    return cv2.warpAffine(
        plane,
        to_opencv_matrix(square_to_plane),
        (side, side),
        flags=cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP,
        borderMode=cv2.BORDER_CONSTANT,
        borderValue=(np.nan,),
    )


def _l1_over_l2(gradient: Array) -> float:
    """Return the mean magnitude over the standard deviation, which is lower for a sparser gradient."""
    return float(np.abs(gradient).mean() / (gradient.std() + 1e-12))


def _separability(values: Array) -> float:
    """Return the share of the variance that lies between two classes (Otsu's measure), split at the mid-range."""
    threshold = np.mean(np.quantile(values, (0.05, 0.95)))
    is_high = values > threshold
    if not is_high.any():
        return 0.0
    correlation = np.corrcoef(values.ravel(), is_high.ravel())[0, 1]
    return float(correlation**2)
