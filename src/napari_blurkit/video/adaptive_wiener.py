"""The adaptive Wiener filter (Hardie, 2007).

The scene's autocorrelation is taken to be ``variance * rho ** distance``, with a variance that is measured at each
place. Instead of solving for each window, a few variances are solved for over the whole image and blended.
"""

import cv2
import numpy as np

from napari_blurkit._core.progress import checkpoint, quietly
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.operator import Observation, Operator, frequencies
from napari_blurkit._inverse.wiener import solve_wiener

_RHO = 0.75
"""The correlation of neighbouring fine pixels. This is Hardie's value."""
_VARIANCES = np.geomspace(8, 8192, 6)
"""In grey levels squared. More of them follow the local variance more closely, and each takes one more solution."""
_WINDOW_SIDE = 3
"""In a frame's pixels: the window in which the variance is measured."""
_LOCAL_MEAN_FREQUENCY = 0.06
"""In cycles a pixel. What is coarser is a window's own mean, which the filter leaves alone."""


def stationary_wiener(operator: Operator, observation: Observation, variance: float, iterations: int = 12) -> Floats:
    """Return the whole scene, for one variance everywhere."""
    frequency_y, frequency_x = frequencies(operator.scene_shape)
    squared_frequency = np.square(frequency_y) + np.square(frequency_x)
    # This is the Fourier transform of the autocorrelation.
    decay = -np.log(_RHO)
    power_spectrum = variance * 2 * np.pi * decay / (decay**2 + 4 * np.pi**2 * squared_frequency) ** 1.5
    high_pass = squared_frequency / (squared_frequency + _LOCAL_MEAN_FREQUENCY**2)
    precision = (high_pass / power_spectrum).astype(np.float32)
    with quietly():
        return solve_wiener(operator, observation, precision=precision, iterations=iterations)


def adaptive_wiener(operator: Operator, observation: Observation, factor: int) -> Array:
    """Return the part of the scene that is in view, on a grid `factor` times as fine as the frames'."""
    variance_index = _local_variance_index(observation, _WINDOW_SIDE * factor)
    scene = np.zeros(variance_index.shape, np.float32)
    for n, variance in enumerate(_VARIANCES):
        checkpoint(n / len(_VARIANCES))
        # Each pixel is interpolated between the solutions for the two nearest variances.
        share = np.maximum(1 - np.abs(variance_index - n), 0)
        if share.any():
            scene += share * operator.crop(stationary_wiener(operator, observation, variance))
    return scene


def _local_variance_index(observation: Observation, side: int) -> Array:
    """Measure the scene's variance in a window about each pixel, as a fractional index into `_VARIANCES`."""
    weights = observation.weights
    window = (side, side)
    mean_weight = cv2.blur(weights, window) + np.float32(1e-12)
    mean = cv2.blur(weights * observation.values, window) / mean_weight
    mean_square = cv2.blur(weights * observation.values**2, window) / mean_weight
    noise_variance = cv2.blur((weights > 0).astype(np.float32), window) / mean_weight
    variance = np.maximum(mean_square - mean**2 - noise_variance, 1)
    index: Array = np.interp(np.log(variance), np.log(_VARIANCES), range(len(_VARIANCES)))
    return index
