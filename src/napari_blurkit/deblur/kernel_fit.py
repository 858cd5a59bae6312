"""The kernel step of blind deconvolution: non-negative least squares on gradients, at one level of a pyramid.

Given a guess at the sharp scene's gradients, each frame's kernel minimises
``|kernel * sharp gradients - blurred gradients|^2 + ridge * |kernel|^2``. See section 1.2 of Rajagopalan and Chellappa
(editors), "Motion Deblurring", 2014. Here the frequencies may be weighted, as in generalised least squares.
"""

from collections.abc import Sequence
from copy import copy

import cv2
import numpy as np
from scipy import fft, ndimage

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._inverse.convolution import SEAM_WIDTH
from napari_blurkit._inverse.fista import fista
from napari_blurkit._inverse.operator import laplacian_spectrum, pad_periodically, power_of, psf_to_otf, scene_shape_for

_FITTING_ITERATIONS = 40
"""Of FISTA, in each kernel step. More fit the present guess more closely, and take longer."""
_WHITENED_POWER = 3
"""Times the gradients' mean power: stronger frequencies count no more than this. Less lets more noise in."""
_ROUGHNESS_WEIGHT = 0.003
"""Of a kernel's squared gradient, as a share of the sharp gradients' energy. More gives less speckle."""
_SPARSITY_WEIGHT = 0.02
_FAINT_SHARE = 0.1
"""As shares of a kernel's peak: the soft threshold far from its strokes, and the density at which that is halved.
More of either clears more clutter, and breaks a faint stroke."""


def periodic_gradients(planes: Floats) -> Floats:
    """Return the forward differences down and across a periodic grid, as (..., 2, Y, X)."""
    return np.stack([np.roll(planes, -1, axis) - planes for axis in (-2, -1)], -3)


