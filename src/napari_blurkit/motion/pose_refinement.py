"""Least squares on the simplex, for the mixture of some warps of a sharp image that best gives a blurred one.

A fit by Fourier transforms has to guess what lies under saturated pixels. This one looks only at the other pixels.
"""

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._inverse.fista import fista
from napari_blurkit.motion.path import transform_points

_MAX_PIXELS = 6000
"""More pixels give less noisy weights, and take longer."""
_ITERATIONS = 400
"""More converge further, and take longer."""


def refine_weights(blurred: Floats, sharp: Floats, usable: Mask, homographies: Array, weights: Array) -> Array:
    """Improve the `weights` of some poses. They are not negative, and add up to 1."""
    # Pixels are drawn in proportion to their gradient, since flat ones look the same in all poses.
    edge_strength = np.hypot(*np.gradient(cv2.GaussianBlur(blurred, (0, 0), 1)), dtype=float) * usable
    count = min(_MAX_PIXELS, cv2.countNonZero(edge_strength))
    if count < len(homographies):
        return weights
    rng = np.random.default_rng(0)
    pixels = rng.choice(blurred.size, count, replace=False, p=edge_strength.ravel() / edge_strength.sum())
    points = np.column_stack(np.unravel_index(pixels, blurred.shape))

    sharp_points = transform_points(np.linalg.inv(homographies), points)
    xy_map = sharp_points[..., ::-1].astype(np.float32)
    residuals = cv2.remap(sharp, xy_map, None, cv2.INTER_LINEAR) - blurred.ravel()[pixels]  # (pose, pixel)
    # As the weights add up to 1, the mixture's residual is the mixture of these, and its square is wᵀ G w.
    gram = residuals @ residuals.T
    gram /= np.linalg.norm(gram) or 1  # This bounds its eigenvalues, so that a step of 1 is safe.

    def projected_gradient_step(w: Array) -> Array:
        return _project_onto_simplex(w - gram @ w)

    return fista(projected_gradient_step, weights.astype(np.float32), _ITERATIONS)


def _project_onto_simplex(values: Array) -> Array:
    """Return the nearest values that are not negative and add up to 1."""
    descending = np.sort(values)[::-1]
    counts = np.arange(1, len(values) + 1, dtype=np.float32)
    threshold = ((descending.cumsum() - 1) / counts).max()
    projection: Array = np.maximum(values - threshold, 0)
    return projection
