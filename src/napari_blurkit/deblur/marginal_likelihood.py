"""The kernels that make the blurred frames most likely, on average over all sharp scenes.

This is the variational expectation-maximisation of Levin, Weiss, Durand and Freeman, "Efficient marginal likelihood
optimization in blind deconvolution", 2011. The prior of each sharp gradient is a mixture of Gaussians, and its
posterior is one Gaussian with a mean and a variance of its own. The mixture and the schedule of noise are the authors'.
"""

import numpy as np
from scipy import fft

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.conjugate_gradient import conjugate_gradient
from napari_blurkit.deblur.kernel_fit import PyramidLevel
from napari_blurkit.deblur.priors import MarginalPrior

_MIXTURE_SHARES = np.array([0.305, 0.434, 0.261], np.float32)
_MIXTURE_PRECISIONS = np.array([7022, 472, 41.8], np.float32)
"""Of the gradients of photographs that span 0 to 1: for flat parts, texture and edges."""

_NOISE_SIGMAS = 0.01 * 1.15 ** np.arange(10, -1, -1)
"""Assumed in turn at each level, beyond the frames' own noise. While it is high, only strong edges shape the kernel.
Held at its last value, it costs about 6 dB on the authors' captures."""
_CG_ITERATIONS = 6
"""In each E-step, which starts from the last one's mean. More solve it more exactly, and take longer."""
_FINAL_ITERATIONS = 8
"""At full size, with a variance that is fitted to each gradient. They thin the kernel's strokes."""


def maximise_marginal_likelihood(level: PyramidLevel, kernels: Array, zoom: float) -> Array:
    """Improve `kernels` at one `level` of a pyramid, whose frames were shrunk by `zoom`."""
    mean = level.mean_gradients()
    precision = np.full_like(mean, _MIXTURE_SHARES @ _MIXTURE_PRECISIONS)
    for iteration, sigma in enumerate(_NOISE_SIGMAS):
        checkpoint(0.35 * zoom**2 * (1 + iteration / len(_NOISE_SIGMAS)))
        # A difference of two pixels has twice the noise variance of one.
        noise_variance = np.float32(sigma**2 + 2 * level.noise_variance)
        mean, variance = _posterior(level, kernels, mean, precision, noise_variance)
        precision = _expected_precision(np.square(mean) + variance)
        # The M-step. What is uncertain in the scene damps the kernels.
        kernels = _refit(level, kernels, mean, ridge=float((variance * level.observed).sum()))
    if zoom < 1:
        return kernels

    image_step = MarginalPrior(level, mean)
    for iteration in range(_FINAL_ITERATIONS):
        checkpoint(0.7 + 0.3 * iteration / _FINAL_ITERATIONS)
        mean, ridge = image_step(kernels, 1)
        kernels = _refit(level, kernels, mean, ridge)
    return kernels


def _posterior(
    level: PyramidLevel, kernels: Array, start: Floats, precision: Floats, noise_variance: np.float32
) -> tuple[Floats, Array]:
    """Take the E-step: return the mean and the variance of each sharp gradient, given its prior `precision`."""
    otfs = level.otfs(kernels)[:, np.newaxis]
    weighted_adjoints = level.weights[:, np.newaxis] * otfs.conj()
    prior_weight = noise_variance * precision

    def back_project(blurred: Floats) -> Floats:
        return level.irfft((weighted_adjoints * fft.rfft2(blurred)).sum(0))

    def matvec(gradients: Floats) -> Floats:
        blurred = level.irfft(otfs * fft.rfft2(gradients))
        product: Floats = back_project(level.observed * blurred) + prior_weight * gradients
        return product

    kernel_energy = np.float32((level.weights * np.square(kernels)).sum())
    inverse_diagonal = 1 / (prior_weight + kernel_energy)
    residual = back_project(level.gradients) - matvec(start)
    mean = conjugate_gradient(matvec, start.copy(), residual, inverse_diagonal, iterations=_CG_ITERATIONS, atol=1e-6)
    return mean, noise_variance * inverse_diagonal


def _expected_precision(second_moment: Array) -> Array:
    """Average the mixture's precisions, by how likely each component is for a gradient of this mean square."""
    # Measured from the broadest component, the likelihoods cannot all vanish.
    excess_precisions = _MIXTURE_PRECISIONS - _MIXTURE_PRECISIONS.min()
    exponents = np.multiply.outer(-excess_precisions / 2, second_moment)
    likelihoods = np.exp(np.maximum(exponents, -60))  # Any lower gives subnormal numbers, which are slow.
    peaks = _MIXTURE_SHARES * np.sqrt(_MIXTURE_PRECISIONS)
    precision: Array = np.tensordot(peaks * _MIXTURE_PRECISIONS, likelihoods, 1) / np.tensordot(peaks, likelihoods, 1)
    return precision


def _refit(level: PyramidLevel, kernels: Array, sharp_gradients: Floats, ridge: float) -> Floats:
    fitted = level.fit_kernels(sharp_gradients, kernels, ridge)
    with_unit_sums: Floats = fitted / fitted.sum((1, 2), keepdims=True)
    return with_unit_sums
