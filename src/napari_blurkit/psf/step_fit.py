"""Fitting one blurred step to the pixels around a seed. They are used where they lie, so nothing is interpolated."""

import math

import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.jit import jit

REACH = 4.0
"""How far to each side of an edge must be even, in sigmas."""

_ROUNDS, _STEPS = 5, 2
_ROW, _COLUMN, _ANGLE, _SIGMA, _BEND, _LOW, _RISE, _LOW_TILT, _RISE_TILT = range(9)


@jit
def fit_step(grey: Floats, seed: Array, half_length: float, samples: int) -> tuple[Array, Array, Array, Array]:
    """Fit ``low + rise * Phi(distance / sigma)`` to an edge that may bend, and whose levels may drift along it.

    About `samples` pixels are used. Returns (row, column, angle, sigma, rise, half length), which has a sigma of 0 if
    there is no edge, and for each pixel its distance in sigmas, its share of the rise, and its value.
    """
    p = np.zeros(9)
    p[:4] = seed
    for attempt in range(_ROUNDS):
        length = max(half_length, 6.0, 2 * p[_SIGMA])
        across, along, values = _gather(grey, p, max(REACH * p[_SIGMA], 3.0), length, samples)
        if len(values) < 20 or across.min() > -1.5 * p[_SIGMA] or across.max() < 1.5 * p[_SIGMA]:
            break
        if attempt == 0:
            p[_LOW] = values[across < -p[_SIGMA]].mean()
            p[_RISE] = values[across > p[_SIGMA]].mean() - p[_LOW]
        before, offset, turn = p[_SIGMA], 0.0, 0.0
        for _ in range(_STEPS):
            step = _newton(across - offset - turn * along, along / length, values, p)
            offset, turn = offset + step[0], turn + step[1] / length
            p[_SIGMA] *= math.exp(step[2])
            p[_BEND:] += step[3:]
        if not (p[_RISE] > 0 and 0.2 < p[_SIGMA] < 4 * before and abs(offset) < 3 * before + 1 and abs(turn) < 0.5):
            break
        p[_ROW] += offset * math.sin(p[_ANGLE])
        p[_COLUMN] += offset * math.cos(p[_ANGLE])
        p[_ANGLE] -= math.atan(turn)
        if attempt and abs(p[_SIGMA] / before - 1) < 0.05:
            t = along / length
            z = (across - offset - turn * along - p[_BEND] * t * t) / math.hypot(1, turn) / p[_SIGMA]
            share = (values - p[_LOW] - p[_LOW_TILT] * t) / np.maximum(p[_RISE] + p[_RISE_TILT] * t, 0.1 * p[_RISE])
            # A tight bend or a fading contrast means a corner, whose arms would be taken for a wider edge.
            if abs(p[_BEND]) < 0.25 * length and abs(p[_RISE_TILT]) < 0.3 * p[_RISE]:
                return np.array([p[_ROW], p[_COLUMN], p[_ANGLE], p[_SIGMA], p[_RISE], length]), z, share, values
            break
    return np.zeros(6), np.empty(0), np.empty(0), np.empty(0)


@jit
def _gather(grey: Floats, p: Array, reach: float, length: float, samples: int) -> tuple[Array, Array, Array]:
    """Collect the known pixels of a turned rectangle, or an even scatter of them if there are many."""
    sin, cos = math.sin(p[_ANGLE]), math.cos(p[_ANGLE])
    high, wide = abs(sin) * reach + abs(cos) * length, abs(cos) * reach + abs(sin) * length
    stride = max(1, int(4 * reach * length / samples))
    found = np.empty((3, int((2 * high + 2) * ((2 * wide + 2) / stride + 1))))
    count = 0
    for y in range(max(0, int(p[_ROW] - high)), min(grey.shape[0], int(p[_ROW] + high) + 2)):
        first = max(0, int(p[_COLUMN] - wide)) + int(y * 0.618034 % 1 * stride)
        for x in range(first, min(grey.shape[1], int(p[_COLUMN] + wide) + 2), stride):
            dy, dx = y - p[_ROW], x - p[_COLUMN]
            across, along = dy * sin + dx * cos, dy * cos - dx * sin
            if abs(across) <= reach and abs(along) <= length and not np.isnan(grey[y, x]):
                found[0, count], found[1, count], found[2, count] = across, along, grey[y, x]
                count += 1
    return found[0, :count], found[1, :count], found[2, :count]


@jit
def _newton(across: Array, along: Array, values: Array, p: Array) -> Array:
    """Return a Gauss-Newton step in offset, turn, log sigma, bend, and the four levels."""
    normal, row = np.zeros((8, 9)), np.empty(9)
    for n in range(len(values)):
        t = along[n]
        z = (across[n] - p[_BEND] * t * t) / p[_SIGMA]
        share, rise = 0.5 + 0.5 * math.erf(z * 0.70710678), p[_RISE] + p[_RISE_TILT] * t
        slope = -rise * 0.39894228 * math.exp(-0.5 * z * z)
        row[0], row[2], row[4], row[5] = slope / p[_SIGMA], slope * z, 1, share
        row[1], row[3], row[6], row[7] = row[0] * t, row[0] * t * t, t, share * t
        row[8] = values[n] - p[_LOW] - p[_LOW_TILT] * t - rise * share
        for i in range(8):
            for j in range(i, 9):
                normal[i, j] += row[i] * row[j]
    # Written out, since the library's solver takes longer to compile and to call than this takes to run.
    for i in range(8):
        normal[i, i] = normal[i, i] * 1.001 + 1e-9
        for j in range(i):
            normal[i, j] = normal[j, i]
    for i in range(8):
        for k in range(8):
            factor = normal[k, i] / normal[i, i] if k != i else 0.0
            for j in range(9):
                normal[k, j] -= factor * normal[i, j]
    step = np.array([normal[i, 8] / normal[i, i] for i in range(8)])
    return step / max(1.0, abs(step[2]) / 0.5, abs(step[0]) / (2 * p[_SIGMA]))  # type: ignore[no-any-return]
