"""The blur's width, and how that changes with direction and position, fitted to many edges by expectation-maximisation.

An edge is as wide as the blur plus its own softness, so the soft ones of a scene err on one side only. The logarithms
of the widths are therefore a mixture: a normal cluster of sharp edges, which shows the blur, an exponential tail of
soft ones, and a few outliers. Each edge counts by how cleanly it fits a step. The constants were chosen on eleven
photographs, blurred by known amounts.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from napari_blurkit._core.typing import Array
from napari_blurkit.psf.edge_detector import Edge
from napari_blurkit.psf.families import DISTANCES, Family

CENTRE = np.zeros(2)
"""The position of the middle of the plane."""

_MIN_ERROR = 0.02
_ERROR_PER_UNCERTAINTY = 5
"""The two parts of the relative error of one edge's width."""

_IS_TAIL = abs(DISTANCES) > 2.9
_IS_SHOULDER = abs(abs(DISTANCES) - 2) < 0.6
_TAIL_MINUS_SHOULDER = 2 * np.sign(DISTANCES) * (_IS_TAIL / _IS_TAIL.sum() - _IS_SHOULDER / _IS_SHOULDER.sum())
"""The weights that measure how much further a profile goes between its shoulders and its tails."""
_OVERSHOOT_PER_NOISE = 8
"""An overshoot of less than this many times an edge's noise is mostly ignored."""
_NARROWING_PER_OVERSHOOT = 3.3
"""The flank of a bar falls back beyond its shoulder, and looks narrower than a step by this many times as much."""

_SOFT_FRACTION = 0.35
_MEAN_SOFTNESS = 0.5
"""That fraction of all edges is taken to be soft, and the logarithm of their width too great by this on average."""
_OUTLIER_DENSITY = 0.02
"""More lets the fit ignore more edges."""
_EM_ITERATIONS = 10

_MIN_EDGES = 3
"""For the width, and again for each kind of change in it."""
_MIN_RATIO = 1.2
"""Of the greatest width to the least. A smaller change is not reported."""
_PENALTY = 5
_PENALTY_PER_EDGE = 0.1
"""What a change with direction, or with position, must add to the log-likelihood. More keeps more blurs round."""
_FIELD_RIDGE = 1e-2
_ANISOTROPY_RIDGE = 1e-5
"""More pulls the fit further toward an even blur, or a round one."""
_MIN_SIGMA = 0.2
"""In pixels."""


@dataclass(frozen=True, eq=False)
class EdgeWidths:
    """The measurements that the model is fitted to, with one value for each edge."""

    sigma: Array
    misfit: Array
    relative_error: Array
    weight: Array
    normal: Array
    position: Array
    """(edge, 2), from -1 to 1 over the plane."""

    @classmethod
    def of(cls, edges: Sequence[Edge], family: Family, shape: tuple[int, int]) -> "EdgeWidths":
        """Read the edges of a plane of `shape` as blurred by `family`."""
        gaussian_sigma = np.array([edge.sigma for edge in edges])
        bar_correction = np.exp(_NARROWING_PER_OVERSHOOT * _overshoot(edges, family))
        uncertainty = np.array([edge.uncertainty(family) for edge in edges])
        pixels = np.array([(edge.row, edge.column) for edge in edges])
        return cls(
            sigma=gaussian_sigma / family.gaussian_fit.sigma * bar_correction,
            misfit=np.array([edge.misfit(family) for edge in edges]),
            relative_error=np.hypot(_MIN_ERROR, _ERROR_PER_UNCERTAINTY * uncertainty),
            weight=np.array([edge.weight(family) for edge in edges]),
            normal=np.array([edge.normal for edge in edges]),
            position=2 * (pixels + 0.5) / shape - 1,
        )

    def sharp_probability(self, expected: Array) -> Array:
        """Return the probability that each edge shows the blur alone, were the blur's sigma there `expected`."""
        sharp, total = self._densities(expected)
        probability: Array = sharp / total
        return probability

    def log_likelihood(self, expected: Array) -> Array:
        """Return the weighted log-likelihood of all edges, for each set of `expected` sigmas, (..., edge)."""
        _, total = self._densities(expected)
        log_likelihood: Array = np.log(total) @ self.weight
        return log_likelihood

    def _densities(self, expected: Array) -> tuple[Array, Array]:
        """Return the density of the sharp cluster at each edge's width, and that of the whole mixture."""
        excess = np.log(self.sigma / expected)
        error = self.relative_error
        sharp = (1 - _SOFT_FRACTION) * np.exp(-0.5 * (excess / error) ** 2) / (error * np.sqrt(2 * np.pi))
        soft = np.where(excess > 0, _SOFT_FRACTION * np.exp(-abs(excess) / _MEAN_SOFTNESS) / _MEAN_SOFTNESS, 0)
        return sharp, sharp + soft + _OUTLIER_DENSITY


