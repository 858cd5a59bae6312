"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952)."""

from collections.abc import Callable

import numpy as np

from napari_blurkit._core.typing import Array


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
