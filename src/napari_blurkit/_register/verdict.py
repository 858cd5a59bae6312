"""Whether a stack is out of register: tests on its pairs of slices, for each way in which a stack really moves.

A still specimen can seem to move too. Slanted structure, oblique light and an aberrated PSF all shift its image from
slice to slice, but smoothly, and at a rate that changes with the focus. So jitter, a knock, focus breathing and an
even drift count, and a slow sideways wander does not. ``benchmarks/focus_align.py`` shows how the limits fare.
"""

from enum import Enum, auto

import numpy as np

from napari_blurkit._core.typing import Array
from napari_blurkit._register.series import SHIFT, ZOOM, Drift, Links

# Lower limits catch smaller motions, and resample more stacks that are in register. Lengths are in the stack's pixels.
_LEAST_JITTER = 0.04
_LEAST_SECTIONED_JITTER = 0.08
_LEAST_LOCAL_JITTER = 0.5
"""For a stack whose good blocks do not cover the field."""
_JITTER_DEVIATIONS = 3.5
_LEAST_ROUGHNESS = 1.0
"""Von Neumann's ratio for the steps: 3 for jitter, 2 for a random walk, and under 1 for a smooth path."""
_LEAST_KNOCK = 0.3
_KNOCK_DEVIATIONS = 10
_LEAST_TRAVEL = 0.1
"""How far a drift or a zoom must carry the end slices."""
_LEAST_STEADY_DEVIATIONS = 5
_MOST_STEADY_DEVIATIONS = 10
_WELL_TEXTURED = 240
"""The standard errors that a steady motion needs are the least with this many good blocks, and the most with half."""
_STRONG_ZOOM = 0.4
"""No specimen that fills the field tapers by this much in a step, so less evidence will do."""
_STRONG_ZOOM_DEVIATIONS = 4
_FIELD_WIDE = 10
"""Fewer good blocks than this may all be on one object, which can slant or taper."""
_MOST_UNEVENNESS = 0.08
"""How much the rate of an even drift may change along the stack, as a share of it."""
_MOST_NOISY_UNEVENNESS = 0.25
_UNEVEN_DEVIATIONS = 3
"""It may change by the larger share if that is within this many standard errors."""
_LEAST_ZOOM_SHARE = 0.4
"""Of the sideways drift. A zoom about a point further out than that is a part of the drift."""
_FAST_DRIFT = 2.0
"""In a step. This is corrected even if it is uneven, since neighbouring slices could not be blended."""
_LEAST_DOUBTFUL_MOTION = 1.0
_DOUBTFUL_DEVIATIONS = 15
"""A motion that is not corrected is reported if it is that large in a step, and this many standard errors."""


class Verdict(Enum):
    """What the pairs say about a stack."""

    STILL = auto()
    DOUBTFUL = auto()
    """The image clearly moves, but the specimen may not."""
    MOVING = auto()


def classify_motion(links: Links, drift: Drift, depth: int, pixel: float, sectioned: bool) -> Verdict:
    """Decide. `pixel` is the size of the links' pixels in the stack's. If `sectioned`, no steady motion counts."""
    is_adjacent = links.span == 1
    steps = pixel * links.value[is_adjacent]
    variance = pixel**2 * links.variance[is_adjacent]
    first = links.first[is_adjacent]
    # Channels may show the same objects, so they do not add to how much of the field is covered.
    coverage = float((links.support * links.shares.max(axis=1)).max())
    if _has_jitter(steps, variance, first, _least_jitter(coverage, sectioned)):
        return Verdict.MOVING
    is_field_wide = links.support[is_adjacent] > _FIELD_WIDE
    if _has_knock(steps[is_field_wide], variance[is_field_wide]):
        return Verdict.MOVING
    if sectioned:
        return Verdict.STILL

    speed = pixel * float(np.linalg.norm(drift.mean[SHIFT]))
    zoom = pixel * float(np.linalg.norm(drift.mean[ZOOM]))
    least_step = _LEAST_TRAVEL / (depth / 2)
    # A single pair has nothing to be checked against.
    if depth > 2 and coverage >= _FIELD_WIDE:
        if _has_clear_zoom(drift, zoom, coverage) and zoom > max(least_step, _LEAST_ZOOM_SHARE * speed):
            return Verdict.MOVING
        wander = pixel * np.sqrt(drift.jitter_variance[SHIFT].sum())
        drifts = drift.deviations(SHIFT) > _needed_deviations(coverage) and speed > max(least_step, 2 * wander)
        if drifts and (speed > _FAST_DRIFT or _is_even(steps, variance, first, speed)):
            return Verdict.MOVING

    is_clear = max(drift.deviations(SHIFT), drift.deviations(ZOOM)) > _DOUBTFUL_DEVIATIONS
    is_large = np.hypot(speed, zoom) > _LEAST_DOUBTFUL_MOTION
    return Verdict.DOUBTFUL if is_clear and is_large else Verdict.STILL


