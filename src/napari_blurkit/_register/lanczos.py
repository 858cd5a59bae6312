"""Lanczos interpolation through an affine motion, one axis after the other, as Catmull and Smith do.

That takes 16 taps a pixel in place of 64, and all of them run along whole rows. It suits the small turns of an
alignment: from about ten degrees on it slows down, and the finest detail begins to alias.
"""

import cv2
import numpy as np

from napari_blurkit._arrays.dtypes import as_dtype
from napari_blurkit._core.typing import Array
from napari_blurkit._image.jit import jit

RADIUS = 4
_LANES = 8
"""How many pixels a processor works on at once."""


def _weight_polynomials() -> Array:
    """Fit the weight of each tap before a place, nearest first, to powers 0 to 5 of its offset from mid-pixel."""
    offsets = np.cos(np.linspace(0, np.pi, 6))[:, np.newaxis] / 2
    distances = np.arange(0.5 - RADIUS, RADIUS) + offsets
    weights = np.sinc(distances) * np.sinc(distances / RADIUS)
    weights /= weights.sum(1, keepdims=True)
    return np.linalg.solve(offsets ** np.arange(6), weights[:, RADIUS:]).T


_POLYNOMIALS = _weight_polynomials()


def resampled(planes: Array, motion: Array, shape: tuple[int, int]) -> Array:
    """Interpolate (samples, Y, X) where `motion` maps a grid of `shape` to. The border repeats, and NaN spreads.

    Integers are rounded, and stay within their dtype.
    """
    (a, b, c), (d, e, f) = motion[:2]
    if abs(b) > abs(a):
        # Past 45 degrees, the first pass would lose detail that the second cannot bring back.
        return resampled(planes.swapaxes(1, 2), motion[[1, 0, 2]], shape)
    out, real = np.empty((len(planes), *shape), planes.dtype), np.result_type(planes, np.float32)
    for plane, moved in zip(planes, out, strict=True):
        across = _down_columns(cv2.transpose(plane.astype(real)), e - d * b / a, d / a, f - d * c / a, shape[1])
        moved[:] = as_dtype(_down_columns(cv2.transpose(across), a, b, c, shape[0]), planes.dtype)
    return out


@jit
def _down_columns(plane: Array, down: float, across: float, first: float, rows: int) -> Array:
    """Return, at each (y, x), column x of `plane` at the row ``first + down * y + across * x``."""
    last, cols, real = len(plane) - 1, plane.shape[1], plane.dtype.type
    out = np.empty((rows, cols), plane.dtype)
    for y in range(rows):
        start = 0
        while start < cols:
            # In a run of pixels, the taps lie on the same rows. It is drawn out to whole lanes, and then overwritten.
            place = first + down * y + across * start
            row = int(np.floor(place))
            length = int(min((row + 1 - place if across > 0 else place - row) / max(abs(across), 1e-12), cols)) + 1
            for step in range(min(-(-length // _LANES) * _LANES, cols - start)):
                x, offset = np.uintp(start + step), real(place - row - 0.5) + real(across) * real(np.int32(step))
                square, even, odd = offset * offset, real(0), real(0)
                for tap in range(RADIUS):
                    # The tap as far on the other side has the same weight at the opposite offset.
                    above, below = plane[min(max(row - tap, 0), last), x], plane[min(max(row + 1 + tap, 0), last), x]
                    terms = _POLYNOMIALS[tap]
                    even += (above + below) * (real(terms[0]) + square * (real(terms[2]) + square * real(terms[4])))
                    odd += (above - below) * (real(terms[1]) + square * (real(terms[3]) + square * real(terms[5])))
                out[y, x] = even + offset * odd
            start += length
    return out
