"""Binning each slice into a thumbnail, which is all that the first pass needs of most slices."""

from math import ceil, sqrt

import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.typing import Array
from napari_blurkit._image.jit import jit, jit_inline, jit_row, read_only
from napari_blurkit.focus.samples import as_native

_USUAL_SIDE = 640
"""Larger thumbnails align more exactly, and take longer to test."""
_USUAL_FACTOR = 4
"""Coarser bins than this would hide a misalignment of a pixel, so the thumbnail grows instead."""
_LARGEST_SIDE = 1024
"""Beyond this the bins grow after all, since several thumbnails are held at once."""


def binning_factor(box: Box) -> int:
    """Choose how many pixels a bin has on each side."""
    usual = min(ceil(sqrt(box.area) / _USUAL_SIDE), _USUAL_FACTOR)
    least = ceil(max(box.shape) / _LARGEST_SIDE)
    return min(max(usual, least), *box.shape)


def sampled_slices(slice_count: int) -> list[int]:
    """Choose up to five slices from end to end. They are symmetric, so that reversing Z changes nothing."""
    first_half = {0, (slice_count + 1) // 4}
    if slice_count % 2:
        first_half.add(slice_count // 2)
    return sorted(first_half | {slice_count - 1 - z for z in first_half})


def thumbnail(colours: slice, pixels: Array, factor: int) -> Array:
    """Return the mean of some `colours` of (Y, X, samples) in each bin. It is not finite where a pixel is not."""
    return binned(pixels[..., colours], factor)


def binned(pixels: Array, factor: int) -> Array:
    """Average (Y, X, samples) over its samples and over whole bins of `factor` x `factor` pixels.

    The result is float32 for integers of up to 16 bits, and float64 otherwise.
    """
    pixels = as_native(pixels)
    shape = (pixels.shape[0] // factor, pixels.shape[1] // factor)
    means = np.empty(shape, np.float32 if pixels.itemsize <= 2 else np.float64)
    _bin_into(means, read_only(pixels), factor)
    return means


@jit
def _bin_into(means: Array, pixels: Array, factor: int) -> None:
    """Add up rows, and then neighbours in twos and threes, because those loops can be vectorised."""
    real = means.dtype.type
    cols = means.shape[1]
    samples = pixels.shape[2]
    share = real(1 / (factor * factor * samples))
    sums = np.empty(cols * factor * samples, means.dtype)
    scratch = np.empty_like(sums)
    for y in range(len(means)):
        row = y * factor
        stop = row + factor
        _clear(sums)
        while row + 4 <= stop:
            _add_four(sums, _line(pixels, row), _line(pixels, row + 1), _line(pixels, row + 2), _line(pixels, row + 3))
            row += 4
        while row < stop:
            _add_one(sums, _line(pixels, row))
            row += 1
        width = factor * samples
        while width % 2 == 0:
            width //= 2
            _add_twos(scratch, sums, cols * width)
            sums, scratch = scratch, sums
        while width % 3 == 0:
            width //= 3
            _add_threes(scratch, sums, cols * width)
            sums, scratch = scratch, sums
        out = means[y]
        if width == 1:
            for x in range(cols):
                out[x] = sums[x] * share
        else:
            for x in range(cols):
                total = real(0)
                for n in range(width):  # Loading a kernel that calls `sum` would import SciPy, which is slow.
                    total += sums[x * width + n]
                out[x] = total * share


@jit_inline
def _line(pixels: Array, row: int) -> Array:
    return np.ascontiguousarray(pixels[row]).reshape(-1)


@jit_row
def _clear(sums: Array) -> None:
    for n in range(len(sums)):
        sums[n] = 0


@jit_row
def _add_one(sums: Array, line: Array) -> None:
    for n in range(len(sums)):
        sums[n] += sums.dtype.type(line[n])


@jit_row
def _add_four(sums: Array, a: Array, b: Array, c: Array, d: Array) -> None:
    """Add four lines at once, which takes half the time."""
    real = sums.dtype.type
    for n in range(len(sums)):
        sums[n] += real(a[n]) + real(b[n]) + real(c[n]) + real(d[n])


@jit_row
def _add_twos(out: Array, values: Array, count: int) -> None:
    for n in range(count):
        out[n] = values[2 * n] + values[2 * n + 1]


@jit_row
def _add_threes(out: Array, values: Array, count: int) -> None:
    for n in range(count):
        out[n] = values[3 * n] + values[3 * n + 1] + values[3 * n + 2]
