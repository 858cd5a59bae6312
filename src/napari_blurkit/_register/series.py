"""The motion of a whole stack, fitted to its pairs of slices by robust least squares with an empirical Bayes prior.

Each step from a slice to the next is a steady drift plus jitter. The drift counts only as far as it stands out from
the errors that all pairs share, and the jitter's size is estimated from the pairs. So small errors do not add up, and a
step that could not be measured follows the drift. Parameters and units are those of `pairs`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from napari_blurkit._core.typing import Array
from napari_blurkit._register.pairs import similarity_matrix
from napari_blurkit._register.regression import PairMotion

SHIFT = slice(0, 2)
ZOOM = slice(2, 3)
TURN = slice(3, 4)
"""The parts of a motion's parameters."""

_LEAST_SUPPORT = 0.75
"""A pair with less than one good block has matched by chance."""
_TYPICAL_WEIGHT = 10
"""In good blocks. A pair with fewer says little about its own scatter, and takes that of the stack's other pairs."""
_RIGID_EDGES = 0.05
"""In the stack's pixels: the scatter at which a fit to edges is doubted twice as much. Less moves silhouettes less."""
_DRIFT_DEVIATIONS = 3.5
"""A drift under this many standard errors is dropped, and a larger one is shrunk ever less."""
_JUMP_DEVIATIONS = 4
"""A step this many standard errors from the drift is a knock, and is kept however still the rest is."""
_OUTLIER_DEVIATIONS = 5
"""A pair that disagrees with the others by this many standard errors counts half."""
_REFERENCE_DEVIATIONS = 10
"""The middle slice also stays the reference if its place is only this many times less sure than the best pair's."""
_LEAST_VARIANCE = 1e-8
_SCORING_ITERATIONS = 6
_REWEIGHTING_ITERATIONS = 4
"""More of either converge further, and take longer."""


class Link(NamedTuple):
    """The motion from slice `first` to the one that is `span` further on."""

    first: int
    span: int
    motion: PairMotion


@dataclass(frozen=True)
class Links:
    """The links that measured something, side by side."""

    first: Array
    span: Array
    value: Array
    """(N, 4), less the shift that a sloping surface causes as it comes into focus."""
    covariance: Array
    shared_errors: Array
    """(N, sources, 4): errors that are alike in all links, and so do not average out."""
    support: Array
    shares: Array

    @classmethod
    def of(cls, links: Sequence[Link], pixel: float) -> "Links | None":
        """Gather the links, or return None if none measured anything. `pixel` is the size of theirs in the stack's."""
        links = [link for link in links if link.motion.support >= _LEAST_SUPPORT]
        if not links:
            return None
        motions = [link.motion for link in links]
        # The slope adds between none and twice itself, so take off once, and be unsure by as much.
        slopes = np.array([motion.blur_slope for motion in motions])
        misfits = _misfits(motions, pixel)[:, np.newaxis, np.newaxis]
        covariance = np.array([motion.covariance for motion in motions]) + misfits**2 * np.eye(4)
        systematic = np.array([motion.systematic_errors for motion in motions])
        return cls(
            first=np.array([link.first for link in links]),
            span=np.array([link.span for link in links]),
            value=np.array([motion.parameters for motion in motions]) - slopes,
            covariance=covariance + slopes[:, :, np.newaxis] * slopes[:, np.newaxis],
            shared_errors=np.concatenate([systematic, slopes[:, np.newaxis] / 2], axis=1),
            support=np.array([motion.support for motion in motions]),
            shares=np.array([motion.shares for motion in motions]),
        )

    @property
    def last(self) -> Array:
        """The number of the last step that each link spans."""
        last: Array = self.first + self.span - 1
        return last

    @property
    def variance(self) -> Array:
        """(N, 4): of each parameter."""
        return np.diagonal(self.covariance, axis1=1, axis2=2)


def _misfits(motions: Sequence[PairMotion], pixel: float) -> Array:
    """Guess the error of each motion that all its blocks share, from how far they disagree.

    Where silhouettes disagree by much, the light moves them, and it moves them mostly one way.
    """
    support = np.array([motion.support for motion in motions])
    squares = np.square([motion.scatter for motion in motions])
    pooled_squares = (support * squares + _TYPICAL_WEIGHT * np.median(squares)) / (support + _TYPICAL_WEIGHT)
    scatter = np.sqrt(pooled_squares)
    edge_shares = np.array([motion.edge_share for motion in motions])
    misfits: Array = scatter * (1 + edge_shares * scatter * pixel / _RIGID_EDGES)
    return misfits


