"""The image step of blind deconvolution: three priors that guess the sharp gradients, given the kernels so far.

Each is called with the kernels and with the progress through the pyramid, from 0 to 1. It returns the (2, Y, X)
gradients, and the ridge that is to damp the kernels that are fitted to them. See section 1.2 of Rajagopalan and
Chellappa (editors), "Motion Deblurring", 2014.
"""

from collections.abc import Callable

import cv2
import numpy as np
from scipy import fft

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.conjugate_gradient import conjugate_gradient
from napari_blurkit._inverse.fista import fista
from napari_blurkit._inverse.operator import laplacian_spectrum
from napari_blurkit.deblur.kernel_fit import PyramidLevel, periodic_gradients

Prior = Callable[[Array, float], tuple[Floats, float]]

_RIDGE = 1.0
"""More gives smoother and wider kernels."""

_FIRST_L0_WEIGHT = 0.05
_LAST_L0_WEIGHT = 2e-3
"""The cost of each gradient that is not 0, at the start and at the end. More keeps only stronger edges."""
_BETA_GROWTH = 2.5
_LARGEST_BETA = 30
"""The schedule of half-quadratic splitting. Slower growth, or a later end, is more exact and takes longer."""
_DISCARDED_SHARE = 0.05
"""Of the pixels: those whose edges are least useful."""

_L1_WEIGHT = 0.45
"""More makes the gradients sparser."""
_SHRINKAGE_ITERATIONS = 24
_CG_ITERATIONS = 6
"""In each image step. More solve it more exactly, and take longer."""

_MODEL_SIGMA = 0.003
"""Added to the noise. More lets the guess move further, and gives wider kernels."""
_LOW_FREQUENCY_NOISE = 0.6
"""Times a pixel's noise variance: the model's own error, where taking differences leaves no noise."""
_VARIANCE_FLOOR = np.float32(1e-8)
_FIRST_POSTERIOR_VARIANCE = 1e-3
_RATING_ITERATIONS = 3
"""Of the posterior, before its free energy is taken. More settle it further, and take longer."""


class L0Prior:
    """Penalise the number of gradients that are not 0, and of those keep the ones that no neighbour cancels."""

    def __init__(self, level: PyramidLevel) -> None:
        """Rate the edges as Xu and Jia do: gradients that add up to nothing within a kernel would mislead it."""
        self._level = level
        gradients = level.mean_gradients()
        window_side = level.side // 2 | 1
        window = (window_side, window_side)
        length_of_mean = np.hypot(cv2.blur(gradients[0], window), cv2.blur(gradients[1], window))
        mean_length = cv2.blur(np.hypot(*gradients), window)
        usefulness = length_of_mean / (mean_length + 0.5 / np.prod(window))
        candidates = usefulness[level.observed > 0] if level.observed.any() else 0
        self._selected = level.observed * (usefulness >= np.quantile(candidates, _DISCARDED_SHARE))

    def __call__(self, kernels: Array, progress: float) -> tuple[Floats, float]:
        """Deconvolve by half-quadratic splitting. As `progress` goes from 0 to 1, fainter edges count."""
        level = self._level
        l0_weight = _FIRST_L0_WEIGHT * (_LAST_L0_WEIGHT / _FIRST_L0_WEIGHT) ** progress
        otfs = level.otfs(kernels)
        laplacian = laplacian_spectrum(level.grid)
        data_term = (level.weights * otfs.conj() * level.spectra).sum(0)
        power = level.mean_power(otfs)

        mean_frame = level.irfft((level.weights * level.spectra).sum(0))
        gradients = periodic_gradients(mean_frame)
        beta = np.float32(2 * l0_weight)
        while True:
            # Hard thresholding is the proximal step of the L0 norm.
            gradients *= np.square(gradients).sum(0) > l0_weight / beta
            if beta > _LARGEST_BETA:
                return gradients * self._selected, _RIDGE
            prior_term = fft.rfft2(_gradient_adjoint(gradients))
            scene = level.irfft((data_term + beta * prior_term) / (power + beta * laplacian))
            gradients = periodic_gradients(scene)
            beta *= np.float32(_BETA_GROWTH)


class NormalizedSparsityPrior:
    """Penalise the gradients' L1 norm over their L2 norm, which blur only ever raises (Krishnan and others)."""

    def __init__(self, level: PyramidLevel) -> None:
        """Start from the blurred gradients."""
        self._level = level
        self._gradients = level.mean_gradients()

    def __call__(self, kernels: Array, progress: float) -> tuple[Floats, float]:
        """Hold the L2 norm fixed, and solve the L1 problem that is left by iterative soft thresholding."""
        level = self._level
        power, right_hand_side = _normal_equations(level, self._gradients, kernels)
        pixel_count = level.observed.sum()
        sharp_rms = np.sqrt(np.square(self._gradients).sum() / pixel_count)
        l1_weight = _L1_WEIGHT * np.square(level.gradients).sum() / len(kernels) / pixel_count
        threshold = np.float32(l1_weight / max(sharp_rms, 1e-9))

        def shrinkage_step(gradients: Floats) -> Floats:
            descended = gradients + level.irfft(right_hand_side - power * fft.rfft2(gradients))
            length = np.hypot(*descended) + np.float32(1e-12)
            factor: Floats = np.maximum(1 - threshold / length, 0)
            return descended * factor

        gradients = fista(shrinkage_step, self._gradients, _SHRINKAGE_ITERATIONS)
        if gradients.any():
            self._gradients = gradients
        return gradients * level.observed, _RIDGE


