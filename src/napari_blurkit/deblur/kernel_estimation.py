"""Blind kernel estimation, by alternating minimisation from coarse to fine.

At each level of a pyramid, an image step (`priors`) guesses the sharp gradients, and a kernel step (`kernel_fit`) fits
the blur to them. See section 1.2 of Rajagopalan and Chellappa (editors), "Motion Deblurring", 2014.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage

from napari_blurkit._core.progress import checkpoint, quietly
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.kernels import moments, unit_sum
from napari_blurkit._image.noise_estimation import estimate_noise
from napari_blurkit.deblur.kernel_fit import PyramidLevel, periodic_gradients
from napari_blurkit.deblur.marginal_likelihood import maximise_marginal_likelihood
from napari_blurkit.deblur.priors import (
    L0Prior,
    MarginalPrior,
    NormalizedSparsityPrior,
    Prior,
    free_energy,
    weighted_by_noise,
)

SHARP_SPREAD = 1.0
"""Of `kernel_spread`, in pixels. The edges of a sharp photograph alone give a kernel nearly this wide."""

_PRIORS: dict[str, Callable[[PyramidLevel], Prior]] = {
    "edges": L0Prior,
    "normalised": NormalizedSparsityPrior,
}

_PYRAMID_RATIO = 0.5**0.5
"""Between the sides of neighbouring levels. Nearer 1, each starts from a better kernel, and there are more of them."""
_COARSEST_KERNEL_SIDE = 5
_ITERATIONS_PER_LEVEL = 5
_FINAL_ITERATIONS = 8
"""Each is an image step and a kernel step. More let the kernel move further, and take longer."""
_FINAL_RIDGE_SHARE = 0.6
"""Of the ridge that the marginal likelihood asks for. With all of it, the kernel takes on the softness of the scene."""
_LEAST_NOISE_SIGMA = 0.002
"""As a share of the frames' range. No frame is taken to be perfect."""

_CORE_THRESHOLD = 0.07
_FRINGE_THRESHOLD = 0.015
_FINAL_CORE_THRESHOLD = 0.05
_REFINED_CORE_THRESHOLD = 0.03
"""As shares of a kernel's peak. Higher ones remove more noise, and more of a faint streak."""
_USUAL_KERNEL_SIDE = 31
"""The thresholds are lowered for larger kernels."""
_LEAST_ISLAND_MASS = 0.05
"""As a share of the kernel's. A connected part that holds less is taken for noise."""

_RETRIES = ((1, False), (0.75, True), (0.55, True))
"""The share of the size that was asked for, and whether to whiten. Without whitening, coarse edges count for more,
which suits a long shake. A smaller kernel has less room for what belongs to the scene."""
_LONGEST_CLEAN_OUTLINE = 3.5
"""In sides of the kernel. Less tries again more often, which takes longer."""


def estimate_kernels(frames: Sequence[Floats], size: int, prior: str = "edges", usable: Mask | None = None) -> Array:
    """Return a kernel of the odd `size` for each of some frames of one scene, which span about 0 to 1."""
    if prior == "marginal":
        return _marginal_kernels(frames, size, usable)
    kernels = _alternate(frames, size, prior, usable, whiten=True)
    if not _is_ragged(kernels):
        return kernels

    # The alternation may have settled on a false minimum. Another pyramid takes another way down.
    level = PyramidLevel(frames, noise_sigmas(frames), 1, size, usable)
    lowest_energy = free_energy(level, kernels)
    for share, whiten in _RETRIES:
        margin = (size - int(share * size)) // 2
        with quietly():
            found = _alternate(frames, size - 2 * margin, prior, usable, whiten)
        candidate = np.pad(found, ((0, 0), (margin, margin), (margin, margin)))
        energy = free_energy(level, candidate)
        if energy < lowest_energy:
            kernels, lowest_energy = candidate, energy
        elif share < 1:  # A smaller one still would do no better.
            break
    return kernels


def _is_ragged(kernels: Array) -> bool:
    """Say whether any of some kernels is speckled or branched, as a false one is, and no stroke or disc."""
    return any(outline_length(kernel) > _LONGEST_CLEAN_OUTLINE * len(kernel) for kernel in kernels)


def outline_length(kernel: Array) -> float:
    """Return the length of a kernel's outline in pixels, as its total variation over its typical height."""
    root = np.sqrt(np.pad(kernel, 1))  # Faint parts count too.
    variation = np.hypot(*periodic_gradients(root)).sum()
    return float(variation * root.sum() / kernel.sum())


def _alternate(frames: Sequence[Floats], size: int, prior: str, usable: Mask | None, whiten: bool) -> Array:
    """Take image steps and kernel steps by turns, from coarse to fine."""
    sigmas = noise_sigmas(frames)
    zooms = pyramid_scales(size)
    kernels = np.ones((len(frames), 1, 1), np.float32)
    for level_index, zoom in enumerate(zooms):
        side = int(np.ceil(size * zoom)) | 1
        level = PyramidLevel(frames, sigmas, zoom, side, usable)
        kernel_step = level.whitened().fit_strokes if whiten else level.fit_kernels
        kernels = _upsample(kernels, side)
        image_step = _PRIORS[prior](level)
        for iteration in range(_ITERATIONS_PER_LEVEL):
            fraction = iteration / _ITERATIONS_PER_LEVEL
            checkpoint(0.3 * zoom**2 * (1 + fraction))
            gradients, ridge = image_step(kernels, (level_index + fraction) / len(zooms))
            kernels = kernel_step(gradients, kernels, ridge)
            kernels = _prune(kernels, _CORE_THRESHOLD, _FRINGE_THRESHOLD)
        if zoom < 1:
            kernels = _recentre(kernels)

    # Whatever found the kernel's outline, the marginal likelihood weighs its parts with the least bias.
    level = weighted_by_noise(level)
    image_step = MarginalPrior(level, gradients)
    for iteration in range(_FINAL_ITERATIONS):
        checkpoint(0.6 + 0.4 * iteration / _FINAL_ITERATIONS)
        gradients, ridge = image_step(kernels, 1)
        kernels = _with_unit_sums(level.fit_kernels(gradients, kernels, _FINAL_RIDGE_SHARE * ridge))
    kernels = _prune(kernels, _REFINED_CORE_THRESHOLD, 0)
    if _is_ragged(kernels):  # The allowance for a long, faint streak has let a floor of noise through.
        kernels = _prune(kernels, _REFINED_CORE_THRESHOLD / _faintness(size), 0)
    return _recentre(kernels)


