"""Taking hot pixels out of one plane, so that they are not mistaken for sharp detail."""

import numpy as np

from napari_blurkit._core.typing import Floats
from napari_blurkit._image.jit import jit
from napari_blurkit._image.noise import NoiseModel

_MIN_EXCESS = 5
"""In standard deviations of the noise. Less takes out warmer pixels, and more peaks of the noise."""
_MAX_SPILL = 0.08
"""The share of its excess that a hot pixel's neighbours may have. More takes out the sharpest real spots too."""
_SPILL_NOISE = 1.5
"""What noise may add to that, in its standard deviations."""


def without_hot_pixels(grey: Floats, noise: NoiseModel) -> Floats:
    """Replace each pixel that is far brighter than its neighbours, and spills no light on them, by their mean."""
    padded = np.pad(grey, 2, "reflect")
    return _replace_hot_pixels(padded, noise.dark, noise.sigma, noise.shot_noise_gain)


@jit
def _replace_hot_pixels(padded: Floats, dark: float, sigma: float, shot_noise_gain: float) -> Floats:
    out = padded[2:-2, 2:-2].copy()
    for y in range(2, padded.shape[0] - 2):
        for x in range(2, padded.shape[1] - 2):
            above, below, left, right = padded[y - 1, x], padded[y + 1, x], padded[y, x - 1], padded[y, x + 1]
            # The brightest neighbour is left out, since it may be hot too. A line has two bright ones.
            second_brightest = max(min(above, below), min(left, right), min(max(above, below), max(left, right)))
            excess = padded[y, x] - second_brightest
            near = (above + below + left + right - max(above, below, left, right)) / 3
            variance = sigma**2 + sigma * shot_noise_gain * max(near - dark, 0)
            if excess <= 0 or excess**2 <= _MIN_EXCESS**2 * variance:
                continue
            far = (padded[y - 2, x] + padded[y + 2, x] + padded[y, x - 2] + padded[y, x + 2]) / 4
            if near - far <= _MAX_SPILL * excess + _SPILL_NOISE * np.sqrt(variance):
                out[y - 2, x - 2] = near
    return out