class MarginalPrior:
    """Average over all likely scenes, by variational Bayes. What is uncertain in them damps the kernel.

    The posterior of each gradient is a Gaussian with a mean and a variance of its own.
    """

    def __init__(self, level: PyramidLevel, gradients: Floats) -> None:
        """Start from a good guess at the sharp `gradients`."""
        self._level = level
        self._mean = gradients
        self._noise_variance = _gradient_noise_variance(level)
        self._variance: Array = np.full(self._mean.shape, _FIRST_POSTERIOR_VARIANCE, np.float32)

    def __call__(self, kernels: Array, progress: float) -> tuple[Floats, float]:
        """Update the posterior: its mean by a few conjugate gradients, and its variance from the matrix's diagonal."""
        level = self._level
        mean = self._mean
        power, right_hand_side = _normal_equations(level, mean, kernels)
        power = level.frequency_weights * power
        right_hand_side = level.frequency_weights * right_hand_side
        prior_variance = mean * mean + self._variance + _VARIANCE_FLOOR
        prior_weight = self._noise_variance / prior_variance
        kernel_energy = level.irfft(power)[0, 0]
        inverse_diagonal = 1 / (prior_weight + kernel_energy)

        def matvec(gradients: Floats) -> Floats:
            product: Floats = level.irfft(power * fft.rfft2(gradients)) + prior_weight * gradients
            return product

        residual = level.irfft(right_hand_side - power * fft.rfft2(mean)) - prior_weight * mean
        self._mean = conjugate_gradient(
            matvec, mean.copy(), residual, inverse_diagonal, iterations=_CG_ITERATIONS, atol=1e-6
        )
        self._variance = self._noise_variance * inverse_diagonal
        ridge = float((self._variance * level.observed).sum())
        return self._mean, ridge

    def free_energy(self, kernels: Array) -> float:
        """Return twice the variational free energy for each pixel, less a constant. Lower is better."""
        level = self._level
        predicted = level.irfft(fft.rfft2(self._mean) * level.otfs(kernels)[:, np.newaxis])
        residuals = level.gradients - level.observed * predicted
        weighted = level.irfft(level.frequency_weights * fft.rfft2(residuals))
        misfit = (level.weights[:, np.newaxis] * residuals * weighted).sum() / self._noise_variance
        complexity = (level.observed * np.log1p(np.square(self._mean) / self._variance)).sum()
        return float((misfit + complexity) / max(level.observed.sum(), 1))


def free_energy(level: PyramidLevel, kernels: Array) -> float:
    """Rate kernels, wherever they came from, by how likely they make the frames. Lower is better."""
    gradients, _ = L0Prior(level)(kernels, 1)
    posterior = MarginalPrior(weighted_by_noise(level), gradients)
    for _ in range(_RATING_ITERATIONS):
        posterior(kernels, 1)
    return posterior.free_energy(kernels)


def weighted_by_noise(level: PyramidLevel) -> PyramidLevel:
    """Tell `MarginalPrior` that the noise of gradients rises with frequency. Taken as white, it speckles the kernel."""
    noise_spectrum = level.noise_variance * (_LOW_FREQUENCY_NOISE + laplacian_spectrum(level.grid))
    return level.reweighted(_gradient_noise_variance(level) / noise_spectrum)


def _gradient_noise_variance(level: PyramidLevel) -> np.float32:
    """Return the variance that a weight of 1 stands for. A difference of two pixels has twice that of one."""
    return np.float32(_MODEL_SIGMA**2 + 2 * level.noise_variance)


def _gradient_adjoint(gradients: Floats) -> Floats:
    """Apply the transpose of `periodic_gradients`, which is minus the divergence."""
    down, across = gradients
    adjoint: Floats = np.roll(down, 1, 0) - down + np.roll(across, 1, 1) - across
    return adjoint


def _normal_equations(level: PyramidLevel, gradients: Floats, kernels: Array) -> tuple[Array, Array]:
    """Return the matrix and the right-hand side, both as spectra, for the sharp gradients that `kernels` blurred."""
    otfs = level.otfs(kernels)
    blurred = level.gradient_spectra(fft.rfft2(gradients), otfs)
    weighted_adjoints = (level.weights * otfs.conj())[:, np.newaxis]
    right_hand_side = (weighted_adjoints * blurred).sum(0)
    return level.mean_power(otfs), right_hand_side
