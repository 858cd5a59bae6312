"""Binning a plane and interpolating it back. The forms for a factor of 2 are compiled, so that kernels can use them."""

import cv2
import numpy as np

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.filters import binomial_blur
from napari_blurkit._image.jit import f32, jit, jit_row


def downsample_mean(plane: Array, factor: int) -> Floats:
    """Average blocks of `factor` x `factor`. Those on the far borders repeat their last pixels."""
    if factor == 1:
        return plane
    rows, cols = (ceil_div(side, factor) for side in plane.shape)
    if plane.shape != (rows * factor, cols * factor):
        plane = np.pad(plane, [(0, -side % factor) for side in plane.shape], "edge")
    return np.asarray(cv2.resize(plane, (cols, rows), interpolation=cv2.INTER_AREA))


def bin_whole_blocks(plane: Array, factor: int) -> Array:
    """Average blocks of `factor` x `factor`. The rows and columns that fill no block are dropped."""
    rows, cols = (side // factor for side in plane.shape)
    return cv2.resize(plane[: rows * factor, : cols * factor], (cols, rows), interpolation=cv2.INTER_AREA)


def upsample_linear(plane: Floats, factor: int, shape: tuple[int, ...]) -> Floats:
    """Interpolate linearly onto the grid of `shape` that `downsample_mean` started from."""
    if factor == 1:
        return plane
    enlarged = cv2.resize(plane, None, fx=factor, fy=factor, interpolation=cv2.INTER_LINEAR)
    return np.asarray(enlarged[: shape[0], : shape[1]])


def pad_to_multiple(planes: Array, multiple: int) -> Array:
    """Mirror the last rows and columns of (..., Y, X) until both sides can be divided by `multiple`."""
    extra_rows = -planes.shape[-2] % multiple
    extra_cols = -planes.shape[-1] % multiple
    if not extra_rows and not extra_cols:
        return planes
    leading = [(0, 0)] * (planes.ndim - 2)
    return np.pad(planes, [*leading, (0, extra_rows), (0, extra_cols)], mode="symmetric")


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


@jit
def downsample_and_blur(plane: Floats) -> Floats:
    """Give the same quantity at half the size, over a window twice as wide."""
    return binomial_blur(downsample_2x(plane))


@jit_row
def upsample_2x_row(plane: Floats, y: int, out: Floats, scratch: Floats, first: int) -> None:
    """Compute row `y` of `upsample_2x`, from the even column `first` on. `scratch` is two longer than half `out`."""
    cols = len(out) // 2
    other_row = y // 2 + 2 * (y % 2) - 1
    near = plane[y // 2, first // 2 :]
    far = plane[min(max(other_row, 0), len(plane) - 1), first // 2 :]
    for x in range(cols):
        scratch[x + 1] = f32(3 / 16) * near[x] + f32(1 / 16) * far[x]
    scratch[0] = scratch[1]
    scratch[cols + 1] = scratch[cols]
    for x in range(cols):
        out[2 * x] = f32(3) * scratch[x + 1] + scratch[x]
        out[2 * x + 1] = f32(3) * scratch[x + 1] + scratch[x + 2]


@jit
def upsample_2x(plane: Floats) -> Floats:
    """Interpolate linearly onto the grid that `downsample_2x` started from."""
    rows, cols = plane.shape
    out = np.empty((2 * rows, 2 * cols), np.float32)
    scratch = np.empty(cols + 2, np.float32)
    for y in range(2 * rows):
        upsample_2x_row(plane, y, out[y], scratch, 0)
    return out
