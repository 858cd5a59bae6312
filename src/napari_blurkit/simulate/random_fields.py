"""Random surfaces and shapes, made by smoothing white noise."""

import cv2
import numpy as np

from napari_blurkit._core.typing import Array

_SHAPE = (512, 512)
"""That of scikit-image's sample images."""
_EDGE_SIGMA = 0.7
"""The softness of a blob's outline, in pixels."""


def random_surface(rng: np.random.Generator, sigma: float) -> Array:
    """Return a Gaussian random field from 0 to 1, with hills about `sigma` pixels across."""
    noise = rng.standard_normal(_SHAPE, np.float32)
    surface = cv2.GaussianBlur(noise, (0, 0), sigma, borderType=cv2.BORDER_REFLECT)
    normalized: Array = (surface - surface.min()) / np.ptp(surface)
    return normalized


def random_blobs(rng: np.random.Generator, sigma: float, coverage: float) -> Array:
    """Return a soft mask of the tops of such hills, which cover the share `coverage` of the field."""
    surface = random_surface(rng, sigma)
    is_blob = surface > np.quantile(surface, 1 - coverage)
    mask: Array = cv2.GaussianBlur(is_blob.astype(np.float32), (0, 0), _EDGE_SIGMA)
    return mask
