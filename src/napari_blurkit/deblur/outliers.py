"""Finding hot pixels and bright aggregates, which must not decide how the rest of an image is restored."""

from collections.abc import Sequence

import cv2
import numpy as np

from napari_blurkit._core.typing import Array

_OBJECT_FOOTPRINT = np.ones((15, 15), np.uint8)
"""An object is a peak that is the brightest in this neighbourhood. An aggregate's skirt is taken to be as wide."""
_LEAST_PROMINENCE = 6
"""In standard deviations of the noise. Less counts dimmer objects, and more peaks of the noise."""
_LEAST_OBJECTS = 8
"""Among fewer, the brightest is the subject, and no outlier."""
_OUTLIER_FACTOR = 6
"""Times the upper quartile of the objects' brightness. Less leaves out more of the real, bright objects."""
_HOT_PIXEL_FACTOR = 2
"""Times the brightest object. It leaves room for the peak that the median filter cut off."""
_DARK_GROUND = 0.5
"""Of the objects' brightness. A plane whose median is higher is a photograph, or a brightfield image."""


def outlier_threshold(samples: Sequence[Array], may_be_fluorescence: bool) -> float:
    """Return the value far above nearly all objects in some planes or volumes, or infinity if there are few.

    Only fluorescence has aggregates. A photograph's lamps are a part of its subject, which would stay blurred if the
    prior were fitted without them.
    """
    projections = [np.fmax.reduce(sample.reshape(-1, *sample.shape[-2:])).astype(float) for sample in samples]
    values = np.concatenate([projection[np.isfinite(projection)][::7] for projection in projections])
    if not values.size:
        return np.inf
    ground = float(np.percentile(values, 5))
    heights = np.concatenate([_object_heights(projection - ground) for projection in projections])
    if len(heights) < _LEAST_OBJECTS:
        return np.inf
    usual_height = float(np.percentile(heights, 75))
    limit = _OUTLIER_FACTOR * usual_height
    has_dark_ground = samples[0].ndim == 3 or np.median(values) - ground < _DARK_GROUND * usual_height
    if not (may_be_fluorescence and has_dark_ground):
        limit = max(limit, _HOT_PIXEL_FACTOR * float(heights.max()))
    return ground + limit


def without_outliers(pixels: Array, threshold: float) -> Array:
    """Put NaN in the place of a plane's or a volume's outliers, and of the skirts of those wider than a pixel."""
    is_outlier = pixels > threshold
    if not is_outlier.any():
        return pixels
    for plane in is_outlier.reshape(-1, *pixels.shape[-2:]):
        aggregates = cv2.medianBlur(plane.astype(np.uint8), 3)
        plane |= cv2.dilate(aggregates, _OBJECT_FOOTPRINT) > 0
    return np.where(is_outlier, np.nan, pixels)


def _object_heights(light: Array) -> Array:
    """List the peaks that stand clear of the noise. A median filter first takes out the hot pixels."""
    plane = np.nan_to_num(light, posinf=0, neginf=0).astype(np.float32)
    smooth = cv2.medianBlur(plane, 3)
    sigma = 1.4826 * np.percentile(np.abs(plane - smooth)[::3, ::3], 60)  # A ninth of the pixels are their own median.
    is_peak = smooth == cv2.dilate(smooth, _OBJECT_FOOTPRINT)
    is_peak &= smooth - cv2.erode(smooth, _OBJECT_FOOTPRINT) > _LEAST_PROMINENCE * sigma
    # A peak may be flat, as a saturated one is, and still counts once.
    _, labels = cv2.connectedComponents(is_peak.astype(np.uint8))
    _, first_pixels = np.unique(labels[is_peak], return_index=True)
    heights: Array = smooth[is_peak][first_pixels]
    return heights
