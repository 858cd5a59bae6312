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
_LEAST_JITTER, _LEAST_SECTIONED_JITTER, _LEAST_LOCAL_JITTER = 0.04, 0.08, 0.5
_JITTER_DEVIATIONS = 3.5
_LEAST_ROUGHNESS = 1.0
"""Von Neumann's ratio for the steps: 3 for jitter, 2 for a random walk, and under 1 for a smooth path."""
_LEAST_KNOCK, _KNOCK_DEVIATIONS = 0.3, 10
_LEAST_TRAVEL = 0.1
"""How far a drift or a zoom must carry the end slices."""
_STEADY_DEVIATIONS, _WELL_TEXTURED = (5, 10), 240
"""The standard errors that a steady motion needs: the fewer with this many good blocks, and the more with half."""
_STRONG_ZOOM, _STRONG_ZOOM_DEVIATIONS = 0.4, 4
"""No specimen that fills the field tapers by this much in a step, so less evidence will do."""
_FIELD_WIDE = 10
"""Fewer good blocks than this may all be on one object, which can slant or taper."""
_MOST_UNEVENNESS, _MOST_NOISY_UNEVENNESS, _UNEVEN_DEVIATIONS = 0.08, 0.25, 3
"""How much the rate of an even drift may change along the stack, as a share of it, and how much within its errors."""
_LEAST_ZOOM_SHARE = 0.4
"""Of the sideways drift. A zoom about a point further out than that is a part of the drift."""
_FAST_DRIFT = 2.0
"""In a step. This is corrected even if it is uneven, since neighbouring slices could not be blended."""
_WORTH_TELLING, _TELLING_DEVIATIONS = 1.0, 15


class Verdict(Enum):
    """What the pairs say about a stack."""

    STILL = auto()
    DOUBTFUL = auto()
    """The image clearly moves, but the specimen may not."""
    MOVING = auto()


def classify_motion(links: Links, drift: Drift, depth: int, pixel: float, sectioned: bool) -> Verdict:
    """Decide. `pixel` is the size of the links' pixels in the stack's. If `sectioned`, no steady motion counts."""
    near = links.span == 1
    steps = pixel * links.value[near]
    variance = pixel**2 * links.variance[near]
    first, support = links.first[near], links.support[near]
    # Channels may show the same objects, so they do not add to how much of the field is covered.
    coverage = float((links.support * links.shares.max(axis=1)).max())
    least_jitter = _LEAST_SECTIONED_JITTER if sectioned else _LEAST_JITTER
    if coverage < _FIELD_WIDE:
        least_jitter = _LEAST_LOCAL_JITTER
    sound = support > _FIELD_WIDE
    if _jitters(steps, variance, first, least_jitter) or _is_knocked(steps[sound], variance[sound]):
        return Verdict.MOVING
    if sectioned:
        return Verdict.STILL

    speed = pixel * float(np.linalg.norm(drift.mean[SHIFT]))
    zoom = pixel * float(np.linalg.norm(drift.mean[ZOOM]))
    least = _LEAST_TRAVEL / (depth / 2)
    fewer, more = _STEADY_DEVIATIONS
    needed = np.clip(fewer * _WELL_TEXTURED / coverage, fewer, more)
    is_strong = zoom > _STRONG_ZOOM and coverage > 2 * _FIELD_WIDE
    is_zoom_clear = drift.deviations(ZOOM) > (_STRONG_ZOOM_DEVIATIONS if is_strong else needed)
    breathes = is_zoom_clear and zoom > max(least, _LEAST_ZOOM_SHARE * speed)
    wander = pixel * np.sqrt(drift.jitter_variance[SHIFT].sum())
    drifts = drift.deviations(SHIFT) > needed and speed > max(least, 2 * wander)
    # A single pair has nothing to be checked against.
    is_checked = depth > 2 and coverage >= _FIELD_WIDE
    if is_checked and (breathes or (drifts and (speed > _FAST_DRIFT or _is_even(steps, variance, first, speed)))):
        return Verdict.MOVING
    is_clear = max(drift.deviations(SHIFT), drift.deviations(ZOOM)) > _TELLING_DEVIATIONS
    return Verdict.DOUBTFUL if is_clear and np.hypot(speed, zoom) > _WORTH_TELLING else Verdict.STILL


def _successive_differences(steps: Array, variance: Array, first: Array) -> tuple[Array, Array, Array]:
    """Return which steps have a successor, how it differs from them, and the variance of that."""
    before = np.flatnonzero(np.diff(first) == 1)
    return before, steps[before + 1] - steps[before], variance[before + 1] + variance[before]


def _jitters(steps: Array, variance: Array, first: Array, least: float) -> bool:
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
    mean = np.average(both, axis=0, weights=np.tile(weights, 2))
    spread = np.average(np.square(both - mean).sum(axis=1), weights=np.tile(weights, 2))
    # One or two changes may be large by chance.
    needed = _JITTER_DEVIATIONS * (1 + 2 / (weights.sum() / weights.max()) ** 2)
    jitter_variance = roughness / 12  # Of a slice's place, along one axis.
    return bool(deviations > needed and jitter_variance > least**2 and roughness > _LEAST_ROUGHNESS * spread)


def _weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(totals, totals[-1] / 2)])


def _is_knocked(steps: Array, variance: Array) -> bool:
    """Say whether one step stands out from those on both sides of it."""
    if len(steps) < 2:
        return False
    padded = np.pad(steps, [(1, 1), (0, 0)], "reflect")
    knocks = steps - np.median([padded[:-2], steps, padded[2:]], axis=0)
    padded = np.pad(variance, [(1, 1), (0, 0)], "reflect")
    errors = variance + np.maximum(padded[:-2], padded[2:])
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
    curve = np.vander(position, degree + 1) @ np.polyfit(position, shifts, degree, w=errors**-0.5)
    squares = np.square(curve - np.average(curve, axis=0, weights=1 / errors)).sum(axis=1)
    is_within_errors = (squares / variance[:, SHIFT].mean(axis=1)).sum() < _UNEVEN_DEVIATIONS**2
    unevenness = np.sqrt(np.average(squares, weights=1 / errors)) / speed
    return bool(unevenness < (_MOST_NOISY_UNEVENNESS if is_within_errors else _MOST_UNEVENNESS))