@dataclass(frozen=True)
class Drift:
    """What the steps of a stack have in common."""

    mean: Array
    error: Array
    """The standard error that the mean would have with no jitter."""
    total_error: Array
    jitter_variance: Array

    @classmethod
    def of(cls, links: Links) -> "Drift":
        """Fit a random-effects model, by Fisher scoring of the restricted likelihood."""
        span = links.span[:, np.newaxis]
        jitter = np.var(links.value / span, axis=0)
        for _ in range(_SCORING_ITERATIONS):
            precision = np.linalg.inv(links.covariance + span[:, :, np.newaxis] * np.diag(jitter))
            covariance = np.linalg.inv(np.einsum("n,nij->ij", links.span**2, precision))
            gains = covariance @ precision * span[:, :, np.newaxis]
            mean = np.einsum("nij,nj->i", gains, links.value)
            squared_residuals = np.square(links.value - span * mean)
            excess = (squared_residuals + span**2 * np.diag(covariance) - links.variance) / span
            weights = (links.variance / span + jitter) ** -2.0
            for part in (SHIFT, ZOOM, TURN):
                jitter[part] = max(np.average(excess[:, part], weights=weights[:, part]), 0)
        independent = np.einsum("nij,njk,nik->i", gains, links.covariance, gains)
        shared = np.square(np.einsum("nij,nsj->si", gains, links.shared_errors)).sum(axis=0)
        return cls(
            mean=mean,
            error=np.sqrt(independent + shared),
            total_error=np.sqrt(np.diag(covariance) + shared),
            jitter_variance=jitter,
        )

    def deviations(self, part: slice) -> float:
        """Say by how many standard errors a part of the drift differs from none."""
        return float(np.linalg.norm(self.mean[part] / self.error[part]))

    def shift_only(self) -> "Drift":
        """Drop the zoom and the turn."""
        kept = np.array([1, 1, 0, 0])
        return replace(self, mean=kept * self.mean, jitter_variance=kept * self.jitter_variance)

    def shrunk_mean(self) -> Array:
        """Return the drift by the non-negative garrote, which zeroes what is doubtful and hardly touches the rest."""
        drift = self.mean.copy()
        for part in (SHIFT, ZOOM, TURN):
            deviations = np.linalg.norm(self.mean[part] / self.total_error[part])
            drift[part] *= 1 - (_DRIFT_DEVIATIONS / np.maximum(deviations, _DRIFT_DEVIATIONS)) ** 4
        return drift


def fit_steps(links: Links, drift: Drift, depth: int, radius: float) -> tuple[Array, Array]:
    """Return the (depth - 1, 4) steps from each slice to the next, and roughly the variance of each."""
    prior_mean = drift.shrunk_mean()
    prior_variance = _prior_variance(links, drift, prior_mean, depth)
    is_long = links.span == 2
    precision = np.linalg.inv(links.covariance)
    robust_precision = precision
    value = links.value
    for _ in range(_REWEIGHTING_ITERATIONS):
        steps = _solve_steps(links, value, robust_precision, prior_mean, prior_variance)
        first_step = steps[links.first]
        second_step = steps[links.last] * is_long[:, np.newaxis]  # 0 for a link that spans only one.
        value = links.value - _commutator(first_step, second_step, radius) / 2
        residuals = value - first_step - second_step
        squared_deviations = np.einsum("ni,nij,nj->n", residuals, precision, residuals)
        inflation = 1 + squared_deviations / _OUTLIER_DEVIATIONS**2
        robust_precision = precision / inflation[:, np.newaxis, np.newaxis]

    variance = prior_variance + drift.error**2
    np.minimum.at(variance, links.first, links.variance)
    np.minimum.at(variance, links.last, links.variance)
    return steps, variance


