"""Gradient energy without the noise's share: the quickest way to rank planes of one scene.

This is the Tenengrad focus measure, with 5 x 5 Sobel filters.
"""

import cv2
import numpy as np
from numpy.typing import ArrayLike

from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array, Floats, Mask, Numbers
from napari_blurkit._image.noise import FOURTH_DIFFERENCE
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.metrics.score import Score

_SMOOTHING = np.array([1, 4, 6, 4, 1]) / 16
_DERIVATIVE = np.array([-1, -2, 0, 2, 1]) / 8
_NOISE_GAIN = 2 * (_SMOOTHING @ _SMOOTHING) * (_DERIVATIVE @ _DERIVATIVE)
"""The mean squared gradient of white noise whose variance is 1."""
_INTERIOR = np.s_[2:-2, 2:-2]
"""Where the filters do not reach beyond the tile."""


@capability
def gradient_energy(image: ArrayLike, *, axes: str | None = None) -> Numbers:
    """Measure the mean squared gradient, less what white noise and hot pixels add to it.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. Each plane is scored on its own.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    energy : float or (...) array
        One for each plane. It is in the square of the image's units for each pixel of distance, so it compares
        images of one scene.

    Examples
    --------
    A ramp that rises by 3 a row and by 4 a column has a squared gradient of 25:

    >>> import napari_blurkit as bk
    >>> import numpy as np
    >>> rows, cols = np.indices((64, 64))
    >>> round(bk.metrics.gradient_energy(3 * rows + 4 * cols))
    25
    """
    return GRADIENT_ENERGY.of(image, axes)


def energy_maps(grey: Floats, known: Mask) -> tuple[Floats, Floats, Mask]:
    """Return each pixel's share of the gradient energy and of the noise's variance, and the pixels that have one."""
    is_counted = np.zeros_like(known)
    is_counted[_INTERIOR] = known[_INTERIOR]
    gradient_x = cv2.sepFilter2D(grey, -1, _DERIVATIVE, _SMOOTHING)
    gradient_y = cv2.sepFilter2D(grey, -1, _SMOOTHING, _DERIVATIVE)
    noise_energy = np.square(cv2.sepFilter2D(grey, -1, FOURTH_DIFFERENCE, FOURTH_DIFFERENCE))
    energy = np.square(gradient_x) + np.square(gradient_y) - np.float32(_NOISE_GAIN) * noise_energy
    return energy * is_counted, noise_energy * is_counted, is_counted


def _energy_sums(tile: NormalizedTile) -> tuple[float, float]:
    """Return the sum of squared gradients, in the image's units, and the number of pixels."""
    mask = tile.known[_INTERIOR].view(np.uint8)
    energy_x = _filtered_energy(tile.grey, _DERIVATIVE, _SMOOTHING, mask)
    energy_y = _filtered_energy(tile.grey, _SMOOTHING, _DERIVATIVE, mask)
    # The finest scale holds little but noise, and the same pixels' noise, however it varies over the field.
    noise_energy = _filtered_energy(tile.grey, FOURTH_DIFFERENCE, FOURTH_DIFFERENCE, mask)
    signal_energy = max(energy_x + energy_y - _NOISE_GAIN * noise_energy, 0)
    return signal_energy * tile.normalization.step**2, cv2.countNonZero(mask)


def _filtered_energy(grey: Floats, kernel_x: Array, kernel_y: Array, mask: Array) -> float:
    """Apply a separable filter, and sum the squares of the interior where `mask` is set."""
    filtered = cv2.sepFilter2D(grey, -1, kernel_x, kernel_y)
    return cv2.norm(filtered[_INTERIOR], cv2.NORM_L2SQR, mask)


GRADIENT_ENERGY = Score(_energy_sums)
