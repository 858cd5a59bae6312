"""Total-variation deconvolution by ADMM, the alternating direction method of multipliers (Boyd and others, 2011).

Each term of the cost is a simple function of ``K x``, where x is the scene and K is linear. It is split off as a
variable z, with the constraint ``z = K x``, a scaled dual variable u and a penalty parameter rho:

==========  ============  =====================================================
Term        K             Proximal step
==========  ============  =====================================================
Data        The blur      A weighted mean with the recorded value
Prior       The gradient  Soft thresholding of the gradient's length
Floor       The identity  Clipping
==========  ============  =====================================================

Only the `state` ``z + u`` of each splitting is stored, since ``z = prox(state)`` and ``u = state - z``.
Each iteration has two steps:

1. The z- and u-updates: add the primal residual ``K x - z``, over-relaxed, to each state.
2. The x-update: a least-squares step on the residuals ``z - u - K x``, each weighted by its rho. It is linearised:
   the blur's `spectral_bound` stands in for ``K.T K``, so that any blur needs only a division of spectra.
"""

from collections.abc import Sequence

import numpy as np

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.jit import f32, fast_exp_neg, fast_log1p, fmax, fmin, jit, jit_inline, jit_row
from napari_blurkit._inverse.operator import Observation, Operator, from_spectrum, laplacian_spectrum, to_spectrum

Shrinkage = tuple[np.float32, np.float32, np.float32]
"""The soft threshold, a typical gradient, and the power by which the threshold falls for larger ones."""

_RELAXATION = f32(1.7)
"""Boyd's alpha. 1 is plain ADMM, and over-relaxing, which must stay under 2, takes fewer iterations."""

# These three set the rho of each splitting. Any values converge, and these do so soon.
_DATA_RHO = 0.15
"""As a share of the median weight of a pixel."""
_THRESHOLD = 0.2
"""The soft threshold, ``penalty / rho``, as a share of a typical gradient."""
_FLOOR_RHO = f32(0.5)
"""As a share of the gradient's rho."""

_HUBER_DELTA = f32(2)
"""In standard deviations. With `robust`, a larger error costs only in proportion."""


def solve_admm(
    operator: Operator,
    observation: Observation,
    *,
    penalty: float,
    scale: float,
    exponent: float = 1.0,
    laplacian_weight: float = 0.0,
    floor: float | None = None,
    robust: bool = False,
    iterations: int = 30,
    step_scale: float = 1.0,
    spacing: Sequence[float] | None = None,
) -> Floats:
    """Minimise half the weighted squared error plus ``penalty * |gradient|``, and return the whole scene.

    Parameters
    ----------
    operator
        The blur.
    observation
        The blurred image, and the weight of each pixel.
    penalty
        The weight of the total variation.
    scale
        A typical gradient.
    exponent
        Under 1, the penalty falls for gradients above `scale`, as under a hyper-Laplacian prior.
    laplacian_weight
        Adds half of itself times the squared Laplacian, for scenes that have no sharp edges.
    floor
        The scene is kept from going below this.
    robust
        Use Huber's loss in place of the squared error.
    iterations
        How many to run. There is no test of convergence.
    step_scale
        Divides the data's rho. More suits an operator whose bound is loose.
    spacing
        The voxel's relative sides.
    """
    shape = operator.scene_shape
    threshold = f32(_THRESHOLD * scale)
    rho_data = _data_rho(observation.weights, step_scale)
    # From here on, the cost is divided by the data's rho.
    rho_gradient = f32(penalty / threshold / rho_data)
    floor_share = f32(0) if floor is None else _FLOOR_RHO
    laplacian = laplacian_spectrum(shape, spacing)
    smoothness = f32(laplacian_weight / rho_data) * np.square(laplacian)
    step_size = 1 / (operator.spectral_bound() + rho_gradient * (laplacian + floor_share) + smoothness)
    damping = 1 - smoothness * step_size

    scene = operator.initial_scene(observation.values)
    spectrum = to_spectrum(scene)
    data = _DataSplitting(observation, operator.forward_spectrum(spectrum, scene), rho_data, robust)
    gradient = _GradientSplitting(shape, spacing, (threshold, f32(scale), f32(1 - exponent)))
    bound = None if floor is None else _FloorSplitting(scene, floor)
    for iteration in range(iterations):
        checkpoint(iteration / iterations)
        data_residual = data.update(operator.forward_spectrum(spectrum, scene))
        prior_residual = gradient.update(scene, is_first=iteration == 0)
        if bound is not None:
            bound.update(scene, add_to=prior_residual)
        data_term = operator.adjoint_spectrum(data_residual)
        prior_term = to_spectrum(prior_residual)
        _update_scene(spectrum, damping, step_size, data_term, prior_term, rho_gradient)
        del data_term, prior_term  # Each is as large as the scene.
        scene = from_spectrum(spectrum, shape)
    return scene


