"""Estimating noise from the knee in the histogram of gradients (Smith, 2012, section 3.7).

The logarithm of the histogram is close to two straight lines: a steep one of noise, and a flatter one of detail.
"""

import numpy as np

from napari_blurkit._core.typing import Array
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.metrics.score import Score

_BINS = 64
"""More place the knee more finely, and each holds fewer pixels."""
_HISTOGRAM_RANGE = 10
"""In median gradients. Noise ends well within that."""
_QUANTIZATION_SAMPLES = 4096
"""The gradients among which the smallest spacing is sought. More take longer to sort."""
_COUNT_EXPONENT = 0.25
"""Each bin's residual is weighted by this power of its count. More heeds the sparse tail less."""


def _sigma_sums(tile: NormalizedTile) -> tuple[float, float]:
    """Return the noise's sigma, in the image's units, times the number of gradients; and that number."""
    both_known = tile.known[1:] & tile.known[:-1]
    gradients = np.abs(np.diff(tile.grey, axis=0))[both_known]
    if not gradients.size:
        return 0, 0
    median = np.median(gradients)
    if not median:
        return 0, gradients.size

    bin_indices = _bin_gradients(gradients, median)
    counts = np.bincount(bin_indices, minlength=_BINS)[:_BINS]
    noise_shares = np.append(_noise_shares(counts), 0)  # What lies beyond the histogram is all detail.
    weights = noise_shares[bin_indices] + 1e-12
    # The difference of two pixels has twice the variance of one.
    sigma = np.sqrt(np.average(np.square(gradients), weights=weights) / 2)
    return sigma * tile.normalization.step * gradients.size, gradients.size


def _bin_gradients(gradients: Array, median: np.floating) -> Array:
    """Return each gradient's bin, or `_BINS` if it lies beyond the last."""
    # Bins are whole multiples of the smallest spacing between values, or rounded values would make a comb.
    distinct = np.unique(gradients[:_QUANTIZATION_SAMPLES].round(3))
    spacing = np.diff(distinct).min(initial=median)
    bin_width = spacing * np.ceil(_HISTOGRAM_RANGE * median / _BINS / spacing)
    positions: Array = (gradients + spacing / 2) / bin_width
    return positions.clip(max=_BINS).astype(int)


def _noise_shares(counts: Array) -> Array:
    """Return the share of each bin that is noise: what stands above the detail's line, up to the knee."""
    knee, detail_counts = _fit_knee(counts)
    shares: Array = np.maximum(1 - detail_counts / np.maximum(counts, 1), 0)
    shares[knee + 1 :] = 0
    return shares


def _fit_knee(counts: Array) -> tuple[int, Array]:
    """Fit two joined lines to the logarithm of `counts`, the second the flatter, by trying every joint.

    Return the bin of the joint, and the count that the second line gives each bin. With no knee, all is noise.
    """
    bins = np.flatnonzero(counts)
    weights = counts[bins] ** _COUNT_EXPONENT
    weighted_log_counts = np.log(counts[bins]) * weights
    least_error = np.inf
    best_knee = _BINS
    detail_counts = np.zeros(_BINS)
    for knee in bins[2:-2]:
        offsets = bins - knee
        design = np.column_stack([np.ones(len(bins)), offsets, np.minimum(offsets, 0)]) * weights[:, np.newaxis]
        coefficients = np.linalg.lstsq(design, weighted_log_counts)[0]
        intercept, detail_slope, extra_noise_slope = coefficients
        error = np.square(design @ coefficients - weighted_log_counts).sum()
        if extra_noise_slope < 0 and error < least_error:
            least_error = error
            best_knee = knee
            detail_counts = np.exp(intercept + detail_slope * (np.arange(_BINS) - knee))
    return best_knee, detail_counts


HISTOGRAM_SIGMA = Score(_sigma_sums)
