"""Spreading measurements of varying certainty over a plane, by normalized convolution (Knutsson and Westin, 1993).

Each function smooths a pair of planes, (weight * value, weight). The ratio of the results is the interpolated value.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from napari_blurkit._core.typing import Floats
from napari_blurkit._image.jit import f32, jit
from napari_blurkit._image.resampling import downsample_and_blur, pad_to_multiple, upsample_2x

_FADE = f32(0.4)
"""What each doubling of the distance leaves of a measurement's weight. More is smoother, and less local."""
_EDGE_OF_CONTRAST = 0.1
_EDGE_OF_NOISE = 8
"""A squared step in the guide is an edge if it exceeds these shares of the local variance and of the noise's. More
lets values leak across faint edges, and less lets texture and noise stop them."""
_CONTRAST_WINDOW = (13, 13)


def pyramid_diffusion(pair: Floats, levels: int) -> Floats:
    """Spread in every direction alike, to about 5 * 2**levels pixels. Near measurements outweigh far ones."""
    return np.stack([_sum_of_levels(plane, levels) for plane in pair])


def _sum_of_levels(plane: Floats, levels: int) -> Floats:
    if not levels:
        return plane
    coarser = downsample_and_blur(pad_to_multiple(plane, 2))
    wider = upsample_2x(_sum_of_levels(coarser, levels - 1))
    return plane + _FADE * wider[: plane.shape[0], : plane.shape[1]]


def edge_avoiding_diffusion(pair: Floats, guide: Floats, shot_noise_gain: float, weights: Sequence[float]) -> Floats:
    """Spread between pixels that look alike in `guide`, which is in noise units, and not across its edges.

    This is an edge-avoiding à-trous cascade (Dammertz and others, 2010): steps of 1, 2, 4 and more pixels, whose
    results are summed with `weights` on the way back down. Both that return and smoothing the guide as it goes keep
    long steps from printing their grid.
    """
    precision = _edge_precision(guide, shot_noise_gain)
    # Each level holds the pair, and then the guide.
    levels = [np.concatenate([pair, guide[np.newaxis]])]
    for n in range(len(weights)):
        levels.append(_bilateral_step(levels[n], levels[n][-1], precision, 2**n))
    total = weights[-1] * levels[-1][:-1]
    for n in reversed(range(len(weights) - 1)):
        total = _bilateral_step(total, levels[n][-1], precision, 2**n)
        total += weights[n] * levels[n + 1][:-1]
    return total


def _edge_precision(guide: Floats, shot_noise_gain: float) -> Floats:
    """Return 1 over the squared step in `guide` that counts as an edge."""
    local_mean = cv2.blur(guide, _CONTRAST_WINDOW)
    local_variance = cv2.blur(np.square(guide - local_mean), _CONTRAST_WINDOW)
    noise_variance = 1 + f32(shot_noise_gain) * np.maximum(guide, 0)
    squared_step: Floats = _EDGE_OF_CONTRAST * np.abs(local_variance) + _EDGE_OF_NOISE * noise_variance
    return np.reciprocal(squared_step)


@jit
def _bilateral_step(planes: Floats, guide: Floats, precision: Floats, step: int) -> Floats:
    """Average each pixel with those of its eight neighbours, `step` away, that look like it."""
    rows, cols = guide.shape
    out = np.zeros_like(planes)
    total_weights = np.empty(cols, np.float32)
    weights = np.empty(cols, np.float32)
    for y in range(rows):
        total_weights[:] = 0
        for dy in (-step, 0, step):
            for dx in (-step, 0, step):
                first = max(0, -dx)
                stop = min(cols, cols - dx)
                if not 0 <= y + dy < rows or stop <= first:
                    continue
                binomial = f32((1 if dy else 2) * (1 if dx else 2))
                here = guide[y, first:stop]
                there = guide[y + dy, first + dx : stop + dx]
                precisions = precision[y, first:stop]
                totals = total_weights[first:stop]
                for x in range(len(here)):
                    difference = here[x] - there[x]
                    distance = f32(1) + min(difference * difference * precisions[x], f32(100))
                    weights[x] = binomial / ((distance * distance) * (distance * distance))
                    totals[x] += weights[x]
                for k in range(len(planes)):
                    sums = out[k, y, first:stop]
                    values = planes[k, y + dy, first + dx : stop + dx]
                    for x in range(len(here)):
                        sums[x] += weights[x] * values[x]
        for k in range(len(planes)):
            for x in range(cols):
                out[k, y, x] /= total_weights[x]
    return out
