"""Spreading sparse measurements over a plane.

Spreading works on a pair of planes, (weight * value, weight), and the ratio of the results is the filled value.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from napari_blurkit._core.typing import Floats
from napari_blurkit._image.filters import (
    binomial_blur,
    downsample_2x,
    downsample_and_blur,
    pad_to_multiple,
    upsample_2x,
)
from napari_blurkit._image.jit import f32, jit

_FADE = f32(0.4)
"""What each doubling of the distance leaves of a measurement's weight."""
_EDGE_OF_CONTRAST, _EDGE_OF_NOISE = 0.1, 8
"""A squared step in the guide is an edge if it exceeds these shares of the local variance and of the noise's."""
_CONTRAST_WINDOW = (13, 13)


def inpaint(plane: Floats) -> Floats:
    """Replace NaN with a smooth continuation of what is around it, or with 0 if nothing is."""
    known = np.isfinite(plane)
    if known.all() or not known.any():
        return np.where(known, plane, f32(0))
    sums, weights = (
        downsample_2x(pad_to_multiple(p, 2)) for p in (np.where(known, plane, f32(0)), known.astype(np.float32))
    )
    with np.errstate(invalid="ignore"):
        coarse = upsample_2x(inpaint(sums / weights))[: plane.shape[0], : plane.shape[1]]
    return np.where(known, plane, binomial_blur(np.where(known, plane, coarse)))


def inpaint_seamlessly(plane: Floats) -> Floats:
    """Fill holes, and leave no step at their rims, which in a blurred plane would pass for fine detail."""
    filled, known = inpaint(plane), np.isfinite(plane)
    for sigma in () if known.all() else np.geomspace(3, 1, 12):
        near, far = (cv2.GaussianBlur(filled, (0, 0), width) for width in (sigma, 2**0.5 * sigma))
        filled = np.where(known, plane, 2 * near - far)
    return filled


def pyramid_diffusion(pair: Floats, levels: int) -> Floats:
    """Spread in every direction alike, to about 5 * 2**levels pixels. Near measurements outweigh far ones."""
    return np.stack([_spread(plane, levels) for plane in pair])


def _spread(plane: Floats, levels: int) -> Floats:
    if not levels:
        return plane
    wider = upsample_2x(_spread(downsample_and_blur(pad_to_multiple(plane, 2)), levels - 1))
    return plane + _FADE * wider[: plane.shape[0], : plane.shape[1]]


def _strictness(guide: Floats, shot_noise_gain: float) -> Floats:
    """Return 1 over the squared step in `guide` that counts as an edge."""
    variance = cv2.blur(np.square(guide - cv2.blur(guide, _CONTRAST_WINDOW)), _CONTRAST_WINDOW)
    edge: Floats = _EDGE_OF_CONTRAST * np.abs(variance) + _EDGE_OF_NOISE * (
        1 + f32(shot_noise_gain) * np.maximum(guide, 0)
    )
    return np.reciprocal(edge)


def edge_avoiding_diffusion(pair: Floats, guide: Floats, shot_noise_gain: float, weights: Sequence[float]) -> Floats:
    """Spread between pixels that look alike in `guide`, which is in noise units, and not across its edges.

    This is an à-trous cascade: steps of 1, 2, 4 and more pixels, whose results are summed with `weights` on the way
    back down. Both that return and smoothing the guide as it goes keep long steps from printing their grid.
    """
    strictness = _strictness(guide, shot_noise_gain)
    levels = [np.concatenate([pair, guide[np.newaxis]])]
    for n in range(len(weights)):
        levels.append(_mean_of_alike(levels[-1], levels[-1][-1], strictness, 2**n))
    total = weights[-1] * levels[-1][:-1]
    for n in reversed(range(len(weights) - 1)):
        total = _mean_of_alike(total, levels[n][-1], strictness, 2**n) + weights[n] * levels[n + 1][:-1]
    return total


@jit
def _mean_of_alike(planes: Floats, guide: Floats, strictness: Floats, step: int) -> Floats:
    """Average each pixel with those of its eight neighbours, `step` away, that look like it."""
    rows, cols = guide.shape
    out, norm, likeness = np.zeros_like(planes), np.empty(cols, np.float32), np.empty(cols, np.float32)
    for y in range(rows):
        norm[:] = 0
        for dy in (-step, 0, step):
            for dx in (-step, 0, step):
                first, stop = max(0, -dx), min(cols, cols - dx)
                if not 0 <= y + dy < rows or stop <= first:
                    continue
                share = f32((1 if dy else 2) * (1 if dx else 2))
                here, there = guide[y, first:stop], guide[y + dy, first + dx : stop + dx]
                strict, norms = strictness[y, first:stop], norm[first:stop]
                for x in range(len(here)):
                    unlike = f32(1) + min((here[x] - there[x]) * (here[x] - there[x]) * strict[x], f32(100))
                    likeness[x] = share / ((unlike * unlike) * (unlike * unlike))
                    norms[x] += likeness[x]
                for k in range(len(planes)):
                    sums, values = out[k, y, first:stop], planes[k, y + dy, first + dx : stop + dx]
                    for x in range(len(here)):
                        sums[x] += likeness[x] * values[x]
        for k in range(len(planes)):
            for x in range(cols):
                out[k, y, x] /= norm[x]
    return out
