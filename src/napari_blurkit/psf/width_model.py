"""What many edges agree on: the blur's width, and how that changes with direction and place.

An edge is as wide as the blur plus its own softness, so the soft ones of a scene err on one side only. The blur is
the sharp cluster, and each edge counts by how cleanly it fits. The constants were chosen on eleven photographs,
blurred by known amounts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from operator import itemgetter

import numpy as np

from napari_blurkit._core.typing import Array
from napari_blurkit.psf.edge_detector import Edge
from napari_blurkit.psf.families import DISTANCES, Family

_LEAST_ERROR, _ERROR_PER_DOUBT = 0.02, 5
_FAR, _NEAR = abs(DISTANCES) > 2.9, abs(abs(DISTANCES) - 2) < 0.6
_TURNING = 2 * np.sign(DISTANCES) * (_FAR / _FAR.sum() - _NEAR / _NEAR.sum())
_FALL_NOISE = 8
_NARROWING = 3.3
"""The flank of a bar falls back beyond its shoulder, and looks narrower than a step by this many times as much."""
_SOFT_SHARE, _SOFTNESS, _STRAY = 0.35, 0.5, 0.02
_ROUNDS = 10
_LEAST_EDGES, _LEAST_RATIO = 3, 1.2
_LEAST_GAIN, _GAIN_PER_EDGE = 5, 0.1
"""What a change with direction, or with place, must add to the log-likelihood."""
_NARROWEST = 0.2


@dataclass(frozen=True, eq=False)
class Widths:
    """The evidence of each edge."""

    sigma: Array
    misfit: Array
    error: Array
    """Relative."""
    weight: Array
    normal: Array
    place: Array
    """(edge, 2), from -1 to 1 over the plane."""

    @classmethod
    def of(cls, edges: Sequence[Edge], family: Family, shape: tuple[int, int]) -> "Widths":
        """Read the edges as blurred by `family`."""
        sigma, misfit, doubt, weight, normal, *place = np.transpose(
            [(e.sigma, e.misfit(family), e.doubt(family), e.trust(family), e.normal, e.row, e.column) for e in edges]
        )
        fall = -np.nan_to_num([edge.profile - family.template for edge in edges]) @ _TURNING
        # Noise alone makes half of all edges fall back a little.
        fall = np.maximum(fall, 0) ** 3 / (fall**2 + np.square([_FALL_NOISE * edge.noise for edge in edges]) + 1e-12)
        sigma = sigma / family.as_gaussian[2] * np.exp(_NARROWING * fall)
        error = np.hypot(_LEAST_ERROR, _ERROR_PER_DOUBT * doubt)
        return cls(sigma, misfit, error, weight, normal, 2 * (np.transpose(place) + 0.5) / shape - 1)

    def belonging(self, expected: Array) -> tuple[Array, Array]:
        """Return the chance that each edge shows the bare blur, were its width `expected`, and the log-likelihood."""
        excess = np.log(self.sigma / expected)
        bare = (1 - _SOFT_SHARE) * np.exp(-0.5 * (excess / self.error) ** 2) / (self.error * np.sqrt(2 * np.pi))
        total = bare + _SOFT_SHARE * (excess > 0) * np.exp(-abs(excess) / _SOFTNESS) / _SOFTNESS + _STRAY
        return bare / total, np.log(total) @ self.weight


@dataclass(frozen=True, eq=False)
class Blur:
    """A width for each direction and place."""

    covariance: Array
    """In the middle of the plane, for (row, column)."""
    field: Array
    """The coefficients of the logarithm of the factor on that."""

    def sigma(self, normal: Array, place: Array) -> Array:
        """Return the width of edges."""
        terms = np.stack([np.sin(normal) ** 2, np.sin(2 * normal), np.cos(normal) ** 2], -1)
        return np.sqrt(terms @ self.covariance.ravel()[[0, 1, 3]]) * self.factor(place)  # type: ignore[no-any-return]

    def factor(self, place: Array) -> Array:
        """Return how many times wider it is than in the middle."""
        return np.exp(_field_terms(place) @ self.field)  # type: ignore[no-any-return]


def blur_of(widths: Widths) -> Blur:
    """Fit one round blur, and then let it vary with direction or place only if the edges insist."""
    tried = np.geomspace(widths.sigma.min(), widths.sigma.max(), 60)
    start = tried[widths.belonging(tried[:, np.newaxis])[1].argmax()]
    plain = _refined(widths, Blur(start**2 * np.eye(2), np.zeros(3)), False, False)
    scored = [(_score(widths, plain), plain)]
    for directed, varied in ((True, False), (False, True), (True, True)):
        if len(widths.sigma) >= _LEAST_EDGES * (1 + directed + varied):
            # Edges that the round blur disowns may be the very ones that show a change, so also begin from all.
            from_all = _fitted(widths, plain, widths.weight * widths.error**2, directed, varied)
            for first in (_best_ellipse(widths) if not varied else max(scored, key=itemgetter(0))[1], from_all):
                blur = _refined(widths, first, directed, varied)
                if _is_marked(widths, blur, directed, varied):
                    cost = (_LEAST_GAIN + _GAIN_PER_EDGE * widths.weight.sum()) * (directed + varied)
                    scored.append((_score(widths, blur) - cost, blur))
    return max(scored, key=itemgetter(0))[1]


def _best_ellipse(widths: Widths) -> Blur:
    sigmas = np.geomspace(np.percentile(widths.sigma, 2), np.percentile(widths.sigma, 95), 10)
    tried = [
        (a * a + b * b, a * a - b * b, t) for a, b, t in product(sigmas, sigmas, np.arange(12) * np.pi / 6) if a >= b
    ]
    total, difference, turn = np.transpose(tried)[..., np.newaxis]
    best = widths.belonging(np.sqrt((total + difference * np.cos(2 * widths.normal - turn)) / 2))[1].argmax()
    total, difference, turn = tried[best]
    return Blur(_covariance(total / 2, difference / 2 * np.cos(turn), difference / 2 * np.sin(turn)), np.zeros(3))


def _score(widths: Widths, blur: Blur) -> float:
    return float(widths.belonging(blur.sigma(widths.normal, widths.place))[1])


def _is_marked(widths: Widths, blur: Blur, directed: bool, varied: bool) -> bool:
    """Say whether each kind of change is large enough to matter, among the edges that show it."""
    own = widths.belonging(blur.sigma(widths.normal, widths.place))[0] > 0.5
    if own.sum() < _LEAST_EDGES:
        return False
    changes = [blur.sigma(widths.normal[own], np.zeros(2))] * directed + [blur.factor(widths.place[own])] * varied
    return all(change.max() > _LEAST_RATIO * change.min() for change in changes)


def _refined(widths: Widths, blur: Blur, directed: bool, varied: bool) -> Blur:
    for _ in range(_ROUNDS):
        belonging, _ = widths.belonging(blur.sigma(widths.normal, widths.place))
        blur = _fitted(widths, blur, widths.weight * (belonging + 1e-9), directed, varied)
    return blur


def _fitted(widths: Widths, blur: Blur, weight: Array, directed: bool, varied: bool) -> Blur:
    """Take one step of weighted least squares."""
    weight, field, ones = weight / widths.error**2, np.zeros(3), np.ones(len(weight))
    if varied:
        level = np.log(widths.sigma / (blur.sigma(widths.normal, np.zeros(2)) if directed else 1))
        field = _ridge(np.column_stack([ones, _field_terms(widths.place)]), level, weight, 1e-2)[1:]
    variance = np.square(widths.sigma / replace(blur, field=field).factor(widths.place))
    if not directed:
        return Blur(np.exp(np.average(np.log(variance), weights=weight)) * np.eye(2), field)
    terms = np.column_stack([ones, np.cos(2 * widths.normal), np.sin(2 * widths.normal)])
    return Blur(_covariance(*_ridge(terms, variance, weight / variance**2, 1e-5)), field)


def _ridge(terms: Array, values: Array, weight: Array, pull: float) -> Array:
    """Solve with a faint pull toward a round, even blur, which settles whatever no edge shows."""
    weighted = terms.T * weight
    normal = weighted @ terms
    return np.linalg.solve(normal + pull * normal[0, 0] * np.diag(np.arange(len(normal)) > 0), weighted @ values)


def _covariance(mean: float, cosine: float, sine: float) -> Array:
    """Build the matrix of a variance that has these Fourier terms in twice the direction."""
    values, vectors = np.linalg.eigh([[mean - cosine, sine], [sine, mean + cosine]])
    return vectors * np.maximum(values, _NARROWEST**2) @ vectors.T  # type: ignore[no-any-return]


def _field_terms(place: Array) -> Array:
    """Return a tilt, as of a slide, and a bowl, as of a lens."""
    return np.stack([place[..., 0], place[..., 1], np.square(place).sum(-1)], -1)
