"""Estimating kernels with no PSF: from coarse to fine, by turns guess the sharp gradients and fit the blur to them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.kernels import moments, unit_sum
from napari_blurkit._image.noise_estimation import estimate_noise
from napari_blurkit.deblur.kernel_fit import PyramidLevel
from napari_blurkit.deblur.priors import L0Prior, MarginalPrior, Normalised

_PRIORS: dict[str, Any] = {"edges": L0Prior, "normalised": Normalised, "marginal": MarginalPrior}
_SHRINK, _SMALLEST_SIDE = 0.5**0.5, 5
_LEAST_SIGMA = 0.002
_ROUNDS, _LAST_ROUNDS = 5, 8
_CORE, _FRINGE, _LAST_CORE = 0.07, 0.015, 0.05
"""As shares of a kernel's peak."""
_USUAL_SIDE = 31
_LEAST_ISLAND = 0.05


def estimate_kernels(frames: Sequence[Floats], size: int, prior: str = "edges", usable: Mask | None = None) -> Array:
    """Return a kernel of the odd `size` for each of some frames of one scene, which span about 0 to 1."""
    sigmas = noise_sigmas(frames)
    zooms = pyramid_scales(size)
    kernels = np.ones((len(frames), 1, 1), np.float32)
    slowness = int(prior == "marginal")
    for n, zoom in enumerate(zooms):
        level = PyramidLevel(frames, sigmas, zoom, int(np.ceil(size * zoom)) | 1, usable)
        kernels, guess = _enlarged(kernels, level.side), _PRIORS[prior](level)
        rounds = int(_ROUNDS / zoom**slowness)
        for k in range(rounds):
            checkpoint(0.3 * zoom**2 * (1 + k / rounds))
            slopes, ridge = guess(kernels, (n + k / rounds) / len(zooms))
            kernels = _supported(level.fit(slopes, kernels, ridge), _CORE, _FRINGE)
        if zoom < 1:
            kernels = _centred(kernels)
    # Whatever found the kernel's outline, the marginal likelihood weighs its parts with the least bias.
    guess = MarginalPrior(level, slopes)
    for k in range(rounds := _LAST_ROUNDS * (1 + 2 * slowness)):
        checkpoint(0.6 + 0.4 * k / rounds)
        slopes, ridge = guess(kernels, 1)
        kernels = np.stack([unit_sum(kernel) for kernel in level.fit(slopes, kernels, ridge)])
    return _centred(_supported(kernels, _LAST_CORE, 0))


def refine_kernel(frames: Sequence[Floats], kernels: Array, support: Mask) -> Array:
    """Improve the first of some kernels that are nearly right, within `support`."""
    level = PyramidLevel(frames, noise_sigmas(frames), 1, kernels.shape[1])
    guess = MarginalPrior(level, L0Prior(level)(kernels, 1)[0])
    for k in range(_LAST_ROUNDS):
        checkpoint(k / _LAST_ROUNDS)
        slopes, ridge = guess(kernels, 1)
        kernels = level.fit(slopes, kernels, ridge)
        kernels = np.stack([unit_sum(kernels[0] * support), *map(unit_sum, kernels[1:])])
    return _supported(kernels[:1], _LAST_CORE, 0)[0]  # type: ignore[no-any-return]


def pyramid_scales(size: int) -> Array:
    """Return the scales to work at, from one at which a kernel of `size` is tiny up to 1."""
    return _SHRINK ** np.arange(max(0, np.ceil(np.log(_SMALLEST_SIDE / size) / np.log(_SHRINK))), -1, -1)  # type: ignore[no-any-return]


def spread_of(kernel: Array) -> float:
    """Return a kernel's standard deviation along the direction in which it is longest."""
    return float(np.sqrt(max(np.linalg.eigvalsh(moments(kernel)[1])[-1], 0)))


def noise_sigmas(frames: Sequence[Floats]) -> Array:
    """Return the noise of frames that span about 0 to 1. None is taken to be perfect."""
    return np.array([np.sqrt(estimate_noise(frame).variance(frame.mean()) + _LEAST_SIGMA**2) for frame in frames])


def _enlarged(kernels: Array, side: int) -> Array:
    if kernels.shape[1] == 1:
        return np.pad(kernels, ((0, 0), (side // 2,) * 2, (side // 2,) * 2))
    offset = kernels.shape[1] // 2 - side // 2 * _SHRINK
    grown = (
        ndimage.affine_transform(k, [_SHRINK] * 2, offset, (side, side), order=1, mode="grid-constant") for k in kernels
    )
    return np.stack([unit_sum(kernel) for kernel in grown])


def _supported(kernels: Array, core: float, fringe: float) -> Array:
    """Keep each kernel's strong parts and the faint ones beside them, but no island that holds next to nothing."""
    pruned = []
    # The longer a streak, the fainter most of it is beside its brightest spot.
    core, fringe = np.multiply((core, fringe), min(1, _USUAL_SIDE / kernels.shape[1]) ** 2)
    for kernel in kernels:
        near = ndimage.maximum_filter(kernel, 3) > core * kernel.max()
        islands, count = ndimage.label(near & (kernel > fringe * kernel.max()), np.ones((3, 3)))
        mass = np.bincount(islands.ravel(), kernel.ravel(), count + 1) * (np.arange(count + 1) > 0)
        pruned.append(unit_sum(kernel * (mass >= min(_LEAST_ISLAND * mass.sum(), mass.max()))[islands]))
    return np.stack(pruned)


def _centred(kernels: Array) -> Array:
    """Move all kernels alike, so that the first is centred and the scene stays where the first frame has it."""
    offset = np.rint(kernels.shape[1] // 2 - moments(kernels[0])[0])
    moved = [ndimage.shift(kernel, offset, order=0) for kernel in kernels]
    return np.stack([unit_sum(one) for one in moved]) if all(one.any() for one in moved) else kernels
