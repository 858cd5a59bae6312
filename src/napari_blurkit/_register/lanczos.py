"""An affine warp with Lanczos interpolation, in two passes: along rows, then along columns (Catmull and Smith, 1980).

That takes 16 taps a pixel in place of 64, and all of them run along whole rows. It suits the small rotations of an
alignment: from about ten degrees on it slows down, and the finest detail begins to alias.
"""

from typing import Any

import cv2
import numpy as np

from napari_blurkit._arrays.dtypes import as_dtype
from napari_blurkit._core.typing import Array
from napari_blurkit._image.jit import jit

RADIUS = 4
"""Of the Lanczos kernel: the number of taps on each side."""
_LANES = 8
"""How many pixels a processor works on at once."""
_POLYNOMIAL_TERMS = 6


def _fit_weight_polynomials() -> Array:
    """Fit each tap's weight as a polynomial in the offset from mid-pixel, which is quicker to evaluate than sines.

    There is a row for each tap before the sampled position, nearest first, with the coefficients of powers 0 to 5.
    """
    chebyshev_nodes = np.cos(np.linspace(0, np.pi, _POLYNOMIAL_TERMS))
    offsets = chebyshev_nodes[:, np.newaxis] / 2
    distances = np.arange(0.5 - RADIUS, RADIUS) + offsets
    weights = np.sinc(distances) * np.sinc(distances / RADIUS)
    weights /= weights.sum(1, keepdims=True)
    vandermonde = offsets ** np.arange(_POLYNOMIAL_TERMS)
    return np.linalg.solve(vandermonde, weights[:, RADIUS:]).T


_WEIGHT_POLYNOMIALS = _fit_weight_polynomials()


def warp_lanczos(planes: Array, motion: Array, shape: tuple[int, int]) -> Array:
    """Interpolate (samples, Y, X) where `motion` maps a grid of `shape` to. The border repeats, and NaN spreads.

    Integers are rounded, and stay within their dtype.
    """
    # The result's pixel (y, x) comes from the row a y + b x + c and the column d y + e x + f.
    a, b, c = motion[0]
    d, e, f = motion[1]
    if abs(b) > abs(a):
        # Past 45 degrees, the first pass would lose detail that the second cannot bring back.
        return warp_lanczos(planes.swapaxes(1, 2), motion[[1, 0, 2]], shape)

    # The first pass keeps the source's rows, so it needs the source's column in terms of that row and of x.
    column_per_x = e - d * b / a
    column_per_row = d / a
    first_column = f - d * c / a
    rows, cols = shape
    float_type = np.result_type(planes, np.float32)
    out = np.empty((len(planes), rows, cols), planes.dtype)
    for k, plane in enumerate(planes):
        work = _transposed(plane, float_type)
        work = _resample_columns(work, column_per_x, column_per_row, first_column, cols)
        work = cv2.transpose(work)
        work = _resample_columns(work, a, b, c, rows)
        out[k] = as_dtype(work, planes.dtype)
    return out


def _transposed(plane: Array, float_type: np.dtype[Any]) -> Array:
    """Transpose and convert, in the order that moves fewer bytes."""
    if plane.dtype in (np.uint8, np.uint16):
        return cv2.transpose(plane).astype(float_type)
    return cv2.transpose(plane.astype(float_type, copy=False))


@jit
def _resample_columns(plane: Array, row_per_y: float, row_per_x: float, first_row: float, rows: int) -> Array:
    """Return, at each (y, x), column x of `plane` at the row ``first_row + row_per_y * y + row_per_x * x``."""
    last_row = len(plane) - 1
    cols = plane.shape[1]
    real = plane.dtype.type
    out = np.empty((rows, cols), plane.dtype)
    for y in range(rows):
        start = 0
        while start < cols:
            # In a run of pixels, the taps lie on the same rows, so the loop over it vectorises.
            position = first_row + row_per_y * y + row_per_x * start
            row = int(np.floor(position))
            to_next_row = row + 1 - position if row_per_x > 0 else position - row
            run_length = int(min(to_next_row / max(abs(row_per_x), 1e-12), cols)) + 1
            # The run is drawn out to whole lanes. The next one overwrites the excess.
            padded_length = -(-run_length // _LANES) * _LANES
            for step in range(min(padded_length, cols - start)):
                x = np.uintp(start + step)
                t = real(position - row - 0.5) + real(row_per_x) * real(np.int32(step))  # The offset from mid-pixel.
                t2 = t * t
                # The tap as far on the other side has the same weight at -t, so even and odd powers are kept apart.
                even = real(0)
                odd = real(0)
                for tap in range(RADIUS):
                    above = plane[min(max(row - tap, 0), last_row), x]
                    below = plane[min(max(row + 1 + tap, 0), last_row), x]
                    c = _WEIGHT_POLYNOMIALS[tap]
                    even += (above + below) * (real(c[0]) + t2 * (real(c[2]) + t2 * real(c[4])))
                    odd += (above - below) * (real(c[1]) + t2 * (real(c[3]) + t2 * real(c[5])))
                out[y, x] = even + t * odd
            start += run_length
    return out
