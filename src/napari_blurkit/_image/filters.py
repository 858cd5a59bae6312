"""Small filters on float32 planes. All of them repeat the border pixel, and let NaN spread.

The smallest are written out, because they run two to three times as fast as OpenCV's, and because their one-row
forms let a kernel do many steps on a row while it is in the cache.
"""

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.jit import f32, fmin, jit, jit_row, prefetch


@jit_row
def binomial_blur_row(above: Floats, row: Floats, below: Floats, out: Floats, spare: Floats) -> None:
    """Compute one row of `binomial_blur`. `spare` is scratch space, two longer than the row."""
    cols = len(row)
    for x in range(cols):
        spare[x + 1] = (above[x] + below[x] + f32(2) * row[x]) * f32(1 / 16)
    spare[0], spare[cols + 1] = spare[1], spare[cols]
    for x in range(cols):
        out[x] = spare[x] + spare[x + 2] + f32(2) * spare[x + 1]


@jit
def binomial_blur(plane: Floats) -> Floats:
    """Blur with the 3 x 3 binomial kernel."""
    rows, cols = plane.shape
    out, spare = np.empty((rows, cols), plane.dtype), np.empty(cols + 2, plane.dtype)
    for y in range(rows):
        prefetch(plane[y], 2 * plane.strides[0])
        prefetch(out[y], out.strides[0])
        binomial_blur_row(plane[max(y - 1, 0)], plane[y], plane[min(y + 1, rows - 1)], out[y], spare)
    return out


@jit_row
def downsample_2x_row(upper: Floats, lower: Floats, out: Floats) -> None:
    """Compute one row of `downsample_2x`."""
    for x in range(len(out)):
        out[x] = ((upper[2 * x] + lower[2 * x]) + (upper[2 * x + 1] + lower[2 * x + 1])) * f32(0.25)


@jit
def downsample_2x(plane: Floats) -> Floats:
    """Average 2 x 2 blocks. The sides must be even."""
    out = np.empty((plane.shape[0] // 2, plane.shape[1] // 2), np.float32)
    for y in range(len(out)):
        downsample_2x_row(plane[2 * y], plane[2 * y + 1], out[y])
    return out


@jit_row
def upsample_2x_row(plane: Floats, y: int, out: Floats, spare: Floats, first: int) -> None:
    """Compute row `y` of `upsample_2x`, from the even column `first` on. `spare` is scratch, two longer than half `out`."""
    cols = len(out) // 2
    near = plane[y // 2, first // 2 :]
    far = plane[min(max(y // 2 + 2 * (y % 2) - 1, 0), len(plane) - 1), first // 2 :]
    for x in range(cols):
        spare[x + 1] = f32(3 / 16) * near[x] + f32(1 / 16) * far[x]
    spare[0], spare[cols + 1] = spare[1], spare[cols]
    for x in range(cols):
        out[2 * x] = f32(3) * spare[x + 1] + spare[x]
        out[2 * x + 1] = f32(3) * spare[x + 1] + spare[x + 2]


@jit
def upsample_2x(plane: Floats) -> Floats:
    """Interpolate linearly onto the grid that `downsample_2x` started from."""
    rows, cols = plane.shape
    out, spare = np.empty((2 * rows, 2 * cols), np.float32), np.empty(cols + 2, np.float32)
    for y in range(2 * rows):
        upsample_2x_row(plane, y, out[y], spare, 0)
    return out


@jit_row
def erode_row(above: Floats, row: Floats, below: Floats, out: Floats, spare: Floats) -> None:
    """Take the minimum of each 3 x 3 pixels along one row. `spare` is scratch space, two longer than the row."""
    cols = len(row)
    for x in range(cols):
        spare[x + 1] = fmin(fmin(above[x], below[x]), row[x])
    spare[0], spare[cols + 1] = spare[1], spare[cols]
    for x in range(cols):
        out[x] = fmin(fmin(spare[x], spare[x + 2]), spare[x + 1])


@jit
def downsample_and_blur(plane: Floats) -> Floats:
    """Halve, then smooth: the same quantity over a window twice as wide."""
    return binomial_blur(downsample_2x(plane))


def box_filter(plane: Array, radius: int) -> Array:
    """Average over a square of side 2 * radius + 1. The plane must be finite."""
    return cv2.blur(plane, (2 * radius + 1,) * 2, borderType=cv2.BORDER_REPLICATE)


def pad_to_multiple(planes: Array, multiple: int) -> Array:
    """Mirror the last rows and columns of (..., Y, X) until both sides can be divided by `multiple`."""
    extra = [(0, -side % multiple) for side in planes.shape[-2:]]
    if not any(after for _, after in extra):
        return planes
    return np.pad(planes, [(0, 0)] * (planes.ndim - 2) + extra, mode="symmetric")


def guided_filter(plane: Floats, guide: Floats, radius: int, softness: float | Floats) -> Floats:
    """Smooth `plane` while keeping the edges of `guide` (He, Sun and Tang's guided filter).

    Edges whose variance is well under `softness` are smoothed over.
    """
    mean_guide, mean_plane = box_filter(guide, radius), box_filter(plane, radius)
    variance = np.maximum(box_filter(guide * guide, radius) - mean_guide * mean_guide, 0)
    gain = (box_filter(guide * plane, radius) - mean_guide * mean_plane) / (variance + softness)
    return box_filter(gain, radius) * guide + box_filter(mean_plane - gain * mean_guide, radius)
