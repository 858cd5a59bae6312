"""Edge spread and the local spectrum, weighed together into the chance that each cell is blurred."""

from typing import Any

import cv2
import numpy as np
from scipy.special import expit

from napari_blurkit._core.typing import Floats
from napari_blurkit._image.resampling import downsample_mean
from napari_blurkit.maps.cells import CELL, View
from napari_blurkit.maps.edge_spread import edge_votes

WEIGHTS = np.array([-1.93, 0.32, -22.05, 18.99, 1.6], np.float32)
"""For the four `features`, and a constant. `benchmarks/maps_fit.py` finds them."""

_REACH, _STEP = 40, 20
_FEW_EDGES = 0.05
_BAND_SIGMAS = 1.6, 3.6
_NOISE_GAINS = 0.0685, 0.0167
"""The share of white noise's variance that is in the finer and in the coarser band."""
_NOISE_MARGIN, _NOISE_FLOOR, _FAINTEST = 1.5, 4, 1
_PEAK_WINDOW = np.ones((5, 5), np.uint8)


def features(view: View) -> Floats:
    """Return (Y, X, 4): how many edges are sharp, how many blurred, and two ratios of a fine band to a coarse one.

    The first ratio is between the bands' peaks nearby, and the second between their energies in the cell. In focus,
    the fine band gathers into peaks. Noise and compression spread it evenly, and so cancel between the two.
    """
    blurs = [view.soft, *(cv2.GaussianBlur(view.grey, (0, 0), sigma) for sigma in _BAND_SIGMAS)]
    energies = [
        np.maximum(
            downsample_mean(np.square(blurs[n] - blurs[n + 1]), CELL) - _NOISE_MARGIN * gain * view.noise_variance, 0
        )
        for n, gain in enumerate(_NOISE_GAINS)
    ]
    peaks = [cv2.dilate(energy, _PEAK_WINDOW) for energy in energies]
    floor = _FAINTEST + _NOISE_FLOOR * _NOISE_GAINS[0] * view.noise_variance
    ratios: list[Any] = [fine / (fine + coarse + floor) for fine, coarse in (peaks, energies)]
    sharp, blurred, *ratios = view.matte([*edge_votes(view), *ratios], _REACH, _STEP)
    return np.stack([np.log(sharp + _FEW_EDGES), np.log(blurred + _FEW_EDGES), *ratios], -1)


def blurred_chance(view: View) -> Floats:
    """Return the chance that people would call each cell blurred."""
    return expit((features(view) * WEIGHTS[:-1]).sum(-1) + WEIGHTS[-1])  # type: ignore[no-any-return]
