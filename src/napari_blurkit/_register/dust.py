"""Finding dust and hot pixels, which stay with the sensor and would pin any alignment to no motion."""

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats, Mask

_STILL = 0.7
"""The share of a spot's fine detail that must be the same in every view."""
_ABOVE_TYPICAL = 4
"""How much more detail than the typical spot a speck has."""
_MOST_DUST = 0.15
"""If more of the frame than this is still, it is the scene that is still."""


def standardised(view: Array) -> Floats:
    """Give a view a mean of 0 and a deviation of 1. Missing pixels become 0."""
    known = np.isfinite(view)
    values = view if known.all() else view[known]
    if not values.size or values.min() == values.max():
        return np.zeros(view.shape, np.float32)
    return np.where(known, (view - values.mean()) / values.std(), 0).astype(np.float32, copy=False)


def find_dust(*views: Array) -> Mask:
    """Mark the sharp spots that do not change between views, in which the scene moves or goes out of focus."""
    details = np.stack([view - cv2.GaussianBlur(view, (0, 0), 3) for view in map(standardised, views)])
    shared = cv2.GaussianBlur(np.square(np.mean(details, axis=0)), (0, 0), 2)
    total = cv2.GaussianBlur(np.mean(np.square(details), axis=0), (0, 0), 2)
    dust = (shared > _STILL * total) & (shared > _ABOVE_TYPICAL * np.median(total))
    dust = cv2.dilate(dust.astype(np.uint8), np.ones((3, 3), np.uint8)).astype(bool)
    return dust if dust.mean() < _MOST_DUST else np.zeros_like(dust)
