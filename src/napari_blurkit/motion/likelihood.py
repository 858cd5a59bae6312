"""How well some kernels explain blurred patches, whatever the scene is, by Whittle's likelihood."""

import numpy as np
from scipy import fft, ndimage

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array
from napari_blurkit._inverse.operator import frequencies, windowed_spectra

_LEAKAGE = 0.015
"""This share of the power nearby counts as noise, since a window fills in a blur's zeros."""


class Evidence:
    """The scene's spectrum may fall in any way, but is taken to be the same in all directions."""

    def __init__(self, patches: Array) -> None:
        """Take (place, frame, Y, X). The frames at one place show the same scene."""
        self._shape = patches.shape[2:]
        spectra = windowed_spectra(patches)
        power, radius = np.square(np.abs(spectra)).mean(1), np.hypot(*frequencies(self._shape))
        noise = np.quantile(power[:, radius > 0.4], 0.3, axis=1, keepdims=True) + 1e-15
        around = np.exp(ndimage.uniform_filter(np.log(power + 1e-15), (1, 9, 9), mode=("nearest", "wrap", "mirror")))
        self._used = (radius * min(self._shape) > 3) & (radius < 0.35)
        rings = np.unique(np.rint(6 * np.log(radius[self._used])), return_inverse=True)[1]
        self._rings = np.eye(rings.max() + 1, dtype=np.float32)[rings]
        self._spectra, self._noise = spectra[..., self._used], noise + _LEAKAGE * around[:, self._used]
        # Within a ring, the spectrum falls as usual.
        self._fall = radius[self._used] ** -2
        self._signal = np.maximum((power[:, self._used] - noise) / self._fall @ self._rings, 0)

    def cost(self, kernels: Array) -> float:
        """Return the negative log likelihood of (place, frame, Y, X) kernels, but for a constant."""
        checkpoint()
        transfers = fft.rfft2(kernels, self._shape)[..., self._used]
        passed = np.square(np.abs(transfers))
        scene = self._signal / (passed.mean(1) @ self._rings + 1e-9) @ self._rings.T * self._fall
        total, explained = passed.sum(1) * scene + self._noise, np.abs((transfers.conj() * self._spectra).sum(1)) ** 2
        return float((np.log(total) - scene * explained / (self._noise * total)).sum(dtype=float))
