"""Integrating a kernel's formula over each pixel, by sampling it on a finer grid."""

import numpy as np
from scipy import sparse

from napari_blurkit._core.typing import Array, Floats


def subpixel_offsets(radius: int, oversampling: int) -> Array:
    """Return how far from the centre each sample lies, in pixels, along a side of ``2 * radius + 1`` pixels."""
    count = (2 * radius + 1) * oversampling
    offsets: Array = (np.arange(count) + 0.5) / oversampling - radius - 0.5
    return offsets


def sum_subpixels(samples: Array, oversampling: int) -> Array:
    """Add up the samples of each pixel of a plane."""
    rows = len(samples) // oversampling
    pixels: Array = samples.reshape(rows, oversampling, -1, oversampling).sum((1, 3))
    return pixels


def revolve(profiles: Array, spacing: float, radii: Array, pixel_size: Array, oversampling: int) -> Floats:
    """Turn radial profiles, (Z, radius) with samples `spacing` apart, into round planes, (Z, Y, X).

    `radii` is how many pixels they have to each side along Y and X. Each pixel is the mean over its area.
    """
    # Only one quadrant is computed, as a sparse matrix that interpolates and averages at once.
    y, x = (subpixel_offsets(radius, oversampling)[radius * oversampling :] for radius in radii)
    positions = np.hypot(pixel_size[0] * y[:, np.newaxis], pixel_size[1] * x).ravel() / spacing
    positions = np.minimum(positions, profiles.shape[1] - 1)
    below = np.minimum(positions.astype(int), profiles.shape[1] - 2)
    fractions = positions - below
    rows, cols = (np.arange(len(offsets)) // oversampling for offsets in (y, x))
    pixels = (rows[:, np.newaxis] * (radii[1] + 1) + cols).ravel()
    weights = np.concatenate([1 - fractions, fractions]) / oversampling**2
    places = (np.tile(pixels, 2), np.concatenate([below, below + 1]))
    matrix = sparse.csr_array((weights, places), shape=(pixels[-1] + 1, profiles.shape[1]))
    quadrant = (matrix @ profiles.T).T.reshape(-1, *(radii + 1)).astype(np.float32)
    return np.pad(quadrant, [(0, 0), (radii[0], 0), (radii[1], 0)], "reflect")
