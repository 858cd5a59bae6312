"""The course whose coded blur matches the ripples of an image's spectrum."""

from functools import partial

import numpy as np
from scipy import fft
from scipy.stats import qmc

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import shutter_times
from napari_blurkit.coded.codes import power_of, taps_of
from napari_blurkit.motion.cepstrum import SHORTEST, Cepstrum, best_line

_LONGEST, _LONGEST_UNEVEN = 170, 100
_RANGES: dict[str, dict[str, tuple[float, float]]] = {
    "accelerating": {"final_speed": (0, 2)},
    "harmonic": {"cycles": (0.1, 1), "phase": (0, 180)},
}
_FIRST, _LATER, _KEPT, _ROUNDS = 1 << 14, 2048, 64, 7
_FINE = 4
_SHALLOWEST, _CLEAR = 0.55, 9
"""A code's ripples are of many sizes, so a sharp scene matches some by chance better than a plain streak's."""


def found_in(
    unit: Floats, chops: Array, motion: str, angle: float | None
) -> tuple[float, float, dict[str, float], Array]:
    """Return the length, which is 0 for none, the angle, the course's other numbers, and the taps along the line."""
    longest = min(0.35 * max(unit.shape), _LONGEST if motion == "constant" else _LONGEST_UNEVEN)
    if motion == "constant":
        lengths = np.arange(SHORTEST, longest, 0.1)
        match = best_line(unit, lengths, partial(power_of, chops), angle, _SHALLOWEST)
        length = float(lengths[match.index])
        return length * (match.score > _CLEAR), match.angle if angle is None else angle, {}, taps_of(chops, length)

    # There are too many courses for a grid, so the best of a sample are varied, less and less.
    cepstrum, rng = Cepstrum(unit, longest, _SHALLOWEST), np.random.default_rng(0)
    low, high = np.transpose([(2 * SHORTEST, longest), *_RANGES[motion].values()])
    courses = qmc.scale(qmc.Sobol(len(low), seed=0).random(_FIRST), low, high)
    for n in range(_ROUNDS):
        checkpoint(n / _ROUNDS)
        parts = np.array_split(courses, -(-len(courses) // _LATER))
        scores = np.concatenate(
            [cepstrum.scores(_powers(part, chops, cepstrum.frequencies), angle).max(1) for part in parts]
        )
        best = courses[np.argsort(-scores)[:_KEPT]]
        varied = best[rng.integers(_KEPT, size=_LATER - _KEPT)] + 0.04 * 0.6**n * (high - low) * rng.standard_normal(
            (_LATER - _KEPT, len(low))
        )
        courses = np.concatenate([best, varied.clip(low, high)])
    match = cepstrum.best(_powers(best[:1], chops, cepstrum.frequencies), angle)
    course = {name: round(float(value), 3) for name, value in zip(_RANGES[motion], best[0, 1:], strict=True)}
    taps = _histograms(best[:1], chops, 1, int(best[0, 0]) + 2)[0]
    return float(best[0, 0]) * (match.score > _CLEAR), match.angle if angle is None else angle, course, taps


def _places(courses: Array, times: Array) -> Array:
    """Return where each course is at `times` from 0 to 1, between 0 and its length."""
    if courses.shape[1] == 2:
        places = times + (courses[:, 1:] - 1) * (times**2 - times)
    else:
        places = np.sin(2 * np.pi * courses[:, 1:2] * times + np.radians(courses[:, 2:]))
    return (places - places.min(1, keepdims=True)) * courses[:, :1] / np.ptp(places, axis=1, keepdims=True)  # type: ignore[no-any-return]


def _histograms(courses: Array, chops: Array, fine: int, side: int) -> Array:
    """Return how long each course is lit in each of `side` bins, of which a pixel has `fine`."""
    each = -(-512 // len(chops))
    places = fine * _places(courses, shutter_times(each * len(chops)) + 0.5)[:, np.repeat(chops > 0, each)]
    bins, parts = places.astype(int) + side * np.arange(len(courses))[:, np.newaxis], places % 1
    counts = sum(
        np.bincount((bins + k).ravel(), share.ravel(), side * len(courses))
        for k, share in enumerate((1 - parts, parts))
    )
    return np.reshape(counts, (-1, side)) / places.shape[1]  # type: ignore[no-any-return]


def _powers(courses: Array, chops: Array, frequencies: Array) -> Array:
    checkpoint()
    side = round(_FINE / frequencies[1])
    taps = _histograms(courses, chops, _FINE, _FINE * (_LONGEST_UNEVEN + 1)).astype(np.float32)
    return np.square(np.abs(fft.rfft(taps, side)[:, : len(frequencies)]))  # type: ignore[no-any-return]
