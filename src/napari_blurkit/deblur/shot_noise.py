"""Measuring shot noise pixel by pixel, at the highest frequency, where a microscope's image holds nothing else.

`estimate_noise` needs calm blocks at each brightness. Spots and filaments are too small to hold one.
"""

from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np

from napari_blurkit._chunked.tiling import sample_indices
from napari_blurkit._core.typing import Array
from napari_blurkit._image.noise import FOURTH_DIFFERENCE
from napari_blurkit.deblur.outliers import without_outliers
from napari_blurkit.deblur.statistics import ImageStatistics

_FOURTH_DIFFERENCE = FOURTH_DIFFERENCE.astype(np.float32)
_MOST_PIXELS = 1 << 20
"""More give a steadier estimate, and take longer."""
_LEAST_OBJECT_LIGHT = 4
"""In standard deviations of a smoothed pixel. Less counts fainter objects, and more peaks of the noise."""
_MOST_OBJECT_LIGHT = 50
"""In standard deviations of the ground. The detail of brighter objects, if coarsely sampled, passes for noise."""
_LEAST_PIXELS = 100
_PIXELS_PER_SAMPLE = 2.6
"""Along each axis. Neighbours' fourth differences share most of their pixels."""
_LEAST_RISE = 3
"""In standard errors. A smaller rise of the variance may be chance."""
_CLIPPED_VARIANCE = 15
"""Times the mean. Noise is seldom beyond this, and hot pixels are."""


def with_shot_noise(statistics: ImageStatistics, samples: Sequence[Array], ground: float) -> ImageStatistics:
    """Refit how the variance rises above the value `ground`, by comparing the darker pixels with the brighter."""
    normalization = statistics.normalization
    noise = normalization.noise
    measured = [_variance_and_level(sample, statistics, _MOST_PIXELS // len(samples)) for sample in samples]
    variance, level, brightest = np.concatenate(measured, axis=1)
    ground_level = (ground - normalization.black) / normalization.step
    is_usable = (variance > 0) & (brightest < ground_level + _MOST_OBJECT_LIGHT * noise.sigma)  # NaN is neither.
    variance = variance[is_usable]
    level = level[is_usable]
    if len(level) < _LEAST_PIXELS:
        return statistics

    level_sigma = noise.sigma * float(np.sum(_FOURTH_DIFFERENCE**4)) ** (samples[0].ndim / 2)
    is_bright = level > max(ground_level + _LEAST_OBJECT_LIGHT * level_sigma, np.median(level[::7]))
    if not _LEAST_PIXELS < is_bright.sum() < len(level) - _LEAST_PIXELS:
        return statistics
    dark_level = float(level[~is_bright].mean())
    dark_variance = _clipped_mean(variance[~is_bright])
    rise = _clipped_mean(variance[is_bright]) / dark_variance - 1
    independent_pixels = is_bright.sum() / _PIXELS_PER_SAMPLE ** samples[0].ndim
    if rise < _LEAST_RISE * np.sqrt(2 / independent_pixels):
        return statistics
    rise_per_level = rise / (float(level[is_bright].mean()) - dark_level)
    share_at_ground = 1 - rise_per_level * (dark_level - ground_level)
    if share_at_ground <= 0:
        return statistics

    # The size of the noise stays as it was found, since this frequency misses most of one that is grainy.
    dark_variance = max(dark_variance, float(noise.variance(dark_level)))
    sigma = float(np.sqrt(dark_variance * share_at_ground))
    refitted = replace(noise, dark=ground_level, sigma=sigma, shot_noise_gain=dark_variance * rise_per_level / sigma)
    return replace(statistics, normalization=replace(normalization, noise=refitted))


def _variance_and_level(sample: Array, statistics: ImageStatistics, most_pixels: int) -> Array:
    """Return (3, pixel): an estimate of the noise's variance, the level that it is for, and the brightest nearby."""
    planes = sample.reshape(-1, *sample.shape[-2:])
    along_z = _FOURTH_DIFFERENCE if len(planes) >= len(_FOURTH_DIFFERENCE) else np.ones(1, np.float32)
    count = max(most_pixels // planes[0].size, 1)
    measured = []
    for first in sample_indices(len(planes) - len(along_z) + 1, count):
        slab = without_outliers(planes[first : first + len(along_z)], statistics.outlier_threshold)
        levels = statistics.normalization.levels(slab)
        detail = _filtered(levels, along_z, _FOURTH_DIFFERENCE)
        level = _filtered(levels, along_z**2, _FOURTH_DIFFERENCE**2)
        brightest = cv2.dilate(levels.max(0), np.ones((5, 5), np.uint8))[2:-2, 2:-2]
        measured.append(np.stack([np.square(detail), level, brightest]).reshape(3, -1))
    return np.concatenate(measured, axis=1)


def _filtered(slab: Array, along_z: Array, in_plane: Array) -> Array:
    """Filter a slab into one plane, without the rim that the filter overhangs."""
    plane = np.tensordot(along_z, slab, 1)
    filtered: Array = cv2.sepFilter2D(plane, -1, in_plane, in_plane)[2:-2, 2:-2]
    return filtered


def _clipped_mean(variances: Array) -> float:
    mean = float(variances.mean())
    for _ in range(3):
        mean = float(np.minimum(variances, _CLIPPED_VARIANCE * mean).mean())
    return mean
