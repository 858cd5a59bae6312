"""Estimating the noise of a z-stack on its smoothest patches, of which the blurred slices have many."""

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from napari_blurkit._core.typing import Array
from napari_blurkit._image.filters import binomial_blur
from napari_blurkit._image.jit import jit_sum
from napari_blurkit._image.noise import FINE_GAIN, OCTAVE_GAINS, NoiseModel, brightness_bins, fit_variance_line

_PATCH = 16
"""In pixels. Larger patches measure a variance better, and fewer of them are free of texture."""
_LEAST_IN_BIN = 4
_QUANTILE = 0.15
_QUANTILE_OF_NOISE = 0.87
"""Patches this far up the ranking have no texture, and on pure noise they show this share of its variance."""
_LEAST_NOISE = 3e-4
"""As a share of the contrast. Rendered and compressed images can have flat areas with no noise at all."""
_LEAST_LEVELS = 16
"""An image with fewer is a mask or a drawing, whose steps are not rounding."""
_CLIPPED_SHARE = 0.2
"""A patch with less than this share of the noise's variance has been clipped."""
_NOISE_RISE = 2.5
_TEXTURE_RISE = 14
"""From octave 1 to octave 2, the most that coarse noise rises above white, and the least that texture does."""
_MOST_GRAIN = 30


def patch_statistics(plane: Array) -> Array:
    """Return four rows with a column for each patch of a float64 plane: its mean, and its variance in octaves 0 to 2.

    The variances are scaled so that white noise has its own in each. A plane under a patch in size has only octave 0.
    """
    patch_rows = min(_PATCH, plane.shape[0])
    patch_cols = min(_PATCH, plane.shape[1])
    smoothed = binomial_blur(plane)
    means, energies = _patch_means(plane, smoothed, patch_rows, patch_cols)
    variances = [energies / FINE_GAIN] * 3
    if patch_rows == patch_cols == _PATCH:
        for octave in (1, 2):
            rows, cols = (side // 2 for side in smoothed.shape)
            even = smoothed[: 2 * rows, : 2 * cols]
            plane = np.asarray(cv2.resize(even, (cols, rows), interpolation=cv2.INTER_LINEAR))
            smoothed = binomial_blur(plane)
            side = _PATCH // 2**octave
            _, energies = _patch_means(plane, smoothed, side, side)
            variances[octave] = energies / OCTAVE_GAINS[octave]
    statistics = np.stack([means, *variances])
    return statistics[:, np.isfinite(statistics).all(0)]


@jit_sum
def _patch_means(plane: Array, smoothed: Array, patch_rows: int, patch_cols: int) -> Array:
    """Return two rows: each patch's mean of `plane`, and of its squared difference from `smoothed`."""
    rows = plane.shape[0] // patch_rows
    cols = plane.shape[1] // patch_cols
    out = np.zeros((2, rows * cols))
    for y in range(rows * patch_rows):
        for col in range(cols):
            level = 0.0
            energy = 0.0
            values = plane[y, col * patch_cols :]
            means = smoothed[y, col * patch_cols :]
            for x in range(patch_cols):
                level += values[x]
                energy += (values[x] - means[x]) ** 2
            patch = y // patch_rows * cols + col
            out[0, patch] += level / (patch_rows * patch_cols)
            out[1, patch] += energy / (patch_rows * patch_cols)
    return out


def fit_noise(*statistics: Array, step: float = 0.0) -> NoiseModel:
    """Fit the model beneath the patches of `patch_statistics`: texture only ever adds to their variance.

    `step` is the distance between grey levels. Compression wipes out noise under about half of it in calm patches, and
    leaves blocks and ringing at least as strong in the others.
    """
    patches = np.concatenate(statistics, axis=1)
    means, variances = patches[:2]
    if not len(means):
        return NoiseModel(0.0, 1.0, 0.0)
    contrast = max(np.ptp(means), np.sqrt(variances.max()))
    least_sigma = _LEAST_NOISE * (contrast or abs(means[0]) or 1)
    # Patches with no variance are clipped or padded, and say nothing about the rest.
    varies = variances > (1e-3 * least_sigma) ** 2
    if not varies.any():
        return NoiseModel(float(means.min()), float(least_sigma), 0.0)

    means = means[varies]
    dark = means.min()
    span = max(np.ptp(means), least_sigma)
    variance, rise = _fit_smoothest((means - dark) / span, variances[varies])
    sigma = max(np.sqrt(variance), least_sigma)
    white = NoiseModel(float(dark), float(sigma), float(variance * rise / span / sigma))
    grain = _grain(*patches[1:, varies] / white.variance(means))
    rounding_sigma = step / 2
    if sigma >= rounding_sigma:
        return replace(white, grain=grain)
    shot_noise = max(white.variance(dark + span) - rounding_sigma**2, 0)
    return NoiseModel(float(dark), rounding_sigma, float(shot_noise / span / rounding_sigma), grain)


def grey_level_step(windows: Sequence[Array]) -> float:
    """Return the distance between the grey levels of an image, whatever its dtype or scale, or 0 if it has few."""
    some_pixels = np.concatenate([window[::8, ::8].astype(float).ravel() for window in windows])
    levels = np.unique(some_pixels[np.isfinite(some_pixels)])
    return float(np.diff(levels).min()) if len(levels) >= _LEAST_LEVELS else 0.0


def _fit_smoothest(levels: Array, variances: Array) -> tuple[float, float]:
    """Fit the variance's line to the smoothest patches of each brightness, which runs from 0 to 1."""
    bins = brightness_bins(levels, _LEAST_IN_BIN)
    bin_levels = np.array([np.median(levels[members]) for members in bins])
    bin_variances = np.array([np.quantile(variances[members], _QUANTILE) for members in bins]) / _QUANTILE_OF_NOISE
    weights = np.sqrt([members.sum() for members in bins])
    return fit_variance_line(bin_levels, bin_variances, weights)


def _grain(finest: Array, middle: Array, coarse: Array) -> float:
    """Find the grain from the patches' variances in three octaves, each over that of white noise.

    The calmest patches may still hold blurred texture. It rises more steeply toward the coarse octave than any noise
    does, and that tells how much of the middle octave to put down to it.
    """
    unclipped = finest > _CLIPPED_SHARE
    if not unclipped.any():
        return 1.0
    calm = unclipped & (middle <= np.quantile(middle[unclipped], 0.25))
    in_middle = np.median(middle[calm])
    in_coarse = np.median(coarse[calm])
    texture = max(in_coarse - _NOISE_RISE * in_middle, 0) / (_TEXTURE_RISE - _NOISE_RISE)
    return float(np.clip(in_middle - texture, 1, _MOST_GRAIN))
