"""A running weighted mean of frames, and its noise from the difference between two halves of them."""

import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.jit import fmax, jit

_LEAST_WEIGHT = np.finfo(np.float32).tiny


class RunningMean:
    """It holds the mean itself and not a sum (West, 1979), so float32 is enough even under a large offset."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        """Start empty, for frames of (Y, X, samples)."""
        self.mean = np.zeros(shape, np.float32)
        self.total_weight = np.zeros(shape[:2], np.float32)

    def add(self, pixels: Array, weights: Array) -> None:
        """Add a finite frame, with a weight for each pixel."""
        pixels = np.ascontiguousarray(pixels, np.float32).reshape(self.mean.size)
        weights = np.ascontiguousarray(weights, np.float32).reshape(self.total_weight.size)
        _update_mean(self.mean.ravel(), self.total_weight.ravel(), pixels, weights)

    def __add__(self, other: "RunningMean") -> "RunningMean":
        """Return the mean of the frames of both."""
        both = RunningMean(self.mean.shape)
        both.mean[:] = self.mean
        both.total_weight[:] = self.total_weight
        both.add(other.mean, other.total_weight)
        return both

    def image(self) -> Floats:
        """Return the mean. What no frame has covered is inpainted."""
        is_covered = self.total_weight > 0
        planes = [inpaint(np.where(is_covered, plane, np.nan)) for plane in np.moveaxis(self.mean, 2, 0)]
        return np.stack(planes, -1)


@jit
def _update_mean(mean: Floats, total_weight: Floats, pixels: Floats, weights: Floats) -> None:
    """Move a mean toward a frame, by that frame's share of the new total weight. All are flattened."""
    samples = np.uint64(len(mean) // len(weights))
    for n in range(len(weights)):
        total_weight[n] += weights[n]
    for k in range(samples):
        for n in range(np.uint64(len(weights))):
            share = weights[n] / fmax(total_weight[n], _LEAST_WEIGHT)
            place = n * samples + k
            mean[place] += share * (pixels[place] - mean[place])


def mean_and_noise(early: RunningMean, late: RunningMean) -> tuple[Floats, Floats]:
    """Return the mean of two halves of a video, and an image that is as noisy as that mean but holds no scene.

    The second is the difference of the halves, scaled. It is 0 if either half is empty.
    """
    both = early + late
    image = both.image()
    if not early.total_weight.any() or not late.total_weight.any():
        return image, np.zeros_like(image)
    total_weight = np.maximum(both.total_weight, _LEAST_WEIGHT)
    scale = np.sqrt(early.total_weight) * np.sqrt(late.total_weight) / total_weight
    return image, (early.image() - late.image()) * scale[..., np.newaxis]
