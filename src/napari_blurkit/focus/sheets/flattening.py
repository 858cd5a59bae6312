"""The shape that a stack's layers share, by least-squares flattening (Lomask and others, 2006).

Neighbouring columns are registered along Z, and their shifts are integrated into a height. Every sheet in a column
takes part, so none has to be chosen, and the shape cannot cross over from one sheet to another.
"""

from dataclasses import replace

import cv2
import numpy as np
import scipy

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Floats
from napari_blurkit._image.jit import f32, jit
from napari_blurkit._image.resampling import upsample_linear
from napari_blurkit.focus.sheets.volume import Volume, typical

_BASELINES = (1, 1, 2, 2, 4, 4)
"""In bins, for each round. Near neighbours follow steep slopes. Far ones see across cells, and take out the drift."""
_POOLING = 1.5
"""Of the slopes, in scales. Less follows narrower folds, and more noise."""
_LEAST_WEIGHT = 0.02
"""As a share of the typical weight. Where there is less to register, the shape is left as it is."""


def common_shape(volume: Volume, scale: float, thickness: float) -> Floats:
    """Return a height for each bin, in slices and up to a constant, along which the layers run."""
    smooth = replace(volume, signal=scipy.ndimage.gaussian_filter1d(volume.signal, thickness / 2, 0, mode="nearest"))
    shape = np.zeros(volume.signal.shape[1:], np.float32)
    for baseline in _BASELINES:
        checkpoint()
        flat = flattened(smooth, shape).binned_to(baseline * volume.binning)
        sigma = max(_POOLING * scale / flat.binning, 1)
        down = _slopes(flat.signal[:, :-1], flat.signal[:, 1:], sigma, thickness)
        across = _slopes(flat.signal[..., :-1], flat.signal[..., 1:], sigma, thickness)
        shape += upsample_linear(_integrated(down, across), baseline, shape.shape)
    return shape


def flattened(volume: Volume, shape: Floats) -> Volume:
    """Shift each column so that `shape` becomes level. Its level 0 then lies in the slice ``shape - shape.max()``."""
    levels = len(volume.signal) + int(np.ceil(np.ptp(shape)))
    return replace(volume, signal=_shifted_columns(volume.signal, shape - shape.max(), levels))


def _slopes(first: Floats, second: Floats, sigma: float, thickness: float) -> Floats:
    """Estimate how much deeper the layers lie in `second` than in `first`, by one Lucas-Kanade step."""
    if not first.size:
        return np.zeros(first.shape[1:], np.float32)
    pulls, weights = _gradient_products(np.ascontiguousarray(first), np.ascontiguousarray(second))
    # The step is sound only for shifts of less than a sheet's thickness, so none is let be longer than two.
    weights = np.maximum(weights, np.abs(pulls) / np.float32(2 * thickness))
    saturation = 1 / (weights + typical(weights))  # The brightest walls must not decide alone.
    pooled_pulls = cv2.GaussianBlur(pulls * saturation, (0, 0), sigma)
    pooled_weights = cv2.GaussianBlur(weights * saturation, (0, 0), sigma)
    return np.asarray(pooled_pulls / (pooled_weights + _LEAST_WEIGHT))


def _integrated(down: Floats, across: Floats) -> Floats:
    """Find the height whose differences come closest to these, by solving Poisson's equation."""
    divergence = np.diff(down, axis=0, prepend=0, append=0) + np.diff(across, axis=1, prepend=0, append=0)
    along_y, along_x = (2 * np.cos(np.pi * np.arange(side) / side) - 2 for side in divergence.shape)
    laplacian = np.add.outer(along_y, along_x)
    laplacian[0, 0] = np.inf
    height: Floats = scipy.fft.idctn(scipy.fft.dctn(divergence) / laplacian).astype(np.float32)
    return height


@jit
def _gradient_products(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """Return the numerator and the denominator of each pair of columns' shift.

    They are taken on the gradients along Z, which leaves out haze. Their ratio does not depend on which is brighter.
    """
    pulls = np.zeros(first.shape[1:], np.float32)
    weights = np.zeros(first.shape[1:], np.float32)
    for z in range(1, len(first) - 1):
        for y in range(first.shape[1]):
            for x in range(first.shape[2]):
                first_below = first[z, y, x] - first[z - 1, y, x]
                first_above = first[z + 1, y, x] - first[z, y, x]
                second_below = second[z, y, x] - second[z - 1, y, x]
                second_above = second[z + 1, y, x] - second[z, y, x]
                pulls[y, x] += f32(0.5) * (first_below * second_above - second_below * first_above)
                weights[y, x] += (first_above - first_below) * (second_above - second_below)
    return pulls, weights


@jit
def _shifted_columns(signal: Floats, floor: Floats, levels: int) -> Floats:
    """Interpolate each column from its own `floor` on. Beyond the stack, its first and last slices are repeated."""
    depth, rows, cols = signal.shape
    out = np.empty((levels, rows, cols), np.float32)
    for level in range(levels):
        for y in range(rows):
            for x in range(cols):
                z = min(max(floor[y, x] + f32(level), f32(0)), f32(depth - 1))
                below = min(int(z), depth - 2)
                share = z - f32(below)
                out[level, y, x] = signal[below, y, x] + share * (signal[below + 1, y, x] - signal[below, y, x])
    return out
