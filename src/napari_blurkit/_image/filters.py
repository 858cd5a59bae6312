"""Small filters on float32 planes. All of them repeat the border pixel, and let NaN spread.

The smallest are written out, because they run two to three times as fast as OpenCV's, and because their one-row
forms let a kernel do many steps on a row while it is in the cache. Those take `scratch`, two longer than the row.
"""

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.jit import f32, fmin, jit, jit_row, prefetch


@jit_row
def binomial_blur_row(above: Floats, row: Floats, below: Floats, out: Floats, scratch: Floats) -> None:
    """Compute one row of `binomial_blur`."""
    cols = len(row)
    for x in range(cols):
        scratch[x + 1] = (above[x] + below[x] + f32(2) * row[x]) * f32(1 / 16)
    scratch[0] = scratch[1]
    scratch[cols + 1] = scratch[cols]
    for x in range(cols):
        out[x] = scratch[x] + scratch[x + 2] + f32(2) * scratch[x + 1]


@jit
def binomial_blur(plane: Floats) -> Floats:
    """Blur with the 3 x 3 binomial kernel."""
    rows, cols = plane.shape
    out = np.empty((rows, cols), plane.dtype)
    scratch = np.empty(cols + 2, plane.dtype)
    for y in range(rows):
        prefetch(plane[y], 2 * plane.strides[0])
        prefetch(out[y], out.strides[0])
        binomial_blur_row(plane[max(y - 1, 0)], plane[y], plane[min(y + 1, rows - 1)], out[y], scratch)
    return out


@jit_row
def erode_row(above: Floats, row: Floats, below: Floats, out: Floats, scratch: Floats) -> None:
    """Take the minimum of each 3 x 3 pixels along one row."""
    cols = len(row)
    for x in range(cols):
        scratch[x + 1] = fmin(fmin(above[x], below[x]), row[x])
    scratch[0] = scratch[1]
    scratch[cols + 1] = scratch[cols]
    for x in range(cols):
        out[x] = fmin(fmin(scratch[x], scratch[x + 2]), scratch[x + 1])


def box_filter(plane: Array, radius: int) -> Array:
    """Average over a square of side 2 * radius + 1. The plane must be finite."""
    side = 2 * radius + 1
    return cv2.blur(plane, (side, side), borderType=cv2.BORDER_REPLICATE)
