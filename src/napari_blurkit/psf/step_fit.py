"""Fitting one blurred step edge to the pixels around a seed, by Gauss-Newton.

The model is ``low + rise * Phi(distance / sigma)``, where Phi is the normal distribution function. The edge may bend as
a parabola, and both levels may drift linearly along it. Pixels are used where they lie, so nothing is interpolated.
"""

import math

import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.jit import jit

REACH = 4.0
"""How far to each side of an edge the image must be even, in sigmas."""

# The indices of the model's parameters. The bend and the drifts are per half length of the edge.
_ROW = 0
_COLUMN = 1
_ANGLE = 2
_SIGMA = 3
_BEND = 4
_LOW = 5
_RISE = 6
_LOW_DRIFT = 7
_RISE_DRIFT = 8
_PARAMETERS = 9
_UNKNOWNS = 8
"""One fewer than the parameters, since an edge cannot be located along itself."""

_MAX_WINDOWS = 5
"""Each fit chooses the window of the next. More let a poor seed converge, and waste time on what is no edge."""
_ITERATIONS_PER_WINDOW = 2
_SIGMA_TOLERANCE = 0.05
"""The fit has converged when a new window changes sigma by less than this fraction."""
_MIN_HALF_LENGTH = 6.0
_MIN_HALF_WIDTH = 3.0
"""Of the window, in pixels. A larger one averages more noise, and fits between fewer of a scene's other edges."""
_MIN_PIXELS = 20
_MIN_COVERAGE = 1.5
"""In sigmas. The known pixels must extend this far to both sides."""
_MIN_SIGMA = 0.2
_MAX_BEND = 0.25
"""As a fraction of the half length."""
_MAX_RISE_DRIFT = 0.3
"""As a fraction of the rise."""
_DAMPING = 1.001
"""Marquardt's factor on the diagonal of the normal equations. More is steadier, and converges more slowly."""

_GOLDEN_FRACTION = 0.618034
_ONE_OVER_SQRT_2 = 0.70710678
_ONE_OVER_SQRT_2PI = 0.39894228


@jit
def fit_step(grey: Floats, seed: Array, half_length: float, samples: int) -> tuple[Array, Array, Array, Array]:
    """Fit the model to about `samples` pixels around a seed, which is (row, column, angle, sigma).

    Returns
    -------
    fit
        (row, column, angle, sigma, rise, half length). Sigma is 0 if there is no edge.
    z, fractions, values
        For each pixel, its distance from the edge in sigmas, the fraction of the rise that it shows, and its value.
    """
    params = np.zeros(_PARAMETERS)
    params[:4] = seed
    for window in range(_MAX_WINDOWS):
        old_sigma = params[_SIGMA]
        length = max(half_length, _MIN_HALF_LENGTH, 2 * old_sigma)
        width = max(REACH * old_sigma, _MIN_HALF_WIDTH)
        across, along, values = _gather_pixels(grey, params, width, length, samples)
        coverage = _MIN_COVERAGE * old_sigma
        if len(values) < _MIN_PIXELS or across.min() > -coverage or across.max() < coverage:
            break
        if window == 0:
            params[_LOW] = values[across < -old_sigma].mean()
            params[_RISE] = values[across > old_sigma].mean() - params[_LOW]

        offset, tilt = _refine(params, across, along, values, length)
        has_plausible_shape = params[_RISE] > 0 and _MIN_SIGMA < params[_SIGMA] < 4 * old_sigma
        is_in_window = abs(offset) < 3 * old_sigma + 1 and abs(tilt) < 0.5
        if not (has_plausible_shape and is_in_window):
            break
        params[_ROW] += offset * math.sin(params[_ANGLE])
        params[_COLUMN] += offset * math.cos(params[_ANGLE])
        params[_ANGLE] -= math.atan(tilt)

        if window > 0 and abs(params[_SIGMA] / old_sigma - 1) < _SIGMA_TOLERANCE:
            # A tight bend or a fading contrast means a corner, whose arms would be taken for a wider edge.
            is_straight = abs(params[_BEND]) < _MAX_BEND * length
            is_even = abs(params[_RISE_DRIFT]) < _MAX_RISE_DRIFT * params[_RISE]
            if not (is_straight and is_even):
                break
            z, fractions = _normalize(params, across - offset - tilt * along, along / length, values, tilt)
            fit = np.array([params[_ROW], params[_COLUMN], params[_ANGLE], params[_SIGMA], params[_RISE], length])
            return fit, z, fractions, values
    return np.zeros(6), np.empty(0), np.empty(0), np.empty(0)


