"""Estimating the noise of one plane from the DCT of its blocks (Ponomarenko and others, 2007).

Blocks are ranked by their low frequencies and measured on their highest. White noise makes the two independent, so
the choice of the calmest blocks biases nothing, and the plane may be textured all over, as a sharp slice is.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_blurkit._core.typing import Array, Mask
from napari_blurkit._image.noise import NO_NOISE, NoiseModel, brightness_bins, fit_variance_line

BLOCK = 8

_COSINES = np.cos(np.pi / BLOCK * np.outer(range(BLOCK), np.arange(BLOCK) + 0.5))
_COSINES /= np.linalg.norm(_COSINES, axis=1, keepdims=True)
_DCT = np.kron(_COSINES, _COSINES).T.astype(np.float32)
_FREQUENCY = np.add.outer(range(BLOCK), range(BLOCK)).ravel()
"""Of each coefficient: the sum of its two indices."""
_LOW = (_FREQUENCY > 0) & (_FREQUENCY < 9)
_HIGH = _FREQUENCY >= 9
_MEDIAN_OF_NOISE = (1 - 2 / (9 * _HIGH.sum())) ** 3
"""Of a mean of that many squares, as a share of their variance (Wilson and Hilferty's approximation)."""

_BLOCKS_WANTED = 8192
"""More give a steadier estimate, and take longer."""
_LEAST_IN_BIN = 60
_CALMEST_SHARE = 0.15
_LEAST_CALM_BLOCKS = 24
"""The blocks that each brightness is measured on. Fewer let in less texture, and vary more by chance."""
_LEAST_INTACT_SHARE = 0.1
"""Unless this share of the blocks is neither clipped nor padded, all are used."""
_WHITE_ENOUGH = 3
"""Blocks with this many times more power at low frequencies than at high ones hold edges, not noise."""
_FLAT_ENOUGH = 0.4
"""Blocks whose middle frequencies have this share of the power of their lowest hold nothing but noise."""


def estimate_noise(*planes: Array) -> NoiseModel:
    """Fit the model to some parts of one plane."""
    blocks = _sample_blocks(planes)
    blocks = blocks[np.isfinite(blocks).all(1)]
    if not len(blocks):
        return NO_NOISE
    means = blocks.mean(1)
    power = _dct_power(blocks)
    low_power = power[:, _LOW].mean(1)
    high_power = power[:, _HIGH].mean(1)
    varies = low_power > 0
    intact = ~_is_clipped_or_padded(blocks)
    has_intact = intact.sum() > _LEAST_INTACT_SHARE * varies.sum()
    usable = np.flatnonzero(intact if has_intact else varies)
    if not len(usable):
        return NO_NOISE

    calm = _calmest_by_brightness(usable, means, low_power)
    levels = _medians(means, calm)
    variances = _medians(high_power, calm) / _MEDIAN_OF_NOISE
    texture = _medians(low_power, calm)
    # Blank areas are padding if the rest is noisy, but the ground of a noiseless drawing if the rest is all edges.
    has_blank_areas = not has_intact and varies.mean() < 1 - _CALMEST_SHARE
    is_drawing = has_blank_areas and (texture > _WHITE_ENOUGH * variances).all()
    if is_drawing or not variances.all():
        return NO_NOISE

    dark = levels.min()
    span = np.ptp(levels) or 1.0
    # Where there is texture even in the calmest blocks, some of it leaks into the highest frequencies.
    weights = np.minimum(variances / texture, 1) * np.sqrt([len(members) for members in calm])
    variance, rise = fit_variance_line((levels - dark) / span, variances, weights)
    sigma = np.sqrt(variance)
    return NoiseModel(float(dark), float(sigma), float(sigma * rise / span))


def correlated_noise_factor(noise: NoiseModel, *planes: Array) -> float:
    """Say how many times more noise there is at middle frequencies, as after interpolation or compression.

    It is 1 unless the calmest blocks have so flat a spectrum that they can hold nothing but noise.
    """
    blocks = _sample_blocks(planes)
    if len(blocks):
        blocks = blocks[~_is_clipped_or_padded(blocks)]
    if len(blocks) < _LEAST_IN_BIN:
        return 1.0
    power = _dct_power(blocks)
    calm = power[:, _LOW].mean(1).argsort()[: int(2 * _CALMEST_SHARE * len(blocks))]
    lowest = np.median(power[calm][:, np.isin(_FREQUENCY, (1, 2))].mean(1))
    middle = np.median(power[calm][:, np.isin(_FREQUENCY, (3, 4, 5, 6))].mean(1))
    expected = noise.variance(np.median(blocks[calm].mean(1)))
    is_noise = middle > _FLAT_ENOUGH * lowest
    return float(middle / expected) if is_noise and middle > expected > 0 else 1.0


def _sample_blocks(planes: Sequence[Array]) -> Array:
    """Cut blocks from all over the planes, as rows. They overlap on a small one."""
    wanted = _BLOCKS_WANTED // len(planes)
    blocks = []
    for plane in planes:
        if min(plane.shape) < BLOCK:
            blocks.append(np.empty((0, BLOCK**2), np.float32))
            continue
        stride = max(int(np.sqrt(plane.size / wanted)), BLOCK // 2)
        blocks.append(sliding_window_view(plane, (BLOCK, BLOCK))[::stride, ::stride].reshape(-1, BLOCK**2))
    return np.concatenate(blocks)


def _dct_power(blocks: Array) -> Array:
    # Taking off the first pixel gives a flat block exactly no power.
    power: Array = np.square((blocks - blocks[:, :1]) @ _DCT)
    return power


def _is_clipped_or_padded(blocks: Array) -> Mask:
    squares = blocks.reshape(-1, BLOCK, BLOCK)
    sides = np.stack([squares[:, 0], squares[:, -1], squares[:, :, 0], squares[:, :, -1]])
    is_padded: Mask = (sides == sides[..., :1]).all(-1).any(0)
    at_limits = (blocks == blocks.min()) | (blocks == blocks.max())
    is_clipped: Mask = at_limits.sum(1) >= BLOCK // 2
    return is_clipped | is_padded


def _calmest_by_brightness(usable: Array, means: Array, low_power: Array) -> list[Array]:
    """Return, for each bin of brightness, the indices of its calmest blocks among those `usable`."""
    levels = (means[usable] - means[usable].min()) / (np.ptp(means[usable]) or 1)
    calmest = []
    for in_bin in brightness_bins(levels, _LEAST_IN_BIN):
        members = usable[in_bin]
        count = max(int(_CALMEST_SHARE * len(members)), _LEAST_CALM_BLOCKS)
        calmest.append(members[low_power[members].argsort()[:count]])
    return calmest


def _medians(values: Array, groups: list[Array]) -> Array:
    return np.array([np.median(values[members]) for members in groups], float)
