"""How much noise an image has at each brightness, measured on its smoothest patches."""

from dataclasses import dataclass

import numpy as np

from napari_blurkit._core.filters import smooth
from napari_blurkit._core.jit import kernel
from napari_blurkit._core.tiles import Box
from napari_blurkit._core.typing import Array

FINE_GAIN = 0.64
"""The share of white noise's variance that is in ``plane - smooth(plane)``."""

_PATCH = 16
SAMPLE_SIDE, SAMPLES_PER_AXIS = 128, 4
_BINS = 12
_QUANTILE, _QUANTILE_OF_NOISE = 0.15, 0.87
"""Patches this far up the ranking have no texture, and on pure noise they show this share of its variance."""
_LEAST_NOISE = 3e-4
"""As a share of the contrast. Rendered and compressed images can have flat areas with no noise at all."""


@dataclass(frozen=True)
class Noise:
    """Read noise and shot noise.

    In noise units, ``u = (intensity - dark) / sigma``, the variance is ``1 + slope * max(u, 0)``. Work done in these
    units cannot depend on the image's scale, offset or dtype.
    """

    dark: float
    sigma: float
    slope: float


def sample_boxes(plane: Box) -> list[Box]:
    """Choose the parts of a plane to measure: all of a small one, and a grid of windows on a large one."""

    def spans(length: int) -> list[range]:
        if length <= SAMPLE_SIDE * SAMPLES_PER_AXIS:
            return [range(length)]
        centres = (np.arange(SAMPLES_PER_AXIS) + 0.5) * length / SAMPLES_PER_AXIS
        return [range(first, first + SAMPLE_SIDE) for first in (centres - SAMPLE_SIDE / 2).astype(int)]

    return [Box(rows, cols) for rows in spans(plane.shape[0]) for cols in spans(plane.shape[1])]


def patch_statistics(plane: Array) -> Array:
    """Return the mean and the fine-scale variance of each patch of a float64 plane, as two rows."""
    statistics = _patch_means(plane, smooth(plane), min(_PATCH, plane.shape[0]), min(_PATCH, plane.shape[1]))
    return statistics[:, np.isfinite(statistics).all(0)]


@kernel
def _patch_means(plane: Array, mean: Array, high: int, wide: int) -> Array:
    rows, cols = plane.shape[0] // high, plane.shape[1] // wide
    out = np.zeros((2, rows * cols))
    for y in range(rows * high):
        for col in range(cols):
            level = energy = 0.0
            for x in range(col * wide, (col + 1) * wide):
                level += plane[y, x]
                energy += (plane[y, x] - mean[y, x]) ** 2
            out[0, y // high * cols + col] += level / (high * wide)
            out[1, y // high * cols + col] += energy / (high * wide * FINE_GAIN)
    return out


def fit_noise(*statistics: Array) -> Noise:
    """Fit the model beneath the patches of `patch_statistics`: texture only ever adds to their variance."""
    means, variances = np.concatenate(statistics, axis=1)
    if not len(means):
        return Noise(0.0, 1.0, 0.0)
    contrast = max(np.ptp(means), np.sqrt(variances.max()))
    least = _LEAST_NOISE * (contrast or abs(means[0]) or 1)
    # Patches with no variance are clipped or padded, and say nothing about the rest.
    live = variances > (1e-3 * least) ** 2
    if not live.any():
        return Noise(float(means.min()), float(least), 0.0)
    means, variances = means[live], variances[live]
    dark, span = means.min(), max(np.ptp(means), least)
    variance, rise = _line_beneath(*_smoothest_by_level((means - dark) / span, variances))
    sigma = max(np.sqrt(variance), least)
    return Noise(float(dark), float(sigma), float(variance * rise / span / sigma))


def _smoothest_by_level(levels: Array, variances: Array) -> Array:
    """Return level, noise variance and weight for each bin of brightness. Bins are finer in the dark."""
    bins = np.minimum(np.sqrt(levels) * _BINS, _BINS - 1).astype(int)
    members = [bins == n for n in range(_BINS) if (bins == n).sum() >= 4] or [bins >= 0]
    return np.transpose(
        [
            (np.median(levels[m]), np.quantile(variances[m], _QUANTILE) / _QUANTILE_OF_NOISE, np.sqrt(m.sum()))
            for m in members
        ]
    )


def _line_beneath(levels: Array, variances: Array, weights: Array) -> tuple[float, float]:
    """Fit ``variance * (1 + rise * level)`` by quantile regression on the logarithm."""
    share, rises = 0.3, np.append(0, np.geomspace(0.25, 1000, 50))
    implied = np.log(variances / (1 + rises[:, None] * levels))
    excess = implied[:, None, :] - implied[:, :, None]
    cost = (np.where(excess > 0, share, share - 1) * excess) @ weights
    rise, through = np.unravel_index(cost.round(9).argmin(), cost.shape)
    return float(np.exp(implied[rise, through])), float(rises[rise])
