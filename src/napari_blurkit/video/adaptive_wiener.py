"""The adaptive Wiener filter (Hardie, 2007), and its refinement along edges (T. Zhu, 2016, chapter 6).

The scene's autocorrelation is taken to be ``variance * rho ** distance``, with a variance that is measured at each
place. Instead of solving for each window, a few variances are solved for over the whole image and blended.
"""

import cv2
import numpy as np

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._core.progress import checkpoint, quietly, stage
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._inverse.operator import Observation, Operator, frequencies
from napari_blurkit._inverse.wiener import solve_wiener

_RHO = 0.75
"""The correlation of neighbouring fine pixels. This is Hardie's value."""
_EDGE_RHO = 0.45
"""The same along edges. A lower one is sharper, and noisier."""
_VARIANCES = np.geomspace(8, 8192, 6)
"""In grey levels squared. More of them follow the local variance more closely, and each takes one more solution."""
_WINDOW_SIDE = 3
"""In a frame's pixels: the window in which the variance is measured."""
_LOCAL_MEAN_FREQUENCY = 0.06
"""In cycles a pixel. What is coarser is a window's own mean, which the filter leaves alone."""

_CANNY_SIGMA = 1.2
_CANNY_BLOCK = 48
"""In pixels. Smaller blocks find weaker edges beside strong ones, and more false ones."""
_STRONG_EDGE_SHARE = 0.1
"""The share of a block's pixels that are above its high threshold."""
_LOW_THRESHOLD = 0.4
"""As a share of the high one."""
_INTEGER_THRESHOLD = 1000
_LARGEST_INTEGER_GRADIENT = 20_000
"""OpenCV's detector takes int16 gradients and one threshold, so they are scaled to make each place's the same."""


def stationary_wiener(
    operator: Operator, observation: Observation, variance: float, rho: float = _RHO, iterations: int = 12
) -> Floats:
    """Return the whole scene, for one variance everywhere."""
    frequency_y, frequency_x = frequencies(operator.scene_shape)
    squared_frequency = np.square(frequency_y) + np.square(frequency_x)
    # This is the Fourier transform of the autocorrelation.
    decay = -np.log(rho)
    power_spectrum = variance * 2 * np.pi * decay / (decay**2 + 4 * np.pi**2 * squared_frequency) ** 1.5
    high_pass = squared_frequency / (squared_frequency + _LOCAL_MEAN_FREQUENCY**2)
    precision = (high_pass / power_spectrum).astype(np.float32)
    with quietly():
        return solve_wiener(operator, observation, precision=precision, iterations=iterations)


def adaptive_wiener(operator: Operator, observation: Observation, factor: int, enhance_edges: bool) -> Array:
    """Return the part of the scene that is in view, on a grid `factor` times as fine as the frames'."""
    variance_index = _local_variance_index(observation, _WINDOW_SIDE * factor)
    with stage(0, 0.5 if enhance_edges else 1):
        scene = _blend_solutions(operator, observation, variance_index, _RHO, 1.0)
    if not enhance_edges:
        return scene

    edges = _local_canny(scene).astype(np.float32)
    edge_weights = cv2.dilate(edges, np.ones((factor + 1, factor + 1)))
    edge_weights = cv2.GaussianBlur(edge_weights, (0, 0), 1)
    with stage(0.5, 1):
        along_edges = _blend_solutions(operator, observation, variance_index, _EDGE_RHO, edge_weights)
    return (1 - edge_weights) * scene + along_edges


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


def _blend_solutions(
    operator: Operator, observation: Observation, variance_index: Array, rho: float, weights: Array | float
) -> Array:
    """Interpolate at each pixel between the solutions for the two nearest variances, and multiply by `weights`."""
    scene = np.zeros(variance_index.shape, np.float32)
    for n, variance in enumerate(_VARIANCES):
        checkpoint(n / len(_VARIANCES))
        share = np.maximum(1 - np.abs(variance_index - n), 0) * weights
        if share.any():
            scene += share * operator.crop(stationary_wiener(operator, observation, variance, rho))
    return scene


def _local_canny(scene: Array) -> Mask:
    """Find edges by Canny's method, with thresholds that follow the gradients of each block."""
    smoothed = cv2.GaussianBlur(scene, (0, 0), _CANNY_SIGMA)
    gradient_x = cv2.Sobel(smoothed, cv2.CV_32F, 1, 0)
    gradient_y = cv2.Sobel(smoothed, cv2.CV_32F, 0, 1)
    threshold = _high_thresholds(np.hypot(gradient_x, gradient_y))

    def to_integers(gradient: Array) -> Array:
        scaled: Array = _INTEGER_THRESHOLD * gradient / threshold
        return scaled.clip(-_LARGEST_INTEGER_GRADIENT, _LARGEST_INTEGER_GRADIENT).astype(np.int16)

    low = _INTEGER_THRESHOLD * _LOW_THRESHOLD
    edges = cv2.Canny(to_integers(gradient_x), to_integers(gradient_y), low, _INTEGER_THRESHOLD, L2gradient=True)
    return edges.astype(bool)


def _high_thresholds(magnitude: Array) -> Array:
    """Return Canny's high threshold at each pixel, interpolated between those of the blocks."""
    block_rows, block_cols = (ceil_div(side, _CANNY_BLOCK) for side in magnitude.shape)
    thresholds = np.empty((block_rows, block_cols), np.float32)
    for i, strip in enumerate(np.array_split(magnitude, block_rows)):
        for j, block in enumerate(np.array_split(strip, block_cols, axis=1)):
            thresholds[i, j] = np.quantile(block, 1 - _STRONG_EDGE_SHARE)
    # With a floor from the whole image, a smooth block has no edges.
    floor = 2 * np.median(magnitude) + 1e-3
    interpolated: Array = cv2.resize(np.maximum(thresholds, floor), magnitude.shape[::-1])
    return interpolated
