"""Direct convolution of overlapping patches with thin kernels, such as the curves of a motion.

A *tap* is a pixel of a kernel that is not 0. Each patch is copied, with its halo, into one line of memory, row after
row. A tap is then one offset into that line, and adding it in is one long loop, which vectorises well.
"""

from typing import NamedTuple

import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.jit import jit, jit_row

_TAPS_AT_ONCE = 8
"""As many as `_add_taps` has terms. The sums are loaded and stored once for all of them."""
_RUN = 2048
"""The part of a line that takes in all taps before the next does. It stays in the fastest cache."""


class Taps(NamedTuple):
    """The taps of a grid of kernels. Each kernel has a multiple of `_TAPS_AT_ONCE`, of which the last may be 0."""

    counts: Array
    """(down, across)."""
    rows: Array
    cols: Array
    weights: Floats
    """These three are (down, across, tap). Places count back from the kernel's last pixel, as convolution flips it."""
    halo: tuple[int, int]
    """One less than the kernels' sides."""

    @classmethod
    def of(cls, kernels: Array) -> "Taps":
        """List the taps of (down, across, Y, X) kernels."""
        down, across, height, width = kernels.shape
        flipped = kernels[..., ::-1, ::-1].reshape(down, across, -1)
        counts = -(-np.count_nonzero(flipped, axis=2) // _TAPS_AT_ONCE) * _TAPS_AT_ONCE
        flipped = np.pad(flipped, ((0, 0), (0, 0), (0, _TAPS_AT_ONCE)))
        places = np.argsort(flipped == 0, axis=2, kind="stable")[..., : counts.max()]
        weights = np.take_along_axis(flipped, places, axis=2).astype(np.float32)
        rows, cols = np.divmod(places % (height * width), width)
        return cls(counts, rows, cols, weights, (height - 1, width - 1))


@jit
def convolve_patches(taps: Taps, window: Floats, scene: Floats, image: Floats) -> None:
    """Add each windowed, convolved patch of `scene` to `image`. Patches overlap by half, and include their halos."""
    side = len(window)
    height = side + taps.halo[0]
    width = side + taps.halo[1]
    patch = np.zeros((height + 1, width), np.float32)
    blurred = np.empty((side, width), np.float32)
    for i, j in np.ndindex(taps.counts.shape):
        top = i * side // 2
        left = j * side // 2
        for y in range(height):
            _copy(scene[top + y, left:], patch[y])
        offsets = taps.rows[i, j] * width + taps.cols[i, j]
        weights = taps.weights[i, j, : taps.counts[i, j]]
        _sum_taps(patch.reshape(-1), (0, patch.size), offsets, weights, blurred.reshape(-1))
        for y in range(side):
            line = image[top + y, left:]
            for x in range(side):
                line[x] += window[y, x] * blurred[y, x]


@jit
def correlate_patches(taps: Taps, window: Floats, image: Floats, scene: Floats) -> None:
    """Apply the adjoint of `convolve_patches`."""
    side = len(window)
    halo_rows, halo_cols = taps.halo
    height = side + halo_rows
    width = side + halo_cols
    # The zeros before each row also stand after the row above it.
    windowed = np.zeros((height + halo_rows + 1, width), np.float32)
    spread = np.empty((height, width), np.float32)
    for i, j in np.ndindex(taps.counts.shape):
        top = i * side // 2
        left = j * side // 2
        for y in range(side):
            line = image[top + y, left:]
            padded = windowed[halo_rows + y, halo_cols:]
            for x in range(side):
                padded[x] = window[y, x] * line[x]
        offsets = (halo_rows - taps.rows[i, j]) * width + halo_cols - taps.cols[i, j]
        weights = taps.weights[i, j, : taps.counts[i, j]]
        _sum_taps(windowed.reshape(-1), (halo_rows * width, height * width), offsets, weights, spread.reshape(-1))
        for y in range(height):
            line = scene[top + y, left:]
            for x in range(width):
                line[x] += spread[y, x]


@jit_row
def _copy(source: Floats, out: Floats) -> None:
    for x in range(len(out)):
        out[x] = source[x]


@jit
def _sum_taps(line: Floats, support: tuple[int, int], offsets: Array, weights: Floats, out: Floats) -> None:
    """Set each ``out[n]`` to the weighted sum of ``line[n + offsets]``. Outside its `support`, the line is 0."""
    out[:] = 0
    for run in range(0, len(out), _RUN):
        for tap in range(0, len(weights), _TAPS_AT_ONCE):
            least = greatest = offsets[tap]
            for other in range(tap + 1, tap + _TAPS_AT_ONCE):
                least = min(least, offsets[other])
                greatest = max(greatest, offsets[other])
            start = max(run, support[0] - greatest)
            stop = min(run + _RUN, support[1] - least)
            if start < stop:
                _add_taps(line[start:], offsets[tap:], weights[tap:], out[start:stop])


@jit_row
def _add_taps(line: Floats, offsets: Array, w: Floats, out: Floats) -> None:
    a, b, c, d = line[offsets[0] :], line[offsets[1] :], line[offsets[2] :], line[offsets[3] :]
    e, f, g, h = line[offsets[4] :], line[offsets[5] :], line[offsets[6] :], line[offsets[7] :]
    w0, w1, w2, w3, w4, w5, w6, w7 = w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7]
    for n in range(len(out)):
        out[n] += (w0 * a[n] + w1 * b[n] + w2 * c[n] + w3 * d[n]) + (w4 * e[n] + w5 * f[n] + w6 * g[n] + w7 * h[n])