def _data_rho(weights: Floats, step_scale: float) -> np.float32:
    sample = weights.ravel()[::7]
    if not sample.any():
        return f32(1)
    return f32(_DATA_RHO / step_scale * np.median(sample[sample > 0]))


@jit
def _update_scene(
    spectrum: Array, damping: Array, step_size: Array, data_term: Array, prior_term: Array, rho: np.float32
) -> None:
    """Do the x-update in place: ``damping * spectrum + step_size * (data_term + rho * prior_term)``."""
    x = spectrum.reshape(-1)
    damp = damping.ravel()
    step = step_size.ravel()
    data = data_term.ravel()
    prior = prior_term.ravel()
    for n in range(len(x)):
        real = damp[n] * x[n].real + step[n] * (data[n].real + rho * prior[n].real)
        imag = damp[n] * x[n].imag + step[n] * (data[n].imag + rho * prior[n].imag)
        x[n] = complex(real, imag)


class _DataSplitting:
    """The constraint ``z = blur(x)``, where z is to be near the recorded values."""

    def __init__(self, observation: Observation, blurred: Floats, rho: np.float32, robust: bool) -> None:
        self._state = blurred.flatten()
        self._values = observation.values.ravel()
        self._weights = (observation.weights / rho).ravel()
        self._saturated = observation.saturated_mask().ravel()
        self._delta = f32(_HUBER_DELTA / np.sqrt(rho) if robust else np.inf)

    def update(self, blurred: Floats) -> Floats:
        """Update z and u, and return the residual ``z - u - blurred``. It may overwrite `blurred`."""
        residual = np.ascontiguousarray(blurred)
        _update_data(residual.reshape(-1), self._state, self._values, self._weights, self._saturated, self._delta)
        return residual


@jit
def _update_data(
    blurred: Floats, state: Floats, values: Floats, weights: Floats, saturated: Mask, delta: np.float32
) -> None:
    for n in range(len(blurred)):
        value = values[n]
        share = weights[n] / (f32(1) + weights[n])
        # With an infinite delta and no weight the limits are NaN, and hold nothing back.
        upper = delta * np.sqrt(weights[n])
        lower = f32(0) if saturated[n] else -upper
        z = _prox_data(state[n], value, share, lower, upper)
        new_state = state[n] + _RELAXATION * (blurred[n] - z)
        z = _prox_data(new_state, value, share, lower, upper)
        blurred[n] = f32(2) * z - new_state - blurred[n]
        state[n] = new_state


@jit_inline
def _prox_data(
    state: np.float32, value: np.float32, share: np.float32, lower: np.float32, upper: np.float32
) -> np.float32:
    """Take the proximal step of Huber's loss: a `share` of the way to the recorded value, within limits."""
    step: np.float32 = fmin(fmax((value - state) * share, lower), upper)
    return state + step


class _FloorSplitting:
    """The constraint ``z = x``, where z is not below the floor."""

    def __init__(self, scene: Floats, floor: float) -> None:
        self._state = scene.flatten()
        self._floor = f32(floor)

    def update(self, scene: Floats, add_to: Floats) -> None:
        """Update z and u, and add the residual ``z - u - scene``, weighted by its rho, to the gradient's."""
        _update_floor(add_to.reshape(-1), self._state, scene.reshape(-1), self._floor)


@jit
def _update_floor(residual: Floats, state: Floats, scene: Floats, floor: np.float32) -> None:
    for n in range(len(residual)):
        z = fmax(state[n], floor)
        state[n] += _RELAXATION * (scene[n] - z)
        z = fmax(state[n], floor)
        residual[n] += _FLOOR_RHO * (f32(2) * z - state[n] - scene[n])


