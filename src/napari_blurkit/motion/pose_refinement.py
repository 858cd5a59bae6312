"""The mixture of some warps of a sharp image that best gives a blurred one, pixel by pixel.

A fit by Fourier transforms has to guess what lies under saturated pixels. This one only looks at the others.
"""

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._inverse.fista import fista
from napari_blurkit.motion.path import projected

_MOST_PIXELS, _STEPS = 6000, 400


def best_mixture(blurred: Floats, sharp: Floats, usable: Mask, poses: Array, weights: Array) -> Array:
    """Improve the `weights` of `poses`. They are not negative, and add up to 1."""
    slope = np.hypot(*np.gradient(cv2.GaussianBlur(blurred, (0, 0), 1)), dtype=float) * usable
    if (count := min(_MOST_PIXELS, cv2.countNonZero(slope))) < len(poses):
        return weights
    chosen = np.random.default_rng(0).choice(slope.size, count, replace=False, p=slope.ravel() / slope.sum())
    places = projected(np.linalg.inv(poses), np.column_stack(np.unravel_index(chosen, slope.shape)))
    errors = cv2.remap(sharp, places[..., ::-1].astype(np.float32), None, cv2.INTER_LINEAR) - blurred.ravel()[chosen]
    normal = errors @ errors.T
    normal /= np.linalg.norm(normal) or 1
    return fista(lambda x: _nearest_shares(x - normal @ x), weights.astype(np.float32), _STEPS)


def _nearest_shares(values: Array) -> Array:
    excess = (np.sort(values)[::-1].cumsum() - 1) / np.arange(1, len(values) + 1, dtype=np.float32)
    return np.maximum(values - excess.max(), 0)  # type: ignore[no-any-return]
