"""Gradient energy without the noise's share: the quickest way to rank planes of one scene."""

from typing import Any

import cv2
import numpy as np

from napari_blurkit._core.provenance import capability
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.metrics.score import Score

_SMOOTH, _SLOPE = np.array([1, 4, 6, 4, 1]) / 16, np.array([-1, -2, 0, 2, 1]) / 8
_FINEST = np.array([1, -4, 6, -4, 1]) / np.sqrt(70)
_NOISE_GAIN = 2 * (_SMOOTH @ _SMOOTH) * (_SLOPE @ _SLOPE)
_RIM = np.s_[2:-2, 2:-2]


@capability
def gradient_energy(image: Any, *, axes: str | None = None) -> Any:
    """Measure the mean squared gradient, less what white noise and hot pixels add to it.

    Parameters
    ----------
    image
        Grey or RGB. Each plane is scored on its own.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    float or array
        In the square of the image's units for each pixel of distance, so it compares pictures of one scene.
    """
    return GRADIENT.of(image, axes)


def _tally(picture: NormalizedTile) -> tuple[float, float]:
    known = picture.known[_RIM].view(np.uint8)
    across, down, finest = (
        cv2.norm(cv2.sepFilter2D(picture.grey, -1, *pair)[_RIM], cv2.NORM_L2SQR, known)
        for pair in ((_SLOPE, _SMOOTH), (_SMOOTH, _SLOPE), (_FINEST, _FINEST))
    )
    # The finest scale holds little but noise, and the same pixels' noise, however it varies over the field.
    return max(across + down - _NOISE_GAIN * finest, 0) * picture.normalization.step**2, cv2.countNonZero(known)


GRADIENT = Score(_tally)