def _prior_variance(links: Links, drift: Drift, prior_mean: Array, depth: int) -> Array:
    """Say how far each step may stray from the drift: by the jitter, or by more where a link shows a knock."""
    # Where there is jitter, a drift that was dropped is a part of it.
    dropped = np.square(drift.mean - prior_mean)
    jitter = drift.jitter_variance + np.minimum(dropped, drift.jitter_variance)
    variance = np.tile(jitter + _LEAST_VARIANCE, (depth - 1, 1))
    residuals = links.value - links.span[:, np.newaxis] * prior_mean
    knocks = np.square(residuals) - _JUMP_DEVIATIONS**2 * links.variance
    np.maximum.at(variance, links.first, knocks)
    np.maximum.at(variance, links.last, knocks)
    return variance


def _solve_steps(links: Links, value: Array, precision: Array, prior_mean: Array, prior_variance: Array) -> Array:
    """Solve the normal equations, in which each link measures the sum of the steps that it spans."""
    diagonal = np.eye(4) / prior_variance[:, np.newaxis]
    subdiagonal = np.zeros_like(diagonal)
    right_hand_side = prior_mean / prior_variance
    weighted_value = np.einsum("nij,nj->ni", precision, value)
    np.add.at(diagonal, links.first, precision)
    np.add.at(right_hand_side, links.first, weighted_value)

    is_long = links.span == 2
    np.add.at(diagonal, links.last[is_long], precision[is_long])
    np.add.at(right_hand_side, links.last[is_long], weighted_value[is_long])
    np.add.at(subdiagonal, links.first[is_long], precision[is_long])
    return _solve_block_tridiagonal(diagonal, subdiagonal, right_hand_side)


def _commutator(first: Array, second: Array, radius: float) -> Array:
    """Return twice what two motions, one after the other, add to the sum of their parameters."""
    first_shift, first_rate = np.ascontiguousarray(first).view(complex).T
    second_shift, second_rate = np.ascontiguousarray(second).view(complex).T
    shift = (second_rate * first_shift - first_rate * second_shift) / radius
    return np.column_stack([shift.real, shift.imag, np.zeros((len(shift), 2))])


def _solve_block_tridiagonal(diagonal: Array, subdiagonal: Array, right_hand_side: Array) -> Array:
    """Solve a symmetric system of 4 x 4 blocks, where ``subdiagonal[n]`` lies below ``diagonal[n]``.

    This is the block Thomas algorithm. SciPy's banded solver would take longer to import than the whole fit takes.
    """
    pivots = diagonal.astype(float)
    solution = right_hand_side.reshape(-1, 4).astype(float)
    for n in range(1, len(pivots)):
        factor = np.linalg.solve(pivots[n - 1], subdiagonal[n - 1].T).T
        pivots[n] -= factor @ subdiagonal[n - 1].T
        solution[n] -= factor @ solution[n - 1]
    for n in reversed(range(len(pivots))):
        if n + 1 < len(pivots):
            solution[n] -= subdiagonal[n].T @ solution[n + 1]
        solution[n] = np.linalg.solve(pivots[n], solution[n])
    return solution


def reference_slice(links: Links, variance: Array, tolerance: float) -> int:
    """Choose the middle slice or, if its place is not known to within `tolerance`, the nearest well-measured one.

    Otherwise a blurred middle would move all that is sharp by a guess.
    """
    middle = (len(variance) + 1) // 2
    good = np.flatnonzero(links.support >= links.support.max() / 2)
    distance_from_middle = np.abs(links.first + links.span / 2 - middle)
    best = good[distance_from_middle[good].argmin()]
    sharpest = int(np.clip(middle, links.first[best], links.first[best] + links.span[best]))
    between = slice(min(middle, sharpest), max(middle, sharpest))
    allowed = max(tolerance**2, _REFERENCE_DEVIATIONS**2 * links.variance[best].sum())
    return middle if variance[between].sum() <= allowed else sharpest


def accumulate_steps(steps: Array, reference: int, shape: Sequence[int]) -> Array:
    """Return, for each slice, the 3 x 3 matrix from (row, column) in the reference slice to the same spot in it."""
    motions = np.tile(np.eye(3), (len(steps) + 1, 1, 1))
    for z in range(reference, len(steps)):
        motions[z + 1] = similarity_matrix(steps[z], shape) @ motions[z]
    for z in reversed(range(reference)):
        motions[z] = similarity_matrix(-steps[z], shape) @ motions[z + 1]
    return motions
