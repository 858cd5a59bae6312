"""From the likelihood of each radius in each window to one coherent map, by cost-volume filtering.

X. Zhu (2013, section 4.3.2) minimises the sum of a data term and a smoothness term. Here the data term, a cost for
each cell and each radius, is smoothed within objects instead, and each cell then takes its cheapest radius.
"""

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.edge_aware import edge_affinities, fast_global_smoother, joint_bilateral_upsample
from napari_blurkit._image.filters import binomial_blur
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit._image.normalized_convolution import pyramid_diffusion
from napari_blurkit._image.resampling import downsample_mean
from napari_blurkit.maps.cells import downsample_colours, make_guide
from napari_blurkit.maps.local_spectrum import BlurLikelihood

_NOISE_MARGIN = 1.4
"""The noise's variance is taken to be this many times its estimate. More ignores more noise, and more faint detail."""
_VARIANCE_FLOOR = 0.02
"""In squared grey levels. It is added to the noise's variance, which may be 0."""

_RADIUS_PENALTY = 0.02
"""A disc 1.8 times too large has its second zero where the true one has its first. This tips a tie to the smaller."""
_SOFT_CAP = 0.1
"""Costs beyond this grow only as their logarithm. More lets one window overrule more of its neighbours."""
_HALF_WEIGHT_SNR = 2
"""The ratio of signal to noise power, at coarse scales, at which a window has half its weight."""
_DETAIL_TOLERANCE = 3
"""A cell loses weight where its surroundings have over this many times its fine detail."""

_AFFINITY_SIGMA = 40
"""In grey levels. More smooths the costs across stronger edges."""
_MIN_AFFINITY = 0.03
"""Between cells, however unlike. More leaves fewer of them isolated, and leaks more across the borders of objects."""
_NEAR_REACH = 2.5
"""In cells. More gives a smoother radius, which follows changes less closely."""
_FAR_REACH = 6
"""In cells. More removes larger patches of a wrong radius, and larger true ones."""
_COST_PER_STEP = 0.003
"""For each candidate that lies between a radius and that of the far neighbours. More flattens gradual changes."""

_HALF_WEIGHT_CONFIDENCE = 0.02
"""The confidence at which a cell's own radius counts as much as that of its surroundings."""
_FILL_LEVELS = 3
"""Each one doubles the distance over which a radius is carried into a flat area."""
_MIN_SUPPORT = 1e-4
"""Where the surroundings have less weight than this, the map fades to the smallest radius."""
_UPSAMPLING_SIGMA = 20
"""In grey levels. Less makes the map follow fainter edges, and texture too."""


def estimate_radius(radii: Array, likelihood: BlurLikelihood, tile: NormalizedTile) -> Floats:
    """Map the radius of a tile's blur, in pixels. `radii` has one for each of the blurs of `likelihood`."""
    cell_side = likelihood.cell_side
    guide = make_guide(tile.colours)
    cell_means = downsample_mean(tile.grey, cell_side)
    noise_variance = _NOISE_MARGIN * tile.normalization.noise.variance(cell_means) + _VARIANCE_FLOOR

    costs, coarse_power = likelihood.evaluate(tile.grey, noise_variance)
    weights = _window_weights(tile.grey, cell_side, coarse_power)
    costs = _robust_costs(costs, radii) * weights[..., np.newaxis]
    costs = _aggregate_costs(costs, downsample_colours(guide, cell_side))

    confidence = costs.mean(-1) - costs.min(-1)
    best_index = _fill_uncertain(_fractional_argmin(costs), confidence)
    cell_radius = np.interp(best_index, range(len(radii)), radii).astype(np.float32)
    return joint_bilateral_upsample(cell_radius, guide, cell_side, _UPSAMPLING_SIGMA)


