"""Integrating a kernel's formula over each pixel, by sampling it on a finer grid."""

import numpy as np

from napari_blurkit._core.typing import Array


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
