"""The best linear estimate of a scene whose spectrum is known on average, by conjugate gradients."""

import numpy as np

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.operator import Observation, Operator, from_spectrum, to_spectrum


def solve_wiener(operator: Operator, recording: Observation, *, precision: Floats, iterations: int = 20) -> Floats:
    """Minimise the weighted squared error plus the scene's power times `precision`, and return the whole scene.

    Far from borders and holes this is the Wiener filter, which is the first step. The others mend what is near them.
    """
    shape, weights = operator.scene, recording.weights
    if recording.saturated is not None:
        weights = weights * ~recording.saturated
    inverse = 1 / (operator.spectral_bound() * np.float32(weights.max() or 1) + precision)
    # A real scene's spectrum stands for its mirror image too, but for its first and perhaps its last column.
    counted = np.where(2 * np.arange(shape[-1] // 2 + 1) % shape[-1], 2, 1)

    def dot(a: Array, b: Array) -> float:
        return float((a.real * b.real + a.imag * b.imag).reshape(-1, len(counted)).sum(0, dtype=float) @ counted)

    def normal(spectrum: Array, values: Floats | float = 0.0) -> Array:
        image = operator.forward_spectrum(spectrum, from_spectrum(spectrum, shape))
        return operator.adjoint_spectrum(weights * (image - values)) + precision * spectrum

    spectrum = to_spectrum(operator.guess(recording.values))
    left = -normal(spectrum, recording.values)
    direction = inverse * left
    size = first = dot(left, direction)
    for n in range(iterations):
        checkpoint(n / iterations)
        if size <= 1e-12 * first:
            break
        effect = normal(direction)
        step = np.float32(size / dot(direction, effect))
        spectrum += step * direction
        left -= step * effect
        size, before = dot(left, inverse * left), size
        direction = inverse * left + np.float32(size / before) * direction
    return from_spectrum(spectrum, shape)
