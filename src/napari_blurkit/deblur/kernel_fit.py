"""Blurred frames at one scale, and fitting their kernels to a guess at the sharp scene's gradients."""

from collections.abc import Sequence

import cv2
import numpy as np
from scipy import fft

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._inverse.convolution import Convolution
from napari_blurkit._inverse.fista import fista
from napari_blurkit._inverse.operator import psf_to_otf

_FITTING_STEPS = 40


def periodic_gradients(planes: Floats) -> Floats:
    """Return the differences down and across a periodic grid, along a new axis before the plane."""
    return np.stack([np.roll(planes, -1, axis) - planes for axis in (-2, -1)], -3)


class PyramidLevel:
    """Frames of one scene, from 0 to 1, on a periodic grid."""

    def __init__(
        self, frames: Sequence[Floats], sigmas: Array, zoom: float, side: int, usable: Mask | None = None
    ) -> None:
        """Shrink `frames`, whose noise is `sigmas`, by `zoom`, for kernels of `side`. Only `usable` pixels count."""
        rows, cols = (max(int(np.ceil(n * zoom)), side) for n in frames[0].shape)
        border = Convolution(np.ones((side, side)), (rows, cols))
        padded = np.stack([border.guess(cv2.resize(one, (cols, rows), interpolation=cv2.INTER_AREA)) for one in frames])
        self.side, self.grid, self.spectra = side, border.scene, fft.rfft2(padded)
        precisions = 1 / np.square(sigmas)
        self.weights = (precisions / precisions.sum()).astype(np.float32).reshape(-1, 1, 1)
        self.variance = float(zoom**2 / precisions.sum())
        """Of the noise in the frames' weighted mean."""
        self.seen = np.zeros(self.grid, np.float32)
        self.seen[: rows - 1, : cols - 1] = 1
        if usable is not None:
            self.seen[:rows, :cols] *= (
                cv2.resize(usable.astype(np.float32), (cols, rows), interpolation=cv2.INTER_AREA) > 0.99
            )
        self.slopes = periodic_gradients(padded) * self.seen

    def transfers(self, kernels: Array) -> Array:
        """Return each kernel's spectrum."""
        return np.stack([psf_to_otf(kernel, self.grid) for kernel in kernels])

    def back(self, spectra: Array) -> Floats:
        """Transform back."""
        return fft.irfft2(spectra, self.grid)  # type: ignore[no-any-return]

    def completed(self, sharp: Array, transfers: Array) -> Array:
        """Return the spectra of each frame's gradients, continued beyond its border as those of `sharp` predict."""
        return fft.rfft2(self.slopes + (1 - self.seen) * self.back(sharp * transfers[:, np.newaxis]))  # type: ignore[no-any-return]

    def equations(self, edges: Floats, kernels: Array, ridge: float) -> tuple[Array, Array]:
        """Return the normal equations for kernels that blur `edges` into the frames: a spectrum, and the right side."""
        side, sharp = self.side, fft.rfft2(edges)
        lags, near = np.arange(1 - side, side), np.arange(side) - side // 2
        # Only lags within a kernel matter, so the rest of the work is on a grid of that size.
        grid = (fft.next_fast_len(len(lags), real=True),) * 2
        power = psf_to_otf(self.back(np.square(np.abs(sharp)).sum(0))[np.ix_(lags, lags)], grid).real + np.float32(
            ridge
        )
        wanted = self.back((sharp.conj() * self.completed(sharp, self.transfers(kernels))).sum(1))[
            :, near[:, None], near
        ]
        return power, wanted

    def fit(self, edges: Floats, kernels: Array, ridge: float) -> Floats:
        """Improve `kernels`, by least squares without negative values."""
        power, wanted = self.equations(edges, kernels, ridge)
        side, grid = self.side, (len(power),) * 2
        lipschitz = power.max() or 1  # A blank image has no power.

        def projected_gradient_step(psf: Floats) -> Floats:
            blurred = fft.irfft2(fft.rfft2(psf, grid) * power, grid)
            gradient: Floats = blurred[:, :side, :side] - wanted
            return np.maximum(psf - gradient / lipschitz, 0)  # A PSF cannot be negative.

        fitted = fista(projected_gradient_step, kernels, _FITTING_STEPS)
        return np.where(fitted.any((1, 2), keepdims=True), fitted, kernels)