def _robust_costs(costs: Floats, radii: Array) -> Floats:
    """Keep each window's likely radii apart, but let no window overrule its neighbours by being sure."""
    costs = costs - costs.min(-1, keepdims=True)
    # A window that cannot tell the radii apart is hardly penalised, or the penalty would be all that it says.
    mean_cost = costs.mean(-1, keepdims=True)
    penalty = _RADIUS_PENALTY * mean_cost / (mean_cost + 2 * _SOFT_CAP)
    costs += penalty * np.log(np.maximum(radii, 1, dtype=np.float32))
    costs -= costs.min(-1, keepdims=True)
    capped: Floats = _SOFT_CAP * np.log1p(costs / _SOFT_CAP)
    return capped


def _window_weights(grey: Floats, cell_side: int, coarse_power: Floats) -> Floats:
    """Give no weight to windows that hold only noise, or whose fine detail belongs to a sharper neighbour."""
    snr = np.maximum(_NOISE_MARGIN * coarse_power - 1, 0)
    squared_snr = np.square(snr)
    signal_weight = squared_snr / (squared_snr + _HALF_WEIGHT_SNR**2)

    detail = downsample_mean(np.square(grey - binomial_blur(grey)), cell_side)
    surrounding_detail = cv2.GaussianBlur(detail, (0, 0), 1) + 1e-9
    detail_share = np.minimum(_DETAIL_TOLERANCE * detail / surrounding_detail, 1)
    weights: Floats = signal_weight * detail_share**2
    return weights


def _aggregate_costs(costs: Floats, cell_guide: Floats) -> Floats:
    """Pool the costs within objects. Near neighbours set the value, and far ones choose between the candidates."""
    down, across = edge_affinities(cell_guide, _AFFINITY_SIGMA, power=2)
    affinities = (np.maximum(down, _MIN_AFFINITY), np.maximum(across, _MIN_AFFINITY))
    # A radius close to the one that suits the far neighbours is cheap too, so that gradual changes survive.
    far_costs = _lower_envelope(fast_global_smoother(costs, affinities, _FAR_REACH))
    near_costs = fast_global_smoother(costs, affinities, _NEAR_REACH)
    return near_costs + far_costs


def _lower_envelope(costs: Floats) -> Floats:
    """Return, for each index i of the last axis, the least of ``costs[j] + _COST_PER_STEP * abs(i - j)`` over all j."""
    ramp = _COST_PER_STEP * np.arange(costs.shape[-1], dtype=np.float32)
    from_smaller = np.minimum.accumulate(costs - ramp, -1) + ramp
    backwards = np.minimum.accumulate(np.flip(costs + ramp, -1), -1)
    from_larger = np.flip(backwards, -1) - ramp
    envelope: Floats = np.minimum(from_smaller, from_larger)
    return envelope


def _fractional_argmin(costs: Floats) -> Array:
    """Locate the least cost along the last axis, by a parabola through it and its two neighbours."""
    best = costs.argmin(-1, keepdims=True)
    centre = best.clip(1, costs.shape[-1] - 2)
    before = np.take_along_axis(costs, centre - 1, -1)
    middle = np.take_along_axis(costs, centre, -1)
    after = np.take_along_axis(costs, centre + 1, -1)
    curvature = before + after - 2 * middle
    offset = (before - after) / np.maximum(2 * curvature, 1e-20)
    refined: Array = np.where(best == centre, best + offset.clip(-0.5, 0.5), best)
    return refined[..., 0]


def _fill_uncertain(values: Array, confidence: Floats) -> Array:
    """Fade into the surroundings where the costs are nearly level, since a tie would be broken by chance there."""
    weights = confidence**2 / (confidence**2 + _HALF_WEIGHT_CONFIDENCE**2)
    weighted_pair = np.stack([weights * values, weights], dtype=np.float32) * weights
    weighted_sum, total_weight = pyramid_diffusion(weighted_pair, levels=_FILL_LEVELS)
    filled: Array = weights * values + (1 - weights) * weighted_sum / (total_weight + _MIN_SUPPORT)
    return filled
