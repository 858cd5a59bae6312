"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), and the Wiener estimate that they solve for."""

from collections.abc import Callable
from functools import partial

import numpy as np

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.operator import Observation, Operator, from_spectrum, to_spectrum

_WIENER_RTOL = 1e-6
"""A residual that has fallen by this factor is near the rounding of float32."""


def conjugate_gradient(
    matvec: Callable[[Array], Array],
    x: Array,
    residual: Array,
    preconditioner: Array,
    *,
    iterations: int,
    rtol: float = 0.0,
    atol: float = 0.0,
    dot: Callable[[Array, Array], float] = np.vdot,
    progress: Callable[[float], None] | None = None,
) -> Array:
    """Solve ``A x = b``, for a symmetric, positive definite A.

    Unlike SciPy's `cg`, it takes arrays of any shape and any inner product, so that it can work on half spectra.

    Parameters
    ----------
    matvec
        Multiplies by A.
    x
        The first guess. It is improved in place, and returned.
    residual
        ``b - A x`` for that guess. It is overwritten.
    preconditioner
        The diagonal of an approximate inverse of A.
    iterations
        The most to run.
    rtol, atol
        Stop once the residual's preconditioned norm is at most `rtol` times the first, or at most `atol`.
    dot
        The inner product.
    progress
        Is told the fraction that is done, before each iteration.
    """
    direction = preconditioner * residual
    squared_norm = dot(residual, direction)
    tolerance = max(rtol**2 * squared_norm, atol**2)
    for iteration in range(iterations):
        if progress is not None:
            progress(iteration / iterations)
        if squared_norm <= tolerance:
            break
        a_direction = matvec(direction)
        alpha = squared_norm / dot(direction, a_direction)
        x += alpha * direction
        residual -= alpha * a_direction

        preconditioned = preconditioner * residual
        previous_squared_norm = squared_norm
        squared_norm = dot(residual, preconditioned)
        beta = squared_norm / previous_squared_norm
        direction = preconditioned + beta * direction
        del a_direction, preconditioned  # Each is as large as x.
    return x


def solve_wiener(operator: Operator, observation: Observation, *, precision: Floats, iterations: int = 20) -> Floats:
    """Minimise the weighted squared error plus the scene's power times `precision`, and return the whole scene.

    This is the best linear estimate of a scene whose mean power spectrum is ``1 / precision``. Far from borders and
    holes it is the Wiener filter, which the first iteration applies. The others mend what is near them.
    """
    shape = operator.scene
    weights = observation.weights
    if observation.saturated is not None:
        weights = weights * ~observation.saturated

    def cost_gradient(spectrum: Array, values: Floats | float = 0.0) -> Array:
        """Return ``A x - b`` of the normal equations. With no recorded values, that is ``A x``."""
        blurred = operator.forward_spectrum(spectrum, from_spectrum(spectrum, shape))
        return operator.adjoint_spectrum(weights * (blurred - values)) + precision * spectrum

    preconditioner = 1 / (operator.spectral_bound() * np.float32(weights.max() or 1) + precision)
    start = to_spectrum(operator.guess(observation.values))
    residual = -cost_gradient(start, observation.values)
    solution = conjugate_gradient(
        cost_gradient,
        start,
        residual,
        preconditioner,
        iterations=iterations,
        rtol=_WIENER_RTOL,
        dot=partial(_half_spectrum_dot, _column_counts(shape[-1])),
        progress=checkpoint,
    )
    return from_spectrum(solution, shape)


def _column_counts(width: int) -> Array:
    """Count each column of a real scene's spectrum twice if it stands for its mirror image too."""
    columns = np.arange(width // 2 + 1)
    is_own_mirror = (columns == 0) | (2 * columns == width)
    return np.where(is_own_mirror, 1, 2)


def _half_spectrum_dot(column_counts: Array, a: Array, b: Array) -> float:
    products = a.real * b.real + a.imag * b.imag
    column_sums = products.reshape(-1, len(column_counts)).sum(0, dtype=float)
    return float(column_sums @ column_counts)