@dataclass(frozen=True, eq=False)
class WidthModel:
    """A sigma for each direction and position."""

    covariance: Array
    """Of the blur in the middle of the plane, for (row, column)."""
    field: Array
    """The coefficients of `_field_terms` in the logarithm of the `scale`."""

    @classmethod
    def invariant(cls, covariance: Array) -> "WidthModel":
        """Make a blur that is the same all over the plane."""
        return cls(covariance, np.zeros(3))

    def sigma(self, normal: Array, position: Array) -> Array:
        """Return the width of sharp edges that have these normals and positions."""
        terms = np.stack([np.sin(normal) ** 2, np.sin(2 * normal), np.cos(normal) ** 2], -1)
        variance = terms @ self.covariance[np.triu_indices(2)]
        sigma: Array = np.sqrt(variance) * self.scale(position)
        return sigma

    def scale(self, position: Array) -> Array:
        """Return how many times wider the blur is than in the middle."""
        return _field_scale(self.field, position)

    def predict(self, widths: EdgeWidths) -> Array:
        """Return each edge's sigma, were it a perfect step."""
        return self.sigma(widths.normal, widths.position)


@dataclass(frozen=True)
class _Variation:
    """What a model's width may change with."""

    direction: bool = False
    position: bool = False

    @property
    def count(self) -> int:
        return int(self.direction) + int(self.position)


_VARIATIONS = (_Variation(direction=True), _Variation(position=True), _Variation(direction=True, position=True))


def fit_width_model(widths: EdgeWidths) -> WidthModel:
    """Fit one round blur, and then let it vary with direction or position only if that is much more likely."""
    round_model = _expectation_maximization(widths, _search_round(widths), _Variation())
    best = round_model
    best_score = _score(widths, round_model)
    penalty = _PENALTY + _PENALTY_PER_EDGE * widths.weight.sum()
    for variation in _VARIATIONS:
        if len(widths.sigma) < _MIN_EDGES * (1 + variation.count):
            continue
        from_best = best if variation.position else _search_ellipse(widths)
        # Edges that the round blur leaves out may be the very ones that show a change, so also begin from all.
        from_all = _least_squares_step(widths, round_model, widths.weight * widths.relative_error**2, variation)
        for start in (from_best, from_all):
            model = _expectation_maximization(widths, start, variation)
            score = _score(widths, model) - penalty * variation.count
            if score > best_score and _varies_enough(widths, model, variation):
                best = model
                best_score = score
    return best


def _overshoot(edges: Sequence[Edge], family: Family) -> Array:
    """Measure how far each profile falls back beyond its shoulders, as a fraction of its rise."""
    residuals = np.nan_to_num([edge.profile - family.template for edge in edges])
    overshoot = -residuals @ _TAIL_MINUS_SHOULDER
    # Noise alone makes half of all edges fall back a little.
    threshold = _OVERSHOOT_PER_NOISE * np.array([edge.noise for edge in edges])
    shrunk: Array = np.maximum(overshoot, 0) ** 3 / (overshoot**2 + threshold**2 + 1e-12)
    return shrunk


def _search_round(widths: EdgeWidths) -> WidthModel:
    """Find the most likely round blur, by a grid search."""
    sigmas = np.geomspace(widths.sigma.min(), widths.sigma.max(), 60)
    best = widths.log_likelihood(sigmas[:, np.newaxis]).argmax()
    return WidthModel.invariant(sigmas[best] ** 2 * np.eye(2))


