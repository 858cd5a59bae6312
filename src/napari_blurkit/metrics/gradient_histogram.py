"""Noise from the knee in the histogram of gradients (Smith's section 3.7)."""

import numpy as np

from napari_blurkit._core.typing import Array
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.metrics.score import Score

_BINS = 64
_WIDEST = 10
"""In median gradients. Noise ends well within that."""


def _tally(picture: NormalizedTile) -> tuple[float, float]:
    steps = np.abs(np.diff(picture.grey, axis=0))[picture.known[1:] & picture.known[:-1]]
    if not steps.size or not (usual := np.median(steps)):
        return 0, steps.size
    # Bins are whole multiples of the smallest step, or rounded values would make a comb.
    unit = np.diff(np.unique(steps[:4096].round(3))).min(initial=usual)
    width = unit * np.ceil(_WIDEST * usual / _BINS / unit)
    bins = ((steps + unit / 2) / width).clip(max=_BINS).astype(int)
    counts = np.bincount(bins, minlength=_BINS)[:_BINS]
    knee, detail = _knee(counts)
    # What stands above the detail's line, below the knee, is the noise.
    noise_share = np.append(np.maximum(1 - detail / np.maximum(counts, 1), 0) * (np.arange(_BINS) <= knee), 0)
    sigma = np.sqrt(np.average(np.square(steps), weights=noise_share[bins] + 1e-12) / 2)
    return sigma * picture.normalization.step * steps.size, steps.size


def _knee(counts: Array) -> tuple[int, Array]:
    """Fit two joined lines to the logarithm of `counts`, the second the flatter. Return the joint, and that line."""
    x, best = np.flatnonzero(counts), (np.inf, _BINS, np.zeros(_BINS))
    y, weights = np.log(counts[x]), counts[x] ** 0.25
    for knee in x[2:-2]:
        terms = np.column_stack([np.ones(len(x)), x - knee, np.minimum(x - knee, 0)]) * weights[:, np.newaxis]
        level, slope, steeper = fitted = np.linalg.lstsq(terms, y * weights)[0]
        if steeper < 0 and (misfit := np.square(terms @ fitted - y * weights).sum()) < best[0]:
            best = misfit, knee, np.exp(level + slope * (np.arange(_BINS) - knee))
    return best[1:]


KNEE = Score(_tally)
