"""Telling, without the truth, whether taking out an estimated blur has improved an image.

A measure of sharpness cannot tell, since a wrong kernel is one that made the image look sharper still. But undoing a
real blur mostly moves light between levels that the image already has. Undoing one that is not there rings, and goes
beyond the darkest and the brightest of them. `benchmarks/deblur_quality.py` counts how often this check is right.
"""

import cv2
import numpy as np

from napari_blurkit._core.progress import quietly
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._inverse.convolution import Convolution
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.statistics import ImageStatistics

ESTIMATED_PSF_ERROR = 0.028
"""The `ImageStatistics.misfit` of a kernel that was estimated blind. More rings less, and restores less."""
_MOST_OVERSHOOT = 0.12
"""Of `_overshoot`. Less catches more failures, and refuses more results that were a gain."""
_GROUND_MARGIN = 0.25
"""As a share of the range. An image whose median is nearer to one end shows objects on a ground."""


def is_improvement(blurred: Array, restored: Array) -> bool:
    """Say whether a `restored` plane is probably nearer to the scene than the `blurred` one that it was made from."""
    return _overshoot(inpaint(blurred.astype(np.float32)), restored) <= _MOST_OVERSHOOT


def kernel_improves(sample: Floats, kernel: Array) -> bool:
    """Try a kernel on a sample of an image. The user's strength plays no part, so it cannot change the answer."""
    statistics = ImageStatistics.of([sample], kernel).with_psf_error(ESTIMATED_PSF_ERROR)
    with quietly():
        restored = Method().restore(Convolution(kernel, sample.shape), sample, statistics)
    return is_improvement(sample, restored)


def _overshoot(blurred: Floats, restored: Array) -> float:
    """Return the share of the change's energy that lies beyond the range of `blurred`. Holes do not count."""
    darkest, median, brightest = np.percentile(cv2.GaussianBlur(blurred, (0, 0), 1), [0, 50, 100])
    change = np.nansum(np.square(restored - blurred, dtype=float))
    if not (change and darkest < brightest):
        return 0.0
    above = np.maximum(restored - np.maximum(blurred, brightest), 0)
    below = np.maximum(np.minimum(blurred, darkest) - restored, 0)

    # Spots on a dark ground rightly grow brighter, and print on a bright one darker.
    margin = _GROUND_MARGIN * (brightest - darkest)
    weight_above = min((median - darkest) / margin, 1)
    weight_below = min((brightest - median) / margin, 1)
    beyond = weight_above * np.square(above) + weight_below * np.square(below)
    return float(np.nansum(beyond) / change)