def refine_kernel(frames: Sequence[Floats], kernels: Array, support: Mask) -> Array:
    """Improve the first of some kernels that are nearly right, within `support`."""
    level = PyramidLevel(frames, noise_sigmas(frames), 1, kernels.shape[1])
    gradients, _ = L0Prior(level)(kernels, 1)
    image_step = MarginalPrior(level, gradients)
    for iteration in range(_FINAL_ITERATIONS):
        checkpoint(iteration / _FINAL_ITERATIONS)
        gradients, ridge = image_step(kernels, 1)
        first, *others = level.fit_kernels(gradients, kernels, ridge)
        kernels = _with_unit_sums([first * support, *others])
    refined: Array = _prune(kernels[:1], _FINAL_CORE_THRESHOLD, 0)[0]
    return refined


def pyramid_scales(size: int) -> Array:
    """Return the scales to work at, from one at which a kernel of `size` is tiny up to 1."""
    reductions = np.ceil(np.log(_COARSEST_KERNEL_SIDE / size) / np.log(_PYRAMID_RATIO))
    scales: Array = _PYRAMID_RATIO ** np.arange(max(0, reductions), -1, -1)
    return scales


def kernel_spread(kernel: Array) -> float:
    """Return a kernel's standard deviation along the direction in which it is longest, in pixels."""
    _, covariance = moments(kernel)
    largest_variance = np.linalg.eigvalsh(covariance)[-1]
    return float(np.sqrt(max(largest_variance, 0)))


def noise_sigmas(frames: Sequence[Floats]) -> Array:
    """Return the standard deviation of the noise in each of some frames that span about 0 to 1."""
    variances = [estimate_noise(frame).variance(frame.mean()) for frame in frames]
    return np.array([np.sqrt(variance + _LEAST_NOISE_SIGMA**2) for variance in variances])


def _marginal_kernels(frames: Sequence[Floats], size: int, usable: Mask | None) -> Array:
    """Maximise the marginal likelihood at every level of the pyramid."""
    sigmas = noise_sigmas(frames)
    kernels = np.ones((len(frames), 1, 1), np.float32)
    for zoom in pyramid_scales(size):
        side = int(np.ceil(size * zoom)) | 1
        level = PyramidLevel(frames, sigmas, zoom, side, usable)
        kernels = maximise_marginal_likelihood(level, _upsample(kernels, side), zoom)
        kernels = _recentre(_prune(kernels, _FINAL_CORE_THRESHOLD, 0))
    return kernels


def _with_unit_sums(kernels: Sequence[Array] | Array) -> Array:
    return np.stack([unit_sum(kernel) for kernel in kernels])


def _upsample(kernels: Array, side: int) -> Array:
    """Take kernels to the next level of the pyramid. The first, which are single pixels, are only padded."""
    radius = side // 2
    if kernels.shape[1] == 1:
        return np.pad(kernels, ((0, 0), (radius, radius), (radius, radius)))
    scales = [_PYRAMID_RATIO, _PYRAMID_RATIO]
    offset = kernels.shape[1] // 2 - radius * _PYRAMID_RATIO
    upsampled = [
        ndimage.affine_transform(kernel, scales, offset, (side, side), order=1, mode="grid-constant")
        for kernel in kernels
    ]
    return _with_unit_sums(upsampled)


def _faintness(side: int) -> float:
    """Return what lowers the thresholds: the longer a streak, the fainter most of it is beside its brightest spot."""
    return min(1, _USUAL_KERNEL_SIDE / side) ** 2


def _prune(kernels: Array, core_threshold: float, fringe_threshold: float) -> Array:
    """Keep each kernel's strong parts and the faint ones beside them, but no island that holds next to nothing."""
    faintness = np.float64(_faintness(kernels.shape[1]))
    pruned = []
    for kernel in kernels:
        peak = kernel.max()
        near_core = ndimage.maximum_filter(kernel, 3) > core_threshold * faintness * peak
        above_fringe = kernel > fringe_threshold * faintness * peak
        islands, count = ndimage.label(near_core & above_fringe, np.ones((3, 3)))
        masses = np.bincount(islands.ravel(), kernel.ravel(), count + 1)
        masses[0] = 0  # The background.
        is_kept = masses >= min(_LEAST_ISLAND_MASS * masses.sum(), masses.max())
        pruned.append(kernel * is_kept[islands])
    return _with_unit_sums(pruned)


def _recentre(kernels: Array) -> Array:
    """Move all kernels alike, so that the first is centred and the scene stays where the first frame has it."""
    centre_of_mass, _ = moments(kernels[0])
    offset = np.rint(kernels.shape[1] // 2 - centre_of_mass)
    shifted = [ndimage.shift(kernel, offset, order=0) for kernel in kernels]
    if not all(kernel.any() for kernel in shifted):
        return kernels
    return _with_unit_sums(shifted)