class PyramidLevel:
    """Blurred frames of one scene, from 0 to 1, shrunk and padded to a periodic grid.

    Attributes
    ----------
    side
        Of the kernels at this level.
    grid
        The shape of the padded frames.
    spectra
        Of the padded frames.
    weights
        (frame, 1, 1): the inverse of each frame's noise variance, scaled to a sum of 1.
    noise_variance
        Of the frames' weighted mean.
    observed
        (Y, X): 1 where a gradient was recorded and may be used, and 0 elsewhere, as in the padding.
    gradients
        (frame, 2, Y, X), and 0 where they are not observed.
    frequency_weights
        How much each frequency of the gradients counts in a fit.
    """

    def __init__(
        self, frames: Sequence[Floats], sigmas: Array, zoom: float, side: int, usable: Mask | None = None
    ) -> None:
        """Shrink `frames`, whose noise is `sigmas`, by `zoom`, for kernels of `side`. Only `usable` pixels count."""
        rows, cols = (max(int(np.ceil(length * zoom)), side) for length in frames[0].shape)

        def shrink(plane: Array) -> Array:
            return cv2.resize(plane, (cols, rows), interpolation=cv2.INTER_AREA)

        self.side = side
        self.grid = scene_shape_for((rows, cols), (side, side), SEAM_WIDTH)
        padded = np.stack([pad_periodically(shrink(frame), self.grid) for frame in frames])
        self.spectra = fft.rfft2(padded)

        precisions = 1 / np.square(sigmas)
        self.weights = (precisions / precisions.sum()).astype(np.float32).reshape(-1, 1, 1)
        self.noise_variance = float(zoom**2 / precisions.sum())

        self.observed = np.zeros(self.grid, np.float32)
        self.observed[: rows - 1, : cols - 1] = 1
        if usable is not None:
            is_wholly_usable = shrink(usable.astype(np.float32)) > 0.99
            self.observed[:rows, :cols] *= is_wholly_usable
        self.gradients = periodic_gradients(padded) * self.observed
        self.frequency_weights: Array = np.ones((1, 1), np.float32)

    def reweighted(self, frequency_weights: Array) -> "PyramidLevel":
        """Return the same frames with other `frequency_weights`."""
        level = copy(self)
        level.frequency_weights = frequency_weights.astype(np.float32)
        return level

    def whitened(self) -> "PyramidLevel":
        """Weight down the frequencies that the scene is richest in.

        What a guess at the sharp edges leaves out has the scene's own spectrum. Unweighted, it gives the kernel a halo,
        and a stroke along any lines that dominate the scene.
        """
        autocorrelation = self.irfft(power_of(fft.rfft2(self.mean_gradients())).sum(0))
        # Blackman and Tukey's estimate of the spectrum, as finely as a kernel can resolve it.
        row_lags, col_lags = (fft.fftfreq(side, 1 / side) for side in self.grid)
        lag_window = np.exp(-2 * np.add.outer(row_lags**2, col_lags**2) / self.side**2)
        power = np.maximum(fft.rfft2(autocorrelation * lag_window).real, 0)
        mean_power = autocorrelation[0, 0] or 1
        return self.reweighted(1 / (1 + power / (_WHITENED_POWER * mean_power)))

    def mean_gradients(self) -> Floats:
        """Return the (2, Y, X) gradients of the frames' weighted mean."""
        mean: Floats = (self.weights[..., np.newaxis] * self.gradients).sum(0)
        return mean

    def otfs(self, kernels: Array) -> Array:
        """Return each kernel's spectrum."""
        return np.stack([psf_to_otf(kernel, self.grid) for kernel in kernels])

    def mean_power(self, otfs: Array) -> Floats:
        """Return the weighted mean of the kernels' power spectra."""
        power: Floats = (self.weights * power_of(otfs)).sum(0)
        return power

    def irfft(self, spectra: Array) -> Floats:
        """Transform spectra back to the grid."""
        planes: Floats = fft.irfft2(spectra, self.grid)
        return planes

    def gradient_spectra(self, sharp_spectra: Array, otfs: Array) -> Array:
        """Transform each frame's gradients. Where none is observed, the blurred sharp gradients stand in."""
        predicted = self.irfft(sharp_spectra * otfs[:, np.newaxis])
        spectra: Array = fft.rfft2(self.gradients + (1 - self.observed) * predicted)
        return spectra

    def normal_equations(self, sharp_gradients: Floats, kernels: Array, ridge: float) -> tuple[Array, Array]:
        """Return the normal equations for the kernels that blur `sharp_gradients` into each frame's.

        The matrix is a convolution, so it is given as a spectrum. The right-hand side is (frame, side, side).
        """
        sharp_spectra = fft.rfft2(sharp_gradients)

        # Only lags within a kernel matter, so the rest of the work is on a grid of that size.
        lags = np.arange(1 - self.side, self.side)
        small_side = fft.next_fast_len(len(lags), real=True)
        damped_power = power_of(sharp_spectra).sum(0) + np.float32(ridge)
        autocorrelation = self.irfft(self.frequency_weights * damped_power)[np.ix_(lags, lags)]
        power = psf_to_otf(autocorrelation, (small_side, small_side)).real

        cross_spectra = (sharp_spectra.conj() * self.gradient_spectra(sharp_spectra, self.otfs(kernels))).sum(1)
        offsets = np.arange(self.side) - self.side // 2
        right_hand_side = self.irfft(self.frequency_weights * cross_spectra)[:, offsets[:, np.newaxis], offsets]
        return power, right_hand_side

    def fit_kernels(self, sharp_gradients: Floats, kernels: Array, ridge: float) -> Floats:
        """Improve `kernels`, by least squares without negative values. One that would vanish stays as it was."""
        power, right_hand_side = self.normal_equations(sharp_gradients, kernels, ridge)
        return _solve_non_negative(power, right_hand_side, kernels)

    def fit_strokes(self, sharp_gradients: Floats, kernels: Array, ridge: float) -> Floats:
        """Do as `fit_kernels`, but favour smooth strokes near those that `kernels` have, by a reweighted L1 norm."""
        power, right_hand_side = self.normal_equations(sharp_gradients, kernels, ridge)
        grid = (len(power), len(power))
        energy = fft.irfft2(power, grid)[0, 0]
        roughness = _ROUGHNESS_WEIGHT * laplacian_spectrum(grid)
        density = ndimage.gaussian_filter(kernels, (0, 1, 1))
        density /= density.max((1, 2), keepdims=True)
        thresholds = _SPARSITY_WEIGHT * kernels.max((1, 2), keepdims=True) / (1 + density / _FAINT_SHARE)
        return _solve_non_negative(power + energy * roughness, right_hand_side - energy * thresholds, kernels)


def _solve_non_negative(power: Array, right_hand_side: Array, kernels: Array) -> Floats:
    """Solve `PyramidLevel.normal_equations` by projected gradient steps, starting from `kernels`."""
    side = kernels.shape[-1]
    grid = (len(power), len(power))
    lipschitz = power.max() or 1  # A blank image has no power.

    def projected_gradient_step(psf: Floats) -> Floats:
        blurred = fft.irfft2(fft.rfft2(psf, grid) * power, grid)
        gradient: Floats = blurred[:, :side, :side] - right_hand_side
        return np.maximum(psf - gradient / lipschitz, 0)  # A PSF cannot be negative.

    fitted = fista(projected_gradient_step, kernels, _FITTING_ITERATIONS)
    has_light = fitted.any((1, 2), keepdims=True)
    return np.where(has_light, fitted, kernels)