@jit
def _gather_pixels(
    grey: Floats, params: Array, half_width: float, half_length: float, samples: int
) -> tuple[Array, Array, Array]:
    """Collect the known pixels of a rectangle along the edge, or an even scatter of them if there are many.

    Returns their distances across the edge and along it, in pixels, and their values.
    """
    sin = math.sin(params[_ANGLE])
    cos = math.cos(params[_ANGLE])
    row_extent = abs(sin) * half_width + abs(cos) * half_length
    column_extent = abs(cos) * half_width + abs(sin) * half_length
    top = max(0, int(params[_ROW] - row_extent))
    bottom = min(grey.shape[0], int(params[_ROW] + row_extent) + 2)
    left = max(0, int(params[_COLUMN] - column_extent))
    right = min(grey.shape[1], int(params[_COLUMN] + column_extent) + 2)

    stride = max(1, int(4 * half_width * half_length / samples))
    capacity = int((2 * row_extent + 2) * ((2 * column_extent + 2) / stride + 1))
    pixels = np.empty((3, capacity))
    count = 0
    for y in range(top, bottom):
        # Each row starts at another phase, so that the pixels do not line up in columns.
        phase = int(y * _GOLDEN_FRACTION % 1 * stride)
        for x in range(left + phase, right, stride):
            dy = y - params[_ROW]
            dx = x - params[_COLUMN]
            across = dy * sin + dx * cos
            along = dy * cos - dx * sin
            if abs(across) <= half_width and abs(along) <= half_length and not np.isnan(grey[y, x]):
                pixels[0, count] = across
                pixels[1, count] = along
                pixels[2, count] = grey[y, x]
                count += 1
    return pixels[0, :count], pixels[1, :count], pixels[2, :count]


@jit
def _refine(params: Array, across: Array, along: Array, values: Array, half_length: float) -> tuple[float, float]:
    """Update sigma, the bend and the levels in place. Return the edge's line, ``across = offset + tilt * along``."""
    offset = 0.0
    tilt = 0.0
    for _ in range(_ITERATIONS_PER_WINDOW):
        step = _gauss_newton_step(params, across - offset - tilt * along, along / half_length, values)
        offset += step[0]
        tilt += step[1] / half_length
        params[_SIGMA] *= math.exp(step[2])
        params[_BEND:] += step[3:]
    return offset, tilt


@jit
def _normalize(params: Array, across: Array, t: Array, values: Array, tilt: float) -> tuple[Array, Array]:
    """Return each pixel's distance in sigmas and its fraction of the rise. `t` goes from -1 to 1 along the edge."""
    z = (across - params[_BEND] * t * t) / math.hypot(1, tilt) / params[_SIGMA]
    rise = np.maximum(params[_RISE] + params[_RISE_DRIFT] * t, 0.1 * params[_RISE])
    fractions = (values - params[_LOW] - params[_LOW_DRIFT] * t) / rise
    return z, fractions


@jit
def _gauss_newton_step(params: Array, across: Array, along: Array, values: Array) -> Array:
    """Return a step in offset, tilt, log sigma, bend, and the four levels. `along` goes from -1 to 1."""
    sigma = params[_SIGMA]
    # The last column holds the right-hand side, and so the last term is the residual.
    normal_equations = np.zeros((_UNKNOWNS, _UNKNOWNS + 1))
    terms = np.empty(_UNKNOWNS + 1)
    for n in range(len(values)):
        t = along[n]
        z = (across[n] - params[_BEND] * t * t) / sigma
        phi = 0.5 + 0.5 * math.erf(z * _ONE_OVER_SQRT_2)
        rise = params[_RISE] + params[_RISE_DRIFT] * t
        derivative = -rise * _ONE_OVER_SQRT_2PI * math.exp(-0.5 * z * z)
        terms[0] = derivative / sigma  # Offset.
        terms[1] = terms[0] * t  # Tilt.
        terms[2] = derivative * z  # Log sigma.
        terms[3] = terms[0] * t * t  # Bend.
        terms[4] = 1  # Low.
        terms[5] = phi  # Rise.
        terms[6] = t  # Drift of the low level.
        terms[7] = phi * t  # Drift of the rise.
        terms[8] = values[n] - params[_LOW] - params[_LOW_DRIFT] * t - rise * phi
        for i in range(_UNKNOWNS):
            for j in range(i, _UNKNOWNS + 1):
                normal_equations[i, j] += terms[i] * terms[j]

    step = _solve_damped(normal_equations)
    # One step may change log sigma by a half, and move the edge by two sigmas.
    overshoot = max(1.0, abs(step[2]) / 0.5, abs(step[0]) / (2 * sigma))
    limited: Array = step / overshoot
    return limited


@jit
def _solve_damped(system: Array) -> Array:
    """Solve an augmented symmetric system, of which the upper triangle is filled, by Gauss-Jordan elimination.

    It is written out, since the library's solver takes longer to compile and to call than this takes to run.
    """
    for i in range(_UNKNOWNS):
        system[i, i] = system[i, i] * _DAMPING + 1e-9
        for j in range(i):
            system[i, j] = system[j, i]
    for pivot in range(_UNKNOWNS):
        for i in range(_UNKNOWNS):
            factor = system[i, pivot] / system[pivot, pivot] if i != pivot else 0.0
            for j in range(_UNKNOWNS + 1):
                system[i, j] -= factor * system[pivot, j]
    return np.array([system[i, _UNKNOWNS] / system[i, i] for i in range(_UNKNOWNS)])
