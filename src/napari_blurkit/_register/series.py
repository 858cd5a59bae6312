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
from napari_blurkit._register.pairs import PairMotion, matrix_of

SHIFT, ZOOM, TURN = slice(0, 2), slice(2, 3), slice(3, 4)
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
_SCORING_STEPS, _ITERATIONS = 6, 4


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
    def variance(self) -> Array:
        """(N, 4): of each parameter."""
        return np.diagonal(self.covariance, axis1=1, axis2=2)


def _misfits(motions: Sequence[PairMotion], pixel: float) -> Array:
    """Guess the error of each motion that all its blocks share, from how far they disagree.

    Where silhouettes disagree by much, the light moves them, and it moves them mostly one way.
    """
    support = np.array([motion.support for motion in motions])
    squares = np.square([motion.scatter for motion in motions])
    scatter = np.sqrt((support * squares + _TYPICAL_WEIGHT * np.median(squares)) / (support + _TYPICAL_WEIGHT))
    edge_shares = np.array([motion.edge_share for motion in motions])
    return scatter * (1 + edge_shares * scatter * pixel / _RIGID_EDGES)  # type: ignore[no-any-return]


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
        for _ in range(_SCORING_STEPS):
            precision = np.linalg.inv(links.covariance + span[:, :, np.newaxis] * np.diag(jitter))
            covariance = np.linalg.inv(np.einsum("n,nij->ij", links.span**2, precision))
            gains = covariance @ precision * span[:, :, np.newaxis]
            mean = np.einsum("nij,nj->i", gains, links.value)
            excess = (np.square(links.value - span * mean) + span**2 * np.diag(covariance) - links.variance) / span
            weights = (links.variance / span + jitter) ** -2.0
            for part in (SHIFT, ZOOM, TURN):
                jitter[part] = max(np.average(excess[:, part], weights=weights[:, part]), 0)
        independent = np.einsum("nij,njk,nik->i", gains, links.covariance, gains)
        shared = np.square(np.einsum("nij,nsj->si", gains, links.shared_errors)).sum(axis=0)
        return cls(mean, np.sqrt(independent + shared), np.sqrt(np.diag(covariance) + shared), jitter)

    def deviations(self, part: slice) -> float:
        """Say by how many standard errors a part of the drift differs from none."""
        return float(np.linalg.norm(self.mean[part] / self.error[part]))

    def shift_only(self) -> "Drift":
        """Drop the zoom and the turn."""
        kept = np.array([1, 1, 0, 0])
        return replace(self, mean=kept * self.mean, jitter_variance=kept * self.jitter_variance)

    def shrunk(self) -> Array:
        """Return the drift by the non-negative garrote, which zeroes what is doubtful and hardly touches the rest."""
        drift = self.mean.copy()
        for part in (SHIFT, ZOOM, TURN):
            deviations = np.linalg.norm(self.mean[part] / self.total_error[part])
            drift[part] *= 1 - (_DRIFT_DEVIATIONS / np.maximum(deviations, _DRIFT_DEVIATIONS)) ** 4
        return drift


