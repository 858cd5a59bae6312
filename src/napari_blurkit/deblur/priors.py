"""Three ways to guess a scene's sharp gradients from blurred frames and the kernels so far (the book's section 1.2).

Each returns the gradients, and how much to damp the kernels that are fitted to them.
"""

import cv2
import numpy as np
from scipy import fft

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.fista import fista
from napari_blurkit._inverse.operator import laplacian_spectrum
from napari_blurkit.deblur.kernel_fit import PyramidLevel, periodic_gradients

_FIRST_PRICE, _LAST_PRICE, _LEAST_USEFUL = 0.05, 2e-3, 0.05
_RIDGE = 1.0
_SHRINKAGE = 0.45
_BROAD_NOISE, _BROAD_FLOOR, _FINE_NOISE, _FINE_FLOOR = 0.035, 5e-3, 0.003, 1e-8
_GROWTH, _STIFFEST = 2.5, 30
_STEPS = 6
_FIRST_DOUBT = 1e-3


class L0Prior:
    """Keep only the steps that pay for themselves (the L0 prior), and of those the ones that no neighbour cancels."""

    def __init__(self, level: PyramidLevel) -> None:
        """Rate the edges as Xu and Jia do: gradients that add up to nothing within a kernel would mislead it."""
        self._level = level
        slopes, window = (level.weights[..., np.newaxis] * level.slopes).sum(0), (level.side // 2 | 1,) * 2
        net = np.hypot(*(cv2.blur(plane, window) for plane in slopes))
        useful = net / (cv2.blur(np.hypot(*slopes), window) + 0.5 / np.prod(window))
        self._chosen = level.seen * (
            useful >= np.quantile(useful[level.seen > 0] if level.seen.any() else 0, _LEAST_USEFUL)
        )

    def __call__(self, kernels: Array, progress: float) -> tuple[Floats, float]:
        """Guess. As `progress` goes from 0 to 1, fainter steps count."""
        level, price = self._level, _FIRST_PRICE * (_LAST_PRICE / _FIRST_PRICE) ** progress
        transfers, rough = level.transfers(kernels), laplacian_spectrum(level.grid)
        wanted = (level.weights * transfers.conj() * level.spectra).sum(0)
        power = (level.weights * np.square(np.abs(transfers))).sum(0)
        slopes, pull = periodic_gradients(level.back((level.weights * level.spectra).sum(0))), np.float32(2 * price)
        while True:
            slopes *= np.square(slopes).sum(0) > price / pull
            if pull > _STIFFEST:
                return slopes * self._chosen, _RIDGE
            steps = np.roll(slopes[0], 1, 0) - slopes[0] + np.roll(slopes[1], 1, 1) - slopes[1]
            slopes = periodic_gradients(level.back((wanted + pull * fft.rfft2(steps)) / (power + pull * rough)))
            pull *= np.float32(_GROWTH)


class Normalised:
    """Lower the gradients' sum over their root sum of squares, which blur only ever raises (Krishnan and others)."""

    def __init__(self, level: PyramidLevel) -> None:
        """Start from the blurred gradients."""
        self._level, self._slopes = level, (level.weights[..., np.newaxis] * level.slopes).sum(0)

    def __call__(self, kernels: Array, progress: float) -> tuple[Floats, float]:
        """Guess, by shrinking with the root held fixed."""
        level, transfers = self._level, self._level.transfers(kernels)
        wanted, power = _normal_equations(level, self._slopes, transfers)
        size = np.sqrt(np.square(self._slopes).sum() / level.seen.sum())
        shrinkage = np.float32(
            _SHRINKAGE * np.square(level.slopes).sum() / len(kernels) / level.seen.sum() / max(size, 1e-9)
        )

        def shrinkage_step(gradients: Floats) -> Floats:
            moved = gradients + level.back(wanted - power * fft.rfft2(gradients))
            kept: Floats = np.maximum(1 - shrinkage / (np.hypot(*moved) + np.float32(1e-12)), 0)
            return moved * kept

        slopes = fista(shrinkage_step, self._slopes, 4 * _STEPS)
        self._slopes = slopes if slopes.any() else self._slopes
        return slopes * level.seen, _RIDGE


class MarginalPrior:
    """Average over all likely scenes, by variational Bayes. What is uncertain in them damps the kernel."""

    def __init__(self, level: PyramidLevel, slopes: Floats | None = None) -> None:
        """Start from `slopes`, or else from the blurred gradients, with a broader prior that can move far."""
        self._level = level
        noise, self._floor = (_BROAD_NOISE, _BROAD_FLOOR) if slopes is None else (_FINE_NOISE, _FINE_FLOOR)
        self._noise = np.float32(noise**2 + 2 * level.variance)
        self._mean = (level.weights[..., np.newaxis] * level.slopes).sum(0) if slopes is None else slopes
        self._doubt = np.full(self._mean.shape, _FIRST_DOUBT, np.float32)

    def __call__(self, kernels: Array, progress: float) -> tuple[Floats, float]:
        """Guess, by a few conjugate gradients."""
        level, mean, noise = self._level, self._mean, self._noise
        wanted, power = _normal_equations(level, mean, level.transfers(kernels))
        prior = noise / (mean * mean + self._doubt + np.float32(self._floor))
        inverse = 1 / (prior + np.float32((level.weights * np.square(kernels)).sum()))
        left = level.back(wanted - power * fft.rfft2(mean)) - prior * mean
        direction = inverse * left
        size = np.vdot(left, direction)
        for _ in range(_STEPS):
            if size < 1e-12:
                break
            effect = level.back(power * fft.rfft2(direction)) + prior * direction
            step = size / np.vdot(direction, effect)
            mean, left = mean + step * direction, left - step * effect
            size, before = np.vdot(left, inverse * left), size
            direction = inverse * left + size / before * direction
        self._mean, self._doubt = mean, noise * inverse
        return mean, float((self._doubt * level.seen).sum())


def _normal_equations(level: PyramidLevel, slopes: Floats, transfers: Array) -> tuple[Array, Array]:
    blurred = level.completed(fft.rfft2(slopes), transfers)
    wanted = ((level.weights * transfers.conj())[:, np.newaxis] * blurred).sum(0)
    return wanted, (level.weights * np.square(np.abs(transfers))).sum(0)
