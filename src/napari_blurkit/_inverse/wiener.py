"""The Wiener estimate of a scene with unknown borders and holes, by conjugate gradients."""

from functools import partial

import numpy as np

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.conjugate_gradient import conjugate_gradient
from napari_blurkit._inverse.operator import Observation, Operator, from_spectrum, to_spectrum

_WIENER_RTOL = 1e-6
"""A residual that has fallen by this factor is near the rounding of float32."""


def solve_wiener(operator: Operator, observation: Observation, *, precision: Floats, iterations: int = 20) -> Floats:
    """Minimise the weighted squared error plus the scene's power times `precision`, and return the whole scene.

    This is the best linear estimate of a scene whose mean power spectrum is ``1 / precision``. Far from borders and
    holes it is the Wiener filter, which the first iteration applies. The others mend what is near them.
    """
    shape = operator.scene_shape
    weights = observation.weights
    if observation.saturated is not None:
        weights = weights * ~observation.saturated

    def cost_gradient(spectrum: Array, values: Floats | float = 0.0) -> Array:
        """Return ``A x - b`` of the normal equations. With no recorded values, that is ``A x``."""
        blurred = operator.forward_spectrum(spectrum, from_spectrum(spectrum, shape))
        return operator.adjoint_spectrum(weights * (blurred - values)) + precision * spectrum

    preconditioner = 1 / (operator.spectral_bound() * np.float32(weights.max() or 1) + precision)
    start = to_spectrum(operator.initial_scene(observation.values))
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
