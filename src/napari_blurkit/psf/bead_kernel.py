"""Turning the average bead into a kernel: without its noise floor, and in 3-D with its cone around it."""

import numpy as np
from scipy import ndimage

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.kernels import unit_sum
from napari_blurkit.psf.cone import Cone

_MIN_SNR = 2
_SEAM = 0.7
"""The average is levelled with the cone from this share of its radius outwards. Less is less noisy, and less round."""


def bead_kernel(average: Array, fwhm: Array, cone: Cone | None) -> Floats:
    """Keep the `average` where it stands out from the noise, whatever its shape, and continue it by the `cone`."""
    if cone is None:
        is_lit, _, _ = _find_light(average, fwhm)
        return unit_sum(np.where(is_lit, np.maximum(average, 0), 0))

    radius = average.shape[-1] // 2
    round_core = _with_half_depth(cone.render(radius, denoised=False), len(average) // 2)
    # The average has lost the light on its rim, which was taken for its ground.
    distances = np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1])
    is_seam = (distances > _SEAM * radius) & (distances <= radius)
    levels = (round_core - average)[:, is_seam].mean(1)
    is_covered = average.any(axis=(1, 2)) & round_core.any(axis=(1, 2))
    average = average + np.where(is_covered, levels, 0)[:, np.newaxis, np.newaxis]

    half_depth, cone_radius = np.maximum(cone.extent, (len(average) // 2, radius))
    kernel = _with_half_depth(cone.render(cone_radius, denoised=True), half_depth)
    middle = tuple(
        slice((side - core) // 2, (side + core) // 2) for side, core in zip(kernel.shape, average.shape, strict=True)
    )
    is_lit, smoothed, noise = _find_light(average, fwhm)
    # The cone must not put light where a bead that is not round has none.
    faint = np.minimum(kernel[middle], smoothed + _MIN_SNR * noise)
    kernel[middle] = np.where(is_lit, average, faint)
    return unit_sum(_without_negatives(kernel))


def _find_light(average: Array, fwhm: Array) -> tuple[Array, Array, float]:
    """Return the connected region about the centre that stands out from the noise, the smoothed bead and its noise."""
    smoothed = ndimage.gaussian_filter(average, fwhm / 4)
    negative = smoothed[smoothed < 0]  # Only noise can be.
    noise = float(np.sqrt(np.mean(np.square(negative)))) if negative.size else 0.0
    labels, _ = ndimage.label(smoothed > _MIN_SNR * noise)
    centre = tuple(side // 2 for side in average.shape)
    return labels == labels[centre], smoothed, noise


def _without_negatives(kernel: Array) -> Array:
    """Clip the noise at 0, and scale each slice back to the light that it had."""
    clipped = np.maximum(kernel, 0)
    light = np.maximum(kernel.sum(axis=(1, 2), keepdims=True, dtype=float), 0)
    clipped_light = clipped.sum(axis=(1, 2), keepdims=True, dtype=float)
    scaled: Array = clipped * light / np.where(clipped_light > 0, clipped_light, 1)
    return scaled


def _with_half_depth(volume: Array, half_depth: int) -> Array:
    """Crop a volume about its middle slice, or pad it with zeros."""
    margin = max(half_depth - len(volume) // 2, 0)
    padded = np.pad(volume, [(margin, margin), (0, 0), (0, 0)])
    middle = len(padded) // 2
    return padded[middle - half_depth : middle + half_depth + 1]