class _GradientSplitting:
    """The constraint ``z = gradient(x)``, where z is to be sparse. A plane is a volume of one slice."""

    def __init__(self, shape: Sequence[int], spacing: Sequence[float] | None, shrinkage: Shrinkage) -> None:
        rows, cols = shape[-2:]
        depth = shape[0] if len(shape) == 3 else 1
        self._state = np.empty((depth, rows, len(shape), cols), np.float32)
        """(Z, Y, axis, X). The axes are X, Y and perhaps Z, in that order."""
        self._inverse_steps = np.reciprocal(spacing or [1] * len(shape), dtype=np.float32)[::-1].copy()
        self._shrinkage = shrinkage

    def update(self, scene: Floats, is_first: bool) -> Floats:
        """Update z and u, and return the gradient's adjoint of the residual ``z - u - gradient(scene)``."""
        volume = scene.reshape(-1, *scene.shape[-2:])
        residual = _update_gradient(volume, self._state, self._inverse_steps, self._shrinkage, is_first)
        return residual.reshape(scene.shape)


@jit
def _update_gradient(
    scene: Floats, state: Floats, inverse_steps: Floats, shrinkage: Shrinkage, is_first: bool
) -> Floats:
    """Take all the steps on one row at a time, so that no array of gradients is made."""
    depth, rows, axes, cols = state.shape
    adjoint = np.zeros_like(scene)
    gradient = np.empty((axes, cols), np.float32)
    factor = np.empty(cols, np.float32)  # The proximal step gives z = factor * state.
    for i in range(depth):
        for y in range(rows):
            row = scene[i, y]
            row_state = state[i, y]
            # For each axis, the row that holds each pixel's next neighbour, and how far along X that lies.
            next_rows = (i, y), (i, (y + 1) % rows), ((i + 1) % depth, y)
            shifts = 1, 0, 0
            for k in range(axes):
                _forward_difference(row, scene[next_rows[k]], shifts[k], inverse_steps[k], gradient[k])

            if is_first:
                for k in range(axes):
                    for x in range(cols):
                        row_state[k, x] = gradient[k, x]
            else:
                _shrinkage_factor(row_state, shrinkage, factor)
                for k in range(axes):
                    for x in range(cols):
                        row_state[k, x] += _RELAXATION * (gradient[k, x] - factor[x] * row_state[k, x])

            _shrinkage_factor(row_state, shrinkage, factor)
            adjoint_row = adjoint[i, y]
            for k in range(axes):
                residual = gradient[k]  # It takes the gradient's place.
                for x in range(cols):
                    z_minus_u = (f32(2) * factor[x] - f32(1)) * row_state[k, x]
                    residual[x] = (z_minus_u - residual[x]) * inverse_steps[k]
                    adjoint_row[x] -= residual[x]
                _add_shifted(residual, adjoint[next_rows[k]], shifts[k])
    return adjoint


@jit_row
def _forward_difference(row: Floats, next_row: Floats, shift: int, inverse_step: np.float32, out: Floats) -> None:
    neighbours = next_row[shift:]
    out[-1] = (next_row[0] - row[-1]) * inverse_step  # Wraps around. With no shift, the loop overwrites it.
    for x in range(len(neighbours)):
        out[x] = (neighbours[x] - row[x]) * inverse_step


@jit_row
def _add_shifted(values: Floats, next_row: Floats, shift: int) -> None:
    """Add each value to its pixel's next neighbour, wrapping around."""
    neighbours = next_row[shift:]
    next_row[0] += f32(shift) * values[-1]
    for x in range(len(neighbours)):
        neighbours[x] += values[x]


@jit_row
def _shrinkage_factor(gradient: Floats, shrinkage: Shrinkage, out: Floats) -> None:
    """Take the proximal step of the prior: find the share of each (axis, X) gradient that soft thresholding leaves."""
    threshold, scale, power = shrinkage
    for x in range(len(out)):
        out[x] = f32(1e-30)
    for k in range(len(gradient)):
        for x in range(len(out)):
            out[x] += gradient[k, x] * gradient[k, x]
    for x in range(len(out)):
        length = np.sqrt(out[x])
        weight = f32(1)
        if power:
            excess = fmax(length - threshold, f32(0)) / scale
            weight = fast_exp_neg(power * fast_log1p(excess))  # (1 + excess) ** -power
        out[x] = fmax(f32(1) - threshold * weight / length, f32(0))
