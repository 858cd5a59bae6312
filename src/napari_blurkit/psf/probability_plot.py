"""Probability plots of edge profiles against Tukey's lambda distribution (Smith, 2012, sections 2.1, 2.2 and 3.2).

The plot of a profile's quantiles against distance is straight at the λ that describes the blur: -1 for a Cauchy, 0 for
a logistic, 0.14 for a Gaussian and 1 for a uniform line spread. Its straightness is the probability plot correlation
coefficient (PPCC).
"""

import numpy as np
from scipy import special

from napari_blurkit._core.typing import Array, Mask
from napari_blurkit.psf.families import DISTANCES

LAMBDAS = np.linspace(-1, 1.4, 49)

_TAIL = 0.03
"""The fraction of an edge's rise, at each end, that a probability plot leaves out. Noise there would be magnified."""


def tukey_quantile(probability: Array, tukey_lambda: Array | float) -> Array:
    """Return the quantile function ``(p**λ - (1 - p)**λ) / λ``."""
    quantile: Array = special.boxcox(probability, tukey_lambda) - special.boxcox(1 - probability, tukey_lambda)
    return quantile


def between_tails(profiles: Array) -> Mask:
    """Mark the points of profiles that a probability plot uses: from the middle out, until a tail is reached."""
    middle = len(DISTANCES) // 2
    is_in_tail = np.abs(profiles - 0.5) > 0.5 - _TAIL
    outward_on_dark_side = np.flip(is_in_tail[..., :middle], -1)
    tail_points_on_dark_side = np.flip(outward_on_dark_side.cumsum(-1), -1)
    tail_points_on_bright_side = is_in_tail[..., middle:].cumsum(-1)
    tail_points_passed = np.concatenate([tail_points_on_dark_side, tail_points_on_bright_side], -1)
    is_used: Mask = (tail_points_passed == 0) & np.isfinite(profiles)
    return is_used


def ppcc(profiles: Array) -> Array:
    """Return Pearson's correlation of each profile's probability plot at each of `LAMBDAS`, as (..., λ)."""
    is_used = between_tails(profiles)[..., np.newaxis, :]
    probabilities = np.where(is_used, profiles[..., np.newaxis, :], 0.5)
    quantiles = tukey_quantile(probabilities, LAMBDAS[:, np.newaxis])
    x = _subtract_mean(DISTANCES, is_used)
    y = _subtract_mean(quantiles, is_used)
    norm = np.sqrt((x * x).sum(-1) * (y * y).sum(-1))
    correlation: Array = (x * y).sum(-1) / np.maximum(norm, 1e-12)
    return correlation


def _subtract_mean(values: Array, is_used: Mask) -> Array:
    """Centre the used values along the last axis, and set the others to 0."""
    count = np.maximum(is_used.sum(-1, keepdims=True), 1)
    mean = (values * is_used).sum(-1, keepdims=True) / count
    centred: Array = is_used * (values - mean)
    return centred
