"""A camera's response to light, from one scene at several exposures (the book's section 9.2), and a tone map."""

from dataclasses import dataclass
from itertools import pairwise

import cv2
import numpy as np
from scipy import stats

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array, Floats

_KNOTS, _BINS, _SAMPLES = 64, 48, 12
_SMOOTHING = 3.0
_LINEAR_ENOUGH = 0.06
CLIPPED = 0.92
"""Of the way from the darkest value to the brightest. Above it, light may have been lost, even before flat-fielding."""


@dataclass(frozen=True, eq=False)
class Response:
    """The light that each value stands for, scaled so that the brightest value stays as it is."""

    values: Array
    light: Array
    times: Array

    @classmethod
    def of(cls, greys: Array, times: Array | None, kind: str, low: float, high: float) -> "Response":
        """Fit to (frame, Y, X), from the shortest exposure up, for values from `low` to `high`."""
        values = np.linspace(low, high, _KNOTS)
        samples = _flat_spots(greys, values)
        slopes, black = _lines(samples, values)
        is_linear = times is None or np.abs(np.log(slopes * times[:-1] / times[1:])).max() < _LINEAR_ENOUGH
        if times is None and kind == "estimate":
            raise InputError('response="estimate" needs the times.')
        if kind == "linear" or (kind == "auto" and is_linear):
            return cls(values, values - black, np.cumprod([1, *slopes]) if times is None else times)
        return cls(values, _curve(samples, values, times), times)  # type: ignore[arg-type]

    def linear(self, pixels: Array) -> Floats:
        """Undo the response."""
        beyond = (pixels - pixels.clip(*self.values[[0, -1]])) * np.ptp(self.light) / np.ptp(self.values)
        return (np.interp(pixels, self.values, self.light) + beyond).astype(np.float32)  # type: ignore[no-any-return]


def tone_mapped(light: Array, shares: Array, black: float, white: float) -> Floats:
    """Fit (Y, X, samples) between `black` and `white`, by Reinhard's L / (1 + L) and a screen's gamma."""
    grey = np.maximum(light @ shares, 0)
    floor = 1e-3 * np.nanmean(grey) + 1e-30
    scale = 0.18 / np.exp(np.nanmean(np.log(grey + floor)))
    shown = np.clip(scale * light / (1 + scale * grey)[..., np.newaxis], 0, 1) ** (1 / 2.2)
    return (black + (white - black) * shown).astype(np.float32)  # type: ignore[no-any-return]


def _flat_spots(greys: Array, values: Array) -> Array:
    """Return (frame, spot) at the flattest spots of each brightness, which neither blur nor a shift changes."""
    means = np.array(
        [cv2.blur(np.nan_to_num(one, nan=values[0]).clip(*values[[0, -1]]), (5, 5)) for one in greys], np.float32
    )
    span = np.ptp(means, (1, 2), keepdims=True)
    rough = np.array([cv2.blur(np.hypot(*np.gradient(one)), (15, 15)) for one in means / span]).sum(0)[::2, ::2].ravel()
    for mean, grey in zip(means, greys, strict=True):
        mean[cv2.dilate(np.nan_to_num(grey), np.ones((5, 5))) > values[0] + CLIPPED * np.ptp(values)] = values[-1]
    means, chosen = means[:, ::2, ::2].reshape(len(greys), -1), []
    for line in means:
        bins = np.minimum((line - line.min()) / (np.ptp(line) or 1) * _BINS, _BINS - 1).astype(int)
        for members in (np.flatnonzero(bins == n) for n in range(_BINS)):
            flattest = members[rough[members].argsort()[: max(_SAMPLES, len(members) // 10)]]
            chosen += [*flattest[:: max(1, len(flattest) // _SAMPLES)]]
    return means[:, chosen].astype(float)


def _lines(samples: Array, values: Array) -> tuple[Array, float]:
    """Fit a line from each exposure to the next. They all meet at the value of no light."""
    slopes, blacks = [], []
    for n, pair in enumerate(pairwise(samples)):
        good = np.max(pair, 0) < values[0] + CLIPPED * np.ptp(values)
        if good.sum() < 8 or not np.ptp(pair[0][good]):
            raise InputError(f"Exposures {n} and {n + 1}, from the darkest, share too little that is not saturated.")
        slope, offset = stats.siegelslopes(pair[1][good][::2], pair[0][good][::2])
        slopes.append(max(slope, 1e-3))
        blacks += [offset / (1 - slope)] if slope > 1.2 else []
    return np.array(slopes), min(float(np.median(blacks or [0])), float(samples.min()))


def _curve(samples: Array, values: Array, times: Array) -> Array:
    """Solve Debevec and Malik's equations, for differences between frames. What is kept smooth is the local gamma."""
    at = (samples - values[0]) / np.ptp(values) * (_KNOTS - 1)
    tents = np.maximum(1 - np.abs(at[..., np.newaxis] - np.arange(_KNOTS)), 0)
    trust = np.minimum(at - 1, CLIPPED * _KNOTS - at).clip(0, _KNOTS / 6) / (_KNOTS / 6)
    weights = np.minimum(trust[1:], trust[:-1]).reshape(-1)
    rows, wanted = np.diff(tents, axis=0).reshape(-1, _KNOTS), np.repeat(np.diff(np.log(times)), samples.shape[1])
    levels = np.log(np.maximum(np.arange(_KNOTS) + max(values[0], 0) / np.ptp(values) * (_KNOTS - 1), 0.2))
    bends = np.diff(np.diff(np.eye(_KNOTS), axis=0) / np.diff(levels)[:, np.newaxis], axis=0)
    firm = weights
    for _ in range(4):
        system = np.vstack([rows * firm[:, np.newaxis], _SMOOTHING * bends, np.eye(_KNOTS)[-1:]])
        logs = np.linalg.lstsq(system, np.append(wanted * firm, np.zeros(_KNOTS - 1)))[0]
        firm = weights / np.sqrt(1 + np.square((rows @ logs - wanted) / 0.05))
    return np.maximum.accumulate(np.exp(logs)) * values[-1]  # type: ignore[no-any-return]