def _search_ellipse(widths: EdgeWidths) -> WidthModel:
    """Find the most likely elliptical blur, by a grid search. A phase is twice the direction of the major axis."""
    sigmas = np.geomspace(np.percentile(widths.sigma, 2), np.percentile(widths.sigma, 95), 10)
    phases = np.arange(12) * np.pi / 6
    ellipses = []
    for major, minor, phase in product(sigmas, sigmas, phases):
        if major >= minor:
            mean = (major * major + minor * minor) / 2
            amplitude = (major * major - minor * minor) / 2
            ellipses.append((mean, amplitude, phase))
    mean, amplitude, phase = np.transpose(ellipses)[..., np.newaxis]
    variances = mean + amplitude * np.cos(2 * widths.normal - phase)
    best = widths.log_likelihood(np.sqrt(variances)).argmax()
    mean, amplitude, phase = ellipses[best]
    return WidthModel.invariant(_covariance(mean, amplitude * np.cos(phase), amplitude * np.sin(phase)))


def _score(widths: EdgeWidths, model: WidthModel) -> float:
    return float(widths.log_likelihood(model.predict(widths)))


def _varies_enough(widths: EdgeWidths, model: WidthModel, variation: _Variation) -> bool:
    """Say whether each kind of change is large enough to matter, among the edges that show it."""
    is_sharp = widths.sharp_probability(model.predict(widths)) > 0.5
    if is_sharp.sum() < _MIN_EDGES:
        return False
    changes = []
    if variation.direction:
        changes.append(model.sigma(widths.normal[is_sharp], CENTRE))
    if variation.position:
        changes.append(model.scale(widths.position[is_sharp]))
    return all(change.max() > _MIN_RATIO * change.min() for change in changes)


def _expectation_maximization(widths: EdgeWidths, model: WidthModel, variation: _Variation) -> WidthModel:
    for _ in range(_EM_ITERATIONS):
        responsibility = widths.sharp_probability(model.predict(widths))
        model = _least_squares_step(widths, model, widths.weight * (responsibility + 1e-9), variation)
    return model


def _least_squares_step(widths: EdgeWidths, model: WidthModel, weights: Array, variation: _Variation) -> WidthModel:
    """Fit the change over the field, given the model's covariance, and then the covariance, given that change."""
    weights = weights / widths.relative_error**2
    ones = np.ones(len(weights))
    field = np.zeros(3)
    if variation.position:
        central_sigma = model.sigma(widths.normal, CENTRE) if variation.direction else 1
        log_scale = np.log(widths.sigma / central_sigma)
        design = np.column_stack([ones, _field_terms(widths.position)])
        field = _ridge_regression(design, log_scale, weights, _FIELD_RIDGE)[1:]

    variance = np.square(widths.sigma / _field_scale(field, widths.position))
    if not variation.direction:
        geometric_mean = np.exp(np.average(np.log(variance), weights=weights))
        return WidthModel(geometric_mean * np.eye(2), field)
    design = np.column_stack([ones, np.cos(2 * widths.normal), np.sin(2 * widths.normal)])
    mean, cosine, sine = _ridge_regression(design, variance, weights / variance**2, _ANISOTROPY_RIDGE)
    return WidthModel(_covariance(mean, cosine, sine), field)


def _ridge_regression(design: Array, values: Array, weights: Array, ridge: float) -> Array:
    """Solve weighted least squares. A faint penalty on all terms but the constant settles whatever no edge shows."""
    weighted_design = design.T * weights
    normal_matrix = weighted_design @ design
    is_penalized = np.arange(len(normal_matrix)) > 0
    penalty = ridge * normal_matrix[0, 0] * np.diag(is_penalized)
    return np.linalg.solve(normal_matrix + penalty, weighted_design @ values)


def _covariance(mean: float, cosine: float, sine: float) -> Array:
    """Build the matrix of a variance that has these Fourier terms in twice the direction."""
    eigenvalues, eigenvectors = np.linalg.eigh([[mean - cosine, sine], [sine, mean + cosine]])
    covariance: Array = eigenvectors * np.maximum(eigenvalues, _MIN_SIGMA**2) @ eigenvectors.T
    return covariance


def _field_scale(field: Array, position: Array) -> Array:
    scale: Array = np.exp(_field_terms(position) @ field)
    return scale


def _field_terms(position: Array) -> Array:
    """Return a tilt along each axis, as of a slide, and a curvature, as of a lens's field."""
    return np.stack([position[..., 0], position[..., 1], np.square(position).sum(-1)], -1)
