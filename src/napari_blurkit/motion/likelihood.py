"""Whittle's likelihood: how well some kernels explain blurred patches, whatever the scene is.

Each Fourier coefficient of the scene is taken to be independent. Its variance may fall with frequency in any way, but
is the same in all directions. The scene is integrated out, so no deconvolution is needed. Student's t stands in for
Whittle's Gaussian, under which a few coefficients that do not fit would decide.
"""

import numpy as np
from scipy import fft, ndimage

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array
from napari_blurkit._inverse.operator import frequencies, windowed_spectra

_LEAKAGE = 0.015
"""This share of the power nearby counts as noise, since a window fills in a blur's zeros."""
_MIN_CYCLES = 3
"""Across a patch. Lower frequencies are not used."""
_MAX_FREQUENCY = 0.35
_NOISE_FREQUENCY = 0.4
"""In cycles per pixel. Kernels are judged below the first of these, and noise is measured above the second."""
_TAIL = 5
"""Half the degrees of freedom of Student's t. Less forgives more of a strong edge, or of a kernel's misplaced zero."""
_RINGS_PER_E_FOLD = 6
"""More rings follow the scene's spectrum more closely, each with fewer coefficients to measure it by."""


class WhittleLikelihood:
    """The spectra of some patches, ready to judge many sets of kernels."""

    def __init__(self, patches: Array) -> None:
        """Take (place, frame, Y, X). The frames at one place show the same scene."""
        self._shape = patches.shape[2:]
        radius = np.hypot(*frequencies(self._shape))
        band = (radius * min(self._shape) > _MIN_CYCLES) & (radius < _MAX_FREQUENCY)
        self._band = band

        spectra = windowed_spectra(patches)
        power = np.square(np.abs(spectra)).mean(axis=1)
        noise = np.quantile(power[:, radius > _NOISE_FREQUENCY], 0.3, axis=1, keepdims=True) + 1e-15
        log_power = np.log(power + 1e-15)
        local_power = np.exp(ndimage.uniform_filter(log_power, (1, 9, 9), mode=("nearest", "wrap", "mirror")))
        self._spectra = spectra[..., band]
        self._total_power = power[:, band] * patches.shape[1]
        self._noise = noise + _LEAKAGE * local_power[:, band]

        # A product with this (coefficient, ring) matrix sums over each ring.
        _, ring_numbers = np.unique(np.rint(_RINGS_PER_E_FOLD * np.log(radius[band])), return_inverse=True)
        self._rings = np.eye(ring_numbers.max() + 1, dtype=np.float32)[ring_numbers]
        # Within a ring, the spectrum falls as that of a natural image does.
        self._power_law = radius[band] ** -2
        whitened_signal = (power[:, band] - noise) / self._power_law
        self._ring_signal = np.maximum(whitened_signal @ self._rings, 0)

    def cost(self, kernels: Array) -> float:
        """Return the negative log likelihood of (place, frame, Y, X) kernels, per coefficient, less a constant."""
        checkpoint()
        otfs = fft.rfft2(kernels, self._shape)[..., self._band]
        otf_power = np.square(np.abs(otfs))
        # The sharp scene's power in each ring is what these kernels would have reduced to the power that is seen.
        ring_power = self._ring_signal / (otf_power.mean(axis=1) @ self._rings + 1e-9)
        scene_power = ring_power @ self._rings.T * self._power_law

        variance = otf_power.sum(axis=1) * scene_power + self._noise
        matched_power = np.abs((otfs.conj() * self._spectra).sum(axis=1)) ** 2
        squared_distance = np.maximum(self._total_power - scene_power * matched_power / variance, 0) / self._noise
        frame_count = otfs.shape[1]
        costs = np.log(variance) + (_TAIL + frame_count) * np.log1p(squared_distance / _TAIL)
        return float(costs.mean(dtype=float))
