"""How much noise an image has at each brightness, measured on its smoothest patches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_blurkit._chunked.tiling import Box
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.filters import binomial_blur
from napari_blurkit._image.jit import jit_sum

OCTAVE_GAINS = (0.64, 0.042, 0.0075, 0.0017, 0.00042)
"""The share of white noise's variance in each level of a Laplacian pyramid, which is ``plane - smooth(plane)``."""
FINE_GAIN = OCTAVE_GAINS[0]
_GRAIN_POWERS = (0, 1, 1.25, 1.25, 1.25)
"""How each share grows with the grain. The spectrum of noise levels off, however coarse it is."""
_MOST_GRAIN = 30
_LEAST_LEVELS = 16
"""An image with fewer is a mask or a drawing, whose steps are not rounding."""
_NOISE_RISE, _TEXTURE_RISE = 2.5, 14
"""From octave 1 to octave 2, the most that coarse noise rises above white, and the least that texture does."""

_PATCH = 16
SAMPLE_SIDE, SAMPLES_PER_AXIS = 128, 4
_BINS = 12
_QUANTILE, _QUANTILE_OF_NOISE = 0.15, 0.87
"""Patches this far up the ranking have no texture, and on pure noise they show this share of its variance."""
_LEAST_NOISE = 3e-4
"""As a share of the contrast. Rendered and compressed images can have flat areas with no noise at all."""

BLOCK = 8
_COSINES = np.cos(np.pi / BLOCK * np.outer(range(BLOCK), np.arange(BLOCK) + 0.5))
_COSINES /= np.linalg.norm(_COSINES, axis=1, keepdims=True)
_ORDER = np.add.outer(range(BLOCK), range(BLOCK)).ravel()
_COARSE, _FINEST = (_ORDER > 0) & (_ORDER < 9), _ORDER >= 9
_TRANSFORM = np.kron(_COSINES, _COSINES).T.astype(np.float32)
_BLOCKS_WANTED, _LEAST_IN_BIN = 8192, 60
_CALMEST_SHARE, _LEAST_CALM_BLOCKS = 0.15, 24
_MEDIAN_OF_NOISE = (1 - 2 / (9 * _FINEST.sum())) ** 3
"""Of a mean of that many squares, as a share of their variance."""
_WHITE_ENOUGH, _FLAT_ENOUGH = 3, 0.4


@dataclass(frozen=True)
class NoiseModel:
    """Read noise and shot noise.

    In noise units, ``u = (intensity - dark) / sigma``, the variance is ``1 + shot_noise_gain * max(u, 0)``. Work done in these
    units cannot depend on the image's scale, offset or dtype.
    """

    dark: float
    sigma: float
    shot_noise_gain: float
    grain: float = 1.0
    """How many times more of it there is in octave 1 than white noise would have, as after demosaicing or JPEG."""

    def variance(self, intensity: Any) -> Any:
        """Return the variance at an intensity, in the image's units."""
        return self.sigma**2 + self.sigma * self.shot_noise_gain * np.maximum(intensity - self.dark, 0)

    def in_octave(self, octave: int) -> float:
        """Return the variance that a level of a Laplacian pyramid has in the dark, in noise units."""
        return float(OCTAVE_GAINS[octave] * self.grain ** _GRAIN_POWERS[octave])

    def units_from(self, values: Floats, other: "NoiseModel") -> Floats:
        """Convert `values` from the units of `other` to these."""
        if other == self:
            return values
        return values * np.float32(other.sigma / self.sigma) + np.float32((other.dark - self.dark) / self.sigma)

    def stabilised(self, values: Floats) -> Floats:
        """Apply the generalised Anscombe transform to noise units, after which the variance is 1 at every level."""
        deviation = np.sqrt(1 + np.float32(self.shot_noise_gain) * np.maximum(values, 0))
        return 2 * values / (1 + deviation)  # type: ignore[no-any-return]


def sample_boxes(plane: Box, side: int = SAMPLE_SIDE) -> list[Box]:
    """Choose the parts of a plane to measure: all of a small one, and a grid of windows on a large one."""

    def spans(length: int) -> list[range]:
        if length <= side * SAMPLES_PER_AXIS:
            return [range(length)]
        centres = (np.arange(SAMPLES_PER_AXIS) + 0.5) * length / SAMPLES_PER_AXIS
        return [range(first, first + side) for first in (centres - side / 2).astype(int)]

    return [Box(rows, cols) for rows in spans(plane.shape[0]) for cols in spans(plane.shape[1])]


