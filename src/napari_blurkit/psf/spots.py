"""Finding beads or stars in a plane, as the peaks of a difference of Gaussians that is matched to the brightest."""

import numpy as np
from scipy import ndimage
from skimage.feature import peak_local_max

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.noise_estimation import estimate_noise
from napari_blurkit._image.resampling import downsample_mean, upsample_linear
from napari_blurkit.psf.families import GAUSSIAN_FWHM

_SPOTS_FOR_WIDTH = 5
"""This many of the brightest give the usual width. More are less misled by a clump, and bring in fainter ones."""
_MIN_SNR = 8
_MIN_RELATIVE_HEIGHT = 0.08
"""A spot stands out that far from the noise, and has this fraction of the response of the brightest ones."""
_SIGMA_PER_MAD = 1.4826
"""For normal noise, whose MAD is its median absolute deviation."""

_MAX_BACKGROUND_BINNING = 16
_MIN_BACKGROUND_BINS = 12
_BACKGROUND_WINDOW = 9
"""The background is a median over this many bins a side. Fewer follow it more closely, and take more off a spot."""


def find_spots(plane: Array, max_count: int) -> tuple[Array, float]:
    """Return the (row, column) of up to `max_count` spots, brightest first, and their usual FWHM in pixels."""
    plane = plane - _estimate_background(plane)
    plane = (plane / (np.abs(plane).max() or 1)).astype(np.float32)
    # The median takes out hot pixels, which would otherwise be the brightest spots.
    smoothed = ndimage.gaussian_filter(ndimage.median_filter(plane, 3), 0.7)
    noise = np.sqrt(estimate_noise(plane).variance(0))
    threshold = max(3 * noise, smoothed.max() / 3, 1e-9)
    brightest = peak_local_max(
        smoothed, min_distance=3, threshold_abs=threshold, exclude_border=False, num_peaks=_SPOTS_FOR_WIDTH
    )
    if not len(brightest):
        return brightest, 0.0
    fwhm = float(np.median([_fwhm_at(smoothed, peak) for peak in brightest]))

    sigma = fwhm / GAUSSIAN_FWHM
    response = ndimage.gaussian_filter(smoothed, sigma / 2) - ndimage.gaussian_filter(smoothed, 2 * sigma)
    response_noise = _SIGMA_PER_MAD * np.median(np.abs(response - np.median(response)))
    brightest_response = np.median(response[*brightest.T])
    threshold = max(_MIN_SNR * response_noise, _MIN_RELATIVE_HEIGHT * brightest_response)
    peaks = peak_local_max(
        response, min_distance=max(1, int(fwhm / 2)), threshold_abs=threshold, exclude_border=False, num_peaks=max_count
    )
    return peaks, fwhm


def width_at_half_maximum(profile: Array, peak: int) -> int:
    """Count the values around the index `peak` that are above half of it."""
    below_half = np.flatnonzero(profile < profile[peak] / 2)
    before = below_half[below_half < peak].max(initial=-1)
    after = below_half[below_half > peak].min(initial=len(profile))
    return int(max(after - before - 1, 1))


def _estimate_background(plane: Floats) -> Floats:
    """Follow an uneven illumination, on a scale far larger than a spot's."""
    binning = min(min(plane.shape) // _MIN_BACKGROUND_BINS, _MAX_BACKGROUND_BINNING)
    binning = max(1, binning)
    margin = _BACKGROUND_WINDOW // 2 + 1
    # Mirrored through its border, so that a ramp goes on as it was.
    padded = np.pad(downsample_mean(plane, binning), margin, "reflect", reflect_type="odd")
    background = ndimage.median_filter(padded, _BACKGROUND_WINDOW)[margin:-margin, margin:-margin]
    return upsample_linear(background, binning, plane.shape)


def _fwhm_at(plane: Array, peak: Array) -> float:
    """Return the geometric mean of a spot's height and width."""
    row, column = peak
    height = width_at_half_maximum(plane[:, column], row)
    width = width_at_half_maximum(plane[row], column)
    return float(np.sqrt(height * width))
