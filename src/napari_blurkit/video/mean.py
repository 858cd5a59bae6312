"""A running weighted mean of frames, and its noise from the difference between two halves of them."""

import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.inpainting import inpaint


class RunningMean:
    """The sums are in float64, so that a long video with a large offset loses nothing."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        """Start empty, for frames of (Y, X, samples)."""
        self.weighted_sum = np.zeros(shape)
        self.total_weight = np.zeros((*shape[:2], 1))

    def add(self, pixels: Array, weights: Array) -> None:
        """Add a finite frame, with a weight for each pixel."""
        weights = weights[..., np.newaxis]
        self.weighted_sum += weights * pixels.astype(float)
        self.total_weight += weights

    def image(self) -> Floats:
        """Return the mean. What no frame has covered is inpainted."""
        total_weight = np.where(self.total_weight > 0, self.total_weight, np.nan)
        mean = (self.weighted_sum / total_weight).astype(np.float32)
        planes = [inpaint(plane) for plane in np.moveaxis(mean, 2, 0)]
        return np.stack(planes, -1)


def mean_and_noise(early: RunningMean, late: RunningMean) -> tuple[Floats, Floats]:
    """Return the mean of two halves of a video, and an image that is as noisy as that mean but holds no scene.

    The second is the difference of the halves, scaled. It is 0 if either half is empty.
    """
    both = RunningMean(early.weighted_sum.shape)
    np.add(early.weighted_sum, late.weighted_sum, out=both.weighted_sum)
    np.add(early.total_weight, late.total_weight, out=both.total_weight)
    image = both.image()
    if not early.total_weight.any() or not late.total_weight.any():
        return image, np.zeros_like(image)
    scale = np.sqrt(early.total_weight * late.total_weight) / np.maximum(both.total_weight, 1e-300)
    noise = (early.image() - late.image()) * scale
    return image, noise.astype(np.float32)
