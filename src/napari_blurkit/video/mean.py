"""A running weighted mean of frames."""

from typing import Any

import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.inpainting import inpaint


class Mean:
    """Sums are in float64, so that a long video with a large offset loses nothing."""

    def __init__(self) -> None:
        """Start empty."""
        self.total: Any = np.float64(0)
        self.weight: Any = np.float64(0)

    def add(self, pixels: Array, weight: Array) -> None:
        """Take in finite (Y, X, samples), with a weight for each pixel."""
        self.total += weight[..., np.newaxis] * pixels.astype(float)
        self.weight += weight[..., np.newaxis]

    def image(self) -> Floats:
        """Return the mean. What no frame has seen is a smooth continuation of the rest."""
        mean = (self.total / np.where(self.weight > 0, self.weight, np.nan)).astype(np.float32)
        return np.stack([inpaint(plane) for plane in np.moveaxis(mean, 2, 0)], -1)


def joined(early: Mean, late: Mean) -> tuple[Floats, Floats]:
    """Return the mean of two halves of a video, and their difference, scaled to be as large as that mean's noise."""
    both = Mean()
    both.total, both.weight = early.total + late.total, early.weight + late.weight
    image = both.image()
    if not (np.any(early.weight) and np.any(late.weight)):
        return image, np.zeros_like(image)
    scale = np.sqrt(early.weight * late.weight) / np.maximum(both.weight, 1e-300)
    return image, ((early.image() - late.image()) * scale).astype(np.float32)