def _least_jitter(coverage: float, sectioned: bool) -> float:
    if coverage < _FIELD_WIDE:
        return _LEAST_LOCAL_JITTER
    return _LEAST_SECTIONED_JITTER if sectioned else _LEAST_JITTER


def _needed_deviations(coverage: float) -> float:
    """Say how many standard errors a steady motion needs, given the number of good blocks."""
    deviations = _LEAST_STEADY_DEVIATIONS * _WELL_TEXTURED / coverage
    return float(np.clip(deviations, _LEAST_STEADY_DEVIATIONS, _MOST_STEADY_DEVIATIONS))


def _has_clear_zoom(drift: Drift, zoom: float, coverage: float) -> bool:
    is_strong = zoom > _STRONG_ZOOM and coverage > 2 * _FIELD_WIDE
    needed = _STRONG_ZOOM_DEVIATIONS if is_strong else _needed_deviations(coverage)
    return drift.deviations(ZOOM) > needed


def _successive_differences(steps: Array, variance: Array, first: Array) -> tuple[Array, Array, Array]:
    """Return which steps have a successor, how it differs from them, and the variance of that."""
    before = np.flatnonzero(np.diff(first) == 1)
    after = before + 1
    return before, steps[after] - steps[before], variance[after] + variance[before]


def _has_jitter(steps: Array, variance: Array, first: Array, least: float) -> bool:
    """Say whether the shift changes roughly from step to step, and by much more than its errors."""
    before, changes, errors = _successive_differences(steps[:, SHIFT], variance[:, SHIFT], first)
    if not len(before):
        return False
    weights = 1 / errors.sum(axis=1)
    squares = np.square(changes).sum(axis=1)
    # A median, so that a few chance matches cannot decide.
    deviations = np.sqrt(2 * _weighted_median(squares * weights, weights))
    roughness = np.average(squares - errors.sum(axis=1), weights=weights)
    both = np.concatenate([steps[before, SHIFT], steps[before + 1, SHIFT]])
    both_weights = np.tile(weights, 2)
    mean = np.average(both, axis=0, weights=both_weights)
    spread = np.average(np.square(both - mean).sum(axis=1), weights=both_weights)
    # One or two changes may be large by chance.
    effective_count = weights.sum() / weights.max()
    needed = _JITTER_DEVIATIONS * (1 + 2 / effective_count**2)
    jitter_variance = roughness / 12  # Of a slice's place, along one axis.
    return bool(deviations > needed and jitter_variance > least**2 and roughness > _LEAST_ROUGHNESS * spread)


def _weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(totals, totals[-1] / 2)])


def _has_knock(steps: Array, variance: Array) -> bool:
    """Say whether one step stands out from those on both sides of it."""
    if len(steps) < 2:
        return False
    padded_steps = np.pad(steps, [(1, 1), (0, 0)], "reflect")
    knocks = steps - np.median([padded_steps[:-2], steps, padded_steps[2:]], axis=0)
    padded_variance = np.pad(variance, [(1, 1), (0, 0)], "reflect")
    errors = variance + np.maximum(padded_variance[:-2], padded_variance[2:])
    is_large = np.linalg.norm(knocks, axis=1) > _LEAST_KNOCK
    is_clear = (np.square(knocks) / errors).sum(axis=1) > _KNOCK_DEVIATIONS**2
    return bool((is_large & is_clear).any())


def _is_even(steps: Array, variance: Array, first: Array, speed: float) -> bool:
    """Fit a parabola to the shifts along the stack, and say whether it is flat within their errors or nearly so."""
    if len(steps) < 2:
        return False
    shifts = steps[:, SHIFT]
    # Steps that are known well enough count alike, so that the whole stack is seen and jitter averages out.
    errors = np.maximum(variance[:, SHIFT].mean(axis=1), (_MOST_UNEVENNESS * speed) ** 2)
    position = (first - first.mean()) / np.ptp(first)
    degree = 2 if len(steps) > 5 else 1
    coefficients = np.polyfit(position, shifts, degree, w=errors**-0.5)
    curve = np.vander(position, degree + 1) @ coefficients
    mean = np.average(curve, axis=0, weights=1 / errors)
    squares = np.square(curve - mean).sum(axis=1)
    is_within_errors = (squares / variance[:, SHIFT].mean(axis=1)).sum() < _UNEVEN_DEVIATIONS**2
    unevenness = np.sqrt(np.average(squares, weights=1 / errors)) / speed
    allowed = _MOST_NOISY_UNEVENNESS if is_within_errors else _MOST_UNEVENNESS
    return bool(unevenness < allowed)
