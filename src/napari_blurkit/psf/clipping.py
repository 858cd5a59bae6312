"""Detecting a step that is cut off at black or white, which would look sharper than it is.

A clipped step reaches its limit abruptly: the gradient is still steep next to the pixels that are at the limit. A very
sharp step does so too, and counts as clipped only if its other side is noisy.
"""

import numpy as np
from scipy import ndimage

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array, Mask

_MIN_AT_LIMIT = 0.6
"""A side can be clipped only if this fraction of it is at the plane's least or greatest value."""
_MAX_GRADIENT_AT_LIMIT = 0.35
"""As a fraction of the gradient in the middle of the step. Less detects slighter clipping, and refuses more."""
_MIN_NOISE_GRADIENT = 0.002
"""As a fraction of the step's height. A level side whose median gradient is greater is noisy."""
_MIN_RISE_DISTANCE = 2.5
"""In pixels. A noiseless step that rises within less is too sharp to be judged."""


def refuse_clipping(plane: Array, fractions: Array, subject: str) -> None:
    """Refuse a plane that is cut off at its greatest or least value.

    `fractions` is how far up the step each pixel should be, from 0 on the dark side to 1 on the bright side.
    """
    if _is_clipped(plane, fractions, plane.max(), side=fractions > 0.9, opposite_level=0):
        limit = "white"
    elif _is_clipped(plane, fractions, plane.min(), side=fractions < 0.1, opposite_level=1):
        limit = "black"
    else:
        return
    raise InputError(f"The {subject} is clipped: one side is cut off at {limit}. Use another, or change the exposure.")


def _is_clipped(plane: Array, fractions: Array, limit: float, side: Mask, opposite_level: int) -> bool:
    """Say whether one `side` of the step is cut off at `limit`. The other side's fractions are `opposite_level`."""
    is_at_limit = plane == limit
    if not side.any() or is_at_limit[side].mean() < _MIN_AT_LIMIT or is_at_limit.all():
        return False

    gradient = np.hypot(*np.gradient(plane))
    height = np.ptp(plane)
    opposite_side = abs(fractions - opposite_level) < 0.02
    is_noisy = opposite_side.any() and np.median(gradient[opposite_side]) > _MIN_NOISE_GRADIENT * height
    is_gradual = height > _MIN_RISE_DISTANCE * gradient.max()
    if not (is_noisy or is_gradual):
        return False

    is_on_step = abs(fractions - 0.5) < 0.499
    is_next_to_limit = ndimage.binary_dilation(is_at_limit) & ~is_at_limit & is_on_step
    if not is_next_to_limit.any():
        return False
    is_mid_step = abs(fractions - 0.5) < 0.3
    mid_step_gradient = np.quantile(gradient[is_mid_step], 0.5)
    return bool(np.median(gradient[is_next_to_limit]) > _MAX_GRADIENT_AT_LIMIT * mid_step_gradient)
