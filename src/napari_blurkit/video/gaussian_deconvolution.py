"""Blind deconvolution by a Gaussian PSF, of a fused image or of all frames of a video alike.

The mean of many turbulent blurs is round and has no zeros in its spectrum, so it is taken to be a Gaussian. Only its
sigma is estimated, and the image is then deconvolved with a total-variation prior.
"""

from dataclasses import dataclass, replace
from itertools import product

import cv2
import numpy as np
from scipy import fft

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.tiling import Tiling
from napari_blurkit._core.progress import stage
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image import kernels
from napari_blurkit._inverse.separable import fastest_convolution
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.sampling import to_unit_range
from napari_blurkit.deblur.sharpening import blur_width
from napari_blurkit.deblur.statistics import ImageStatistics
from napari_blurkit.video.robust import weighted_median

TILE_SIDE = 1536
"""In pixels. Larger tiles waste less work on their halos, and take more memory."""
_EXTRA_HALO = 24
"""In pixels, beyond the PSF's width. More hides the seams between tiles better, and is slower."""
_LEAST_SIDE = 32
"""The blur of a smaller image is not estimated."""
_LEAST_SIGMA = 0.7
"""Print and other sharp scenes have this much in their own edges, so a smaller estimate counts as no blur."""
_PSF_ERROR = 0.022
"""The `ImageStatistics.misfit` of a Gaussian that was estimated. More rings less, and restores less."""
_SOFTNESS = 6
"""Times the square of sigma. Under a wide blur, total variation alone would turn a planet's shading into terraces."""


@dataclass(frozen=True, eq=False)
class GaussianDeconvolution:
    """The blur and the noise of one image, with which it or others like it are deconvolved."""

    sigma: float
    statistics: list[ImageStatistics]
    """For each colour or channel. There are none if `sigma` is 0."""

    @classmethod
    def fit(cls, image: Floats, noise: Floats, grey_weights: Array, sigma: float | None) -> "GaussianDeconvolution":
        """Learn from an image of (Y, X, samples), and from one that is as noisy but holds no scene.

        Unless it is given, `sigma` is estimated, and is 0 if there is no blur.
        """
        if sigma is None:
            sigma = _estimate_sigma(to_unit_range(image @ grey_weights))
        if not sigma:
            return cls(0.0, [])
        statistics = [_measure_statistics(image[..., k], noise[..., k], sigma) for k in range(image.shape[2])]
        return cls(float(sigma), statistics)

    def apply(self, image: Floats, strength: float) -> Floats:
        """Deconvolve an image of (Y, X, samples), tile by tile."""
        psf = kernels.gaussian(self.sigma)
        method = Method(strength=strength)
        plane = Box.of(image.shape)
        tiles = Tiling(plane.shape, TILE_SIDE).touching().values()
        jobs = list(product(range(len(self.statistics)), tiles))
        result = image.copy()
        for n, (k, tile) in enumerate(jobs):
            padded = tile.grown(len(psf) + _EXTRA_HALO) & plane
            with stage(n / len(jobs), (n + 1) / len(jobs)):
                blur = fastest_convolution(psf, padded.shape)
                restored = method.restore(blur, image[*padded.slices, k], self.statistics[k])
            result[*tile.slices, k] = restored[tile.within(padded)]
        return result


def _estimate_sigma(grey: Floats) -> float:
    """Estimate the blur by the sharpness index, but as no wider than the strongest edges.

    No blur can exceed those, and the sharpness index overrates that of a small disc.
    """
    if min(grey.shape) < _LEAST_SIDE:
        return 0.0
    sigma = _edge_sigma(grey)
    if sigma >= _LEAST_SIGMA:
        sigma = min(sigma, blur_width(grey[*map(_fast_middle, grey.shape)]))
    return sigma if sigma >= _LEAST_SIGMA else 0.0


def _fast_middle(side: int) -> slice:
    """Cut a few pixels off both ends of an axis, to leave a length whose Fourier transform is fast."""
    length = next(length for length in range(side, 0, -1) if fft.next_fast_len(length, real=True) == length)
    start = (side - length) // 2
    return slice(start, start + length)


def _edge_sigma(grey: Floats) -> float:
    """Return the sigma of the strongest edges, from how much their gradient falls under further blur.

    Blurred by 1 and by 2 pixels more, a step has peak gradients whose squared ratio is (sigma² + 4) / (sigma² + 1).
    """
    neighbourhood = np.ones((5, 5))
    fine_peaks = cv2.dilate(_gradient_magnitude(grey, 1), neighbourhood)
    coarse_peaks = cv2.dilate(_gradient_magnitude(grey, 2), neighbourhood)
    is_strong = coarse_peaks > 0.5 * coarse_peaks.max()
    if not is_strong.any():
        return 0.0
    squared_ratio = np.median(fine_peaks[is_strong] / coarse_peaks[is_strong]) ** 2
    variance = max(4 - squared_ratio, 0) / max(squared_ratio - 1, 1e-3)
    return float(np.sqrt(variance))


def _measure_statistics(plane: Floats, noise: Floats, sigma: float) -> ImageStatistics:
    """Measure a plane for the solver, and allow for its noise and for an error in the PSF."""
    statistics = ImageStatistics.of([plane], kernels.gaussian(sigma))
    variance = _noise_variance(plane, noise, statistics, sigma)
    misfit = np.sqrt(_PSF_ERROR**2 + 2 * variance / statistics.gradient_scale**2)
    return replace(statistics, softness=_SOFTNESS * sigma**2, misfit=float(misfit))


def _noise_variance(plane: Floats, noise: Floats, statistics: ImageStatistics, sigma: float) -> float:
    """Return the variance of white noise, in grey levels, that is as strong in the band that will be raised most.

    After demosaicing and compression, the finest detail tells nothing about the noise.
    """
    normalization = statistics.normalization
    impulse = np.pad(np.ones((1, 1)), int(4 * sigma) + 2)
    white_noise_gain = np.square(_amplified_band(impulse, sigma)).sum()
    power = np.square(_amplified_band(noise / np.float32(normalization.step), sigma))
    power = cv2.GaussianBlur(power, (0, 0), 3 * sigma + 2)
    # An empty sky may be far less noisy than the subject, so it is the edges that count.
    weights = _gradient_magnitude(normalization.levels(plane), 2 * sigma) + 1e-9
    variance: float = weighted_median(power[::3, ::3], weights[::3, ::3].astype(float)) / white_noise_gain
    return variance


def _amplified_band(image: Array, sigma: float) -> Array:
    """Filter out all but the frequencies at which deconvolving by `sigma` raises the noise most."""
    return cv2.GaussianBlur(image, (0, 0), 0.5 * sigma) - cv2.GaussianBlur(image, (0, 0), 0.7 * sigma + 0.3)


def _gradient_magnitude(image: Array, sigma: float) -> Array:
    gradient_y, gradient_x = np.gradient(cv2.GaussianBlur(image, (0, 0), sigma))
    magnitude: Array = np.hypot(gradient_y, gradient_x)
    return magnitude