def patch_statistics(plane: Array) -> Array:
    """Return four rows with a column for each patch of a float64 plane: its mean, and its variance in octaves 0 to 2.

    The variances are scaled so that white noise has its own in each. A plane under a patch in size has only octave 0.
    """
    high = min(_PATCH, plane.shape[0])
    wide = min(_PATCH, plane.shape[1])
    smoothed = binomial_blur(plane)
    means, finest = _patch_means(plane, smoothed, high, wide)
    variances = [finest / FINE_GAIN] * 3
    for octave in (1, 2) if high == wide == _PATCH else ():
        rows, cols = (side // 2 for side in smoothed.shape)
        plane = np.asarray(cv2.resize(smoothed[: 2 * rows, : 2 * cols], (cols, rows), interpolation=cv2.INTER_LINEAR))
        smoothed = binomial_blur(plane)
        variances[octave] = _patch_means(plane, smoothed, _PATCH >> octave, _PATCH >> octave)[1] / OCTAVE_GAINS[octave]
    statistics = np.stack([means, *variances])
    return statistics[:, np.isfinite(statistics).all(0)]


@jit_sum
def _patch_means(plane: Array, mean: Array, high: int, wide: int) -> Array:
    rows, cols = plane.shape[0] // high, plane.shape[1] // wide
    out = np.zeros((2, rows * cols))
    for y in range(rows * high):
        for col in range(cols):
            level = energy = 0.0
            values = plane[y, col * wide :]
            means = mean[y, col * wide :]
            for x in range(wide):
                level += values[x]
                energy += (values[x] - means[x]) ** 2
            out[0, y // high * cols + col] += level / (high * wide)
            out[1, y // high * cols + col] += energy / (high * wide)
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
    least = _LEAST_NOISE * (contrast or abs(means[0]) or 1)
    # Patches with no variance are clipped or padded, and say nothing about the rest.
    live = variances > (1e-3 * least) ** 2
    if not live.any():
        return NoiseModel(float(means.min()), float(least), 0.0)
    means, variances = means[live], variances[live]
    dark, span = means.min(), max(np.ptp(means), least)
    variance, rise = _line_beneath(*_smoothest_by_level((means - dark) / span, variances))
    sigma = max(np.sqrt(variance), least)
    white = NoiseModel(float(dark), float(sigma), float(variance * rise / span / sigma))
    grain = _grain(*patches[1:, live] / white.variance(means))
    if sigma >= step / 2:
        return replace(white, grain=grain)
    shot_noise = max(white.variance(dark + span) - (step / 2) ** 2, 0)
    return NoiseModel(float(dark), step / 2, float(shot_noise / span / (step / 2)), grain)


def grey_level_step(windows: Sequence[Array]) -> float:
    """Return the distance between the grey levels of an image, whatever its dtype or scale, or 0 if it has few."""
    levels = np.unique(np.concatenate([window[::8, ::8].astype(float).ravel() for window in windows]))
    levels = levels[np.isfinite(levels)]
    return float(np.diff(levels).min()) if len(levels) >= _LEAST_LEVELS else 0.0


def _grain(finest: Array, middle: Array, coarse: Array) -> float:
    """Find the grain from the patches' variances in three octaves, each over that of white noise.

    The calmest patches may still hold blurred texture. It rises more steeply toward the coarse octave than any noise
    does, and that tells how much of the middle octave to put down to it.
    """
    unclipped = finest > 0.2
    if not unclipped.any():
        return 1.0
    calm = unclipped & (middle <= np.quantile(middle[unclipped], 0.25))
    in_middle = np.median(middle[calm])
    in_coarse = np.median(coarse[calm])
    texture = max(in_coarse - _NOISE_RISE * in_middle, 0) / (_TEXTURE_RISE - _NOISE_RISE)
    return float(np.clip(in_middle - texture, 1, _MOST_GRAIN))


def _by_level(levels: Array, least: int) -> list[Mask]:
    """Sort levels from 0 to 1 into bins of at least `least`, which are finer in the dark."""
    bins = np.minimum(np.sqrt(levels) * _BINS, _BINS - 1).astype(int)
    return [bins == n for n in range(_BINS) if (bins == n).sum() >= least] or [bins >= 0]


def _smoothest_by_level(levels: Array, variances: Array) -> Array:
    """Return level, noise variance and weight for each bin of brightness."""
    return np.transpose(
        [
            (np.median(levels[m]), np.quantile(variances[m], _QUANTILE) / _QUANTILE_OF_NOISE, np.sqrt(m.sum()))
            for m in _by_level(levels, 4)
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


def estimate_noise(*planes: Array) -> NoiseModel:
    """Fit the model to parts of one plane, which may be textured all over, as a sharp slice is.

    Blocks are ranked by their coarse cosines and measured on their finest, as Ponomarenko and others do. White noise
    makes the two independent, so the choice of the calmest blocks biases nothing.
    """
    blocks = np.concatenate([_blocks(plane, _BLOCKS_WANTED // len(planes)) for plane in planes])
    if not len(blocks := blocks[np.isfinite(blocks).all(1)]):
        return NoiseModel(0.0, 0.0, 0.0)
    means = blocks.mean(1)
    power = np.square((blocks - blocks[:, :1]) @ _TRANSFORM)
    coarse, finest = power[:, _COARSE].mean(1), power[:, _FINEST].mean(1)
    live = coarse > 0
    whole = ~_is_clipped_or_padded(blocks)
    has_whole = whole.sum() > 0.1 * live.sum()
    usable = np.flatnonzero(whole if has_whole else live)
    if not len(usable):
        return NoiseModel(0.0, 0.0, 0.0)
    heights = (means[usable] - means[usable].min()) / (np.ptp(means[usable]) or 1)
    bins = [usable[members] for members in _by_level(heights, _LEAST_IN_BIN)]
    calm = [b[coarse[b].argsort()[: max(int(_CALMEST_SHARE * len(b)), _LEAST_CALM_BLOCKS)]] for b in bins]
    levels, variances, texture = (np.array([np.median(v[c]) for c in calm], float) for v in (means, finest, coarse))
    variances /= _MEDIAN_OF_NOISE
    # Blank areas are padding if the rest is noisy, but the ground of a noiseless drawing if the rest is all edges.
    if not variances.all() or (
        not has_whole and live.mean() < 1 - _CALMEST_SHARE and (texture > _WHITE_ENOUGH * variances).all()
    ):
        return NoiseModel(0.0, 0.0, 0.0)
    dark, span = levels.min(), np.ptp(levels) or 1.0
    # Where there is texture even in the calmest blocks, some of it leaks into the finest cosines.
    weights = np.minimum(variances / texture, 1) * np.sqrt([len(c) for c in calm])
    variance, rise = _line_beneath((levels - dark) / span, variances, weights)
    return NoiseModel(float(dark), float(np.sqrt(variance)), float(np.sqrt(variance) * rise / span))


def correlated_noise_factor(noise: NoiseModel, *planes: Array) -> float:
    """Say how many times more noise there is at middle frequencies, as after interpolation or compression.

    It is 1 unless the calmest blocks have so flat a spectrum that they can hold nothing but noise.
    """
    blocks = np.concatenate([_blocks(plane, _BLOCKS_WANTED // len(planes)) for plane in planes])
    if len(blocks) < _LEAST_IN_BIN or len(blocks := blocks[~_is_clipped_or_padded(blocks)]) < _LEAST_IN_BIN:
        return 1.0
    power = np.square((blocks - blocks[:, :1]) @ _TRANSFORM)
    calm = power[:, _COARSE].mean(1).argsort()[: int(2 * _CALMEST_SHARE * len(blocks))]
    low, middle = (
        np.median(power[calm][:, (first <= _ORDER) & (last >= _ORDER)].mean(1)) for first, last in ((1, 2), (3, 6))
    )
    expected = noise.variance(np.median(blocks[calm].mean(1)))
    return float(middle / expected) if middle > _FLAT_ENOUGH * low and middle > expected > 0 else 1.0


def _is_clipped_or_padded(blocks: Array) -> Array:
    squares = blocks.reshape(-1, BLOCK, BLOCK)
    sides = np.stack([squares[:, 0], squares[:, -1], squares[:, :, 0], squares[:, :, -1]])
    at_limits = ((blocks == blocks.min()) | (blocks == blocks.max())).sum(1)
    return (at_limits >= BLOCK // 2) | (sides == sides[..., :1]).all(-1).any(0)  # type: ignore[no-any-return]


def _blocks(plane: Array, wanted: int) -> Array:
    """Cut about `wanted` blocks from all over a plane, as rows. They overlap on a small one."""
    if min(plane.shape) < BLOCK:
        return np.empty((0, BLOCK**2), np.float32)
    stride = max(int(np.sqrt(plane.size / wanted)), BLOCK // 2)
    return sliding_window_view(plane, (BLOCK, BLOCK))[::stride, ::stride].reshape(-1, BLOCK**2)