def fit_steps(links: Links, drift: Drift, depth: int, radius: float) -> tuple[Array, Array]:
    """Return the (depth - 1, 4) steps from each slice to the next, and roughly the variance of each."""
    steady = drift.shrunk()
    # Where there is jitter, a drift that was dropped is a part of it.
    jitter = drift.jitter_variance + np.minimum(np.square(drift.mean - steady), drift.jitter_variance)
    prior_variance = np.tile(jitter + _LEAST_VARIANCE, (depth - 1, 1))
    last = links.first + links.span - 1
    knocks = np.square(links.value - links.span[:, np.newaxis] * steady) - _JUMP_DEVIATIONS**2 * links.variance
    for step in (links.first, last):
        np.maximum.at(prior_variance, step, knocks)

    is_long = links.span == 2
    precision = np.linalg.inv(links.covariance)
    weighted = precision
    value = links.value
    for _ in range(_ITERATIONS):
        diagonal = np.eye(4) / prior_variance[:, np.newaxis]
        beside = np.zeros_like(diagonal)
        right_hand_side = steady / prior_variance
        pulls = np.einsum("nij,nj->ni", weighted, value)
        for step, chosen in ((links.first, slice(None)), (last[is_long], is_long)):
            np.add.at(diagonal, step, weighted[chosen])
            np.add.at(right_hand_side, step, pulls[chosen])
        np.add.at(beside, links.first[is_long], weighted[is_long])
        steps = _solve_block_tridiagonal(diagonal, beside, right_hand_side)

        second = steps[last] * is_long[:, np.newaxis]
        value = links.value - _commutator(steps[links.first], second, radius) / 2
        residuals = value - steps[links.first] - second
        misfit = np.einsum("ni,nij,nj->n", residuals, precision, residuals)
        weighted = precision / (1 + misfit / _OUTLIER_DEVIATIONS**2)[:, np.newaxis, np.newaxis]

    variance = prior_variance + drift.error**2
    for step in (links.first, last):
        np.minimum.at(variance, step, links.variance)
    return steps, variance


def _commutator(first: Array, second: Array, radius: float) -> Array:
    """Return twice what two motions, one after the other, add to the sum of their parameters."""
    (shift_1, rate_1), (shift_2, rate_2) = (np.ascontiguousarray(step).view(complex).T for step in (first, second))
    shift = (rate_2 * shift_1 - rate_1 * shift_2) / radius
    return np.column_stack([shift.real, shift.imag, np.zeros((len(shift), 2))])


def _solve_block_tridiagonal(diagonal: Array, beside: Array, right_hand_side: Array) -> Array:
    """Solve a symmetric system of 4 x 4 blocks, where ``beside[n]`` lies below ``diagonal[n]``.

    This is the block Thomas algorithm. SciPy's banded solver would take longer to import than the whole fit takes.
    """
    pivots = diagonal.astype(float)
    solution = right_hand_side.reshape(-1, 4).astype(float)
    for n in range(1, len(pivots)):
        factor = np.linalg.solve(pivots[n - 1], beside[n - 1].T).T
        pivots[n] -= factor @ beside[n - 1].T
        solution[n] -= factor @ solution[n - 1]
    for n in reversed(range(len(pivots))):
        if n + 1 < len(pivots):
            solution[n] -= beside[n].T @ solution[n + 1]
        solution[n] = np.linalg.solve(pivots[n], solution[n])
    return solution


def reference_slice(links: Links, variance: Array, tolerance: float) -> int:
    """Choose the middle slice or, if its place is not known to within `tolerance`, the nearest well-measured one.

    Otherwise a blurred middle would move all that is sharp by a guess.
    """
    middle = (len(variance) + 1) // 2
    good = np.flatnonzero(links.support >= links.support.max() / 2)
    best = good[np.abs(links.first + links.span / 2 - middle)[good].argmin()]
    sharpest = int(np.clip(middle, links.first[best], links.first[best] + links.span[best]))
    between = slice(min(middle, sharpest), max(middle, sharpest))
    allowed = max(tolerance**2, _REFERENCE_DEVIATIONS**2 * links.variance[best].sum())
    return middle if variance[between].sum() <= allowed else sharpest


def accumulate_steps(steps: Array, reference: int, shape: Sequence[int]) -> Array:
    """Return, for each slice, the 3 x 3 matrix from (row, column) in the reference slice to the same spot in it."""
    motions = np.tile(np.eye(3), (len(steps) + 1, 1, 1))
    for z in range(reference, len(steps)):
        motions[z + 1] = matrix_of(steps[z], shape) @ motions[z]
    for z in reversed(range(reference)):
        motions[z] = matrix_of(-steps[z], shape) @ motions[z + 1]
    return motions
