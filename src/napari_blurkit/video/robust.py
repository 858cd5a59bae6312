"""Robust statistics over a few frames, which a few wrong or missing values do not upset."""

import numpy as np

from napari_blurkit._core.typing import Array

HAMPEL_THRESHOLD = 6
"""In standard deviations. What lies further from the median is an outlier (X. Zhu, 2013, equation 2.32)."""
_MAD_TO_SIGMA = 1.4826
"""The standard deviation of a normal distribution, over its median absolute deviation."""


def nan_quantile(stack: Array, quantile: float, least_rank: int = 0) -> Array:
    """Return the value nearest to a quantile along the first axis, ignoring NaN.

    At least `least_rank` values lie below it, where there are that many. NumPy's `nanquantile` loops over the pixels.
    """
    known_count = np.isfinite(stack).sum(0, keepdims=True)
    last_rank = np.maximum(known_count - 1, 0)
    rank = (quantile * last_rank + 0.5).astype(int)
    rank = np.maximum(rank, np.minimum(least_rank, last_rank))
    values: Array = np.take_along_axis(np.sort(stack, 0), rank, 0)[0]  # NaN is sorted to the end.
    return values


def median_and_sigma(stack: Array) -> tuple[Array, Array]:
    """Return the median along the first axis, and a standard deviation from the median absolute deviation."""
    median = nan_quantile(stack, 0.5)
    mad = nan_quantile(np.abs(stack - median), 0.5)
    return median, np.float32(_MAD_TO_SIGMA) * mad


def weighted_median(values: Array, weights: Array) -> float:
    """Return the value that has half of the total weight on either side of it, in the values' own precision."""
    median: float = np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
    return median
