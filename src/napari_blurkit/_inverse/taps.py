"""Direct convolution of overlapping patches with thin kernels, such as the curves of a motion.

A *tap* is a pixel of a kernel that is not 0. Each patch is copied, with the halo that its own taps reach, into one line
of memory, row after row. A tap is then one offset into that line, and adding it in is one long loop, which vectorises.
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
    """The taps of a grid of kernels, flipped as convolution needs them. The first two axes of each are the grid's."""

    counts: Array
    """Multiples of `_TAPS_AT_ONCE`. The last taps may have no weight."""
    weights: Floats
    places: Array
    """The row and the column of each tap, from `corners`."""
    corners: Array
    halos: Array
    """The corner of the box around a kernel's taps, and one less than its sides."""

    @classmethod
    def of(cls, kernels: Array) -> "Taps":
        """List the taps of (down, across, Y, X) kernels."""
        down, across, _, width = kernels.shape
        flipped = kernels[..., ::-1, ::-1].reshape(down, across, -1)
        counts = -(-np.count_nonzero(flipped, axis=2) // _TAPS_AT_ONCE) * _TAPS_AT_ONCE
        flipped = np.pad(flipped, ((0, 0), (0, 0), (0, _TAPS_AT_ONCE)))
        indices = np.argsort(flipped == 0, axis=2, kind="stable")[..., : max(counts.max(), 1)]
        weights = np.take_along_axis(flipped, indices, axis=2).astype(np.float32)
        # A tap of no weight is put on the last real one, so that it does not widen the box.
        indices = np.maximum.accumulate(np.where(weights == 0, 0, indices), axis=2)
        places = np.stack(np.divmod(indices, width), axis=-1)
        corners = places.min(axis=2)
        return cls(counts, weights, places - corners[:, :, np.newaxis], corners, places.max(axis=2) - corners)


@jit
def convolve_patches(taps: Taps, window: Array, scene: Floats, image: Floats) -> None:
    """Add each windowed, convolved patch of `scene` to `image`. Patches overlap by half, and include their halos."""
    side = len(window)
    for i, j in np.ndindex(taps.counts.shape):
        top = i * side // 2
        left = j * side // 2
        height, width = side + taps.halos[i, j]
        first_row, first_col = taps.corners[i, j]
        patch = np.zeros((height + 1, width), np.float32)
        for y in range(height):
            _add(scene[top + first_row + y, left + first_col :], patch[y])

        blurred = np.zeros((side, width), np.float32)
        offsets = taps.places[i, j, :, 0] * width + taps.places[i, j, :, 1]
        weights = taps.weights[i, j, : taps.counts[i, j]]
        _sum_taps(patch.reshape(-1), (0, patch.size), offsets, weights, blurred.reshape(-1))
        for y in range(side):
            _add_product(window[y], blurred[y], image[top + y, left : left + side])


@jit
def correlate_patches(taps: Taps, window: Array, image: Floats, scene: Floats) -> None:
    """Apply the adjoint of `convolve_patches`."""
    side = len(window)
    for i, j in np.ndindex(taps.counts.shape):
        top = i * side // 2
        left = j * side // 2
        halo_rows, halo_cols = taps.halos[i, j]
        height, width = side + taps.halos[i, j]
        # The zeros before each row also stand after the row above it.
        windowed = np.zeros((height + halo_rows + 1, width), np.float32)
        for y in range(side):
            _add_product(window[y], image[top + y, left:], windowed[halo_rows + y, halo_cols:])

        spread = np.zeros((height, width), np.float32)
        offsets = (halo_rows - taps.places[i, j, :, 0]) * width + halo_cols - taps.places[i, j, :, 1]
        weights = taps.weights[i, j, : taps.counts[i, j]]
        _sum_taps(windowed.reshape(-1), (halo_rows * width, height * width), offsets, weights, spread.reshape(-1))
        first_row, first_col = taps.corners[i, j]
        for y in range(height):
            _add(spread[y], scene[top + first_row + y, left + first_col : left + first_col + width])


@jit_row
def _add(values: Floats, out: Floats) -> None:
    for x in range(len(out)):
        out[x] += values[x]


@jit_row
def _add_product(first: Floats, second: Floats, out: Floats) -> None:
    for x in range(len(out)):
        out[x] += first[x] * second[x]


@jit_row
def _sum_taps(line: Floats, support: tuple[int, int], offsets: Array, weights: Floats, out: Floats) -> None:
    """Add to each ``out[n]`` the weighted sum of ``line[n + offsets]``. Outside its `support`, the line is 0."""
    for run in range(0, len(out), _RUN):
        for tap in range(0, len(weights), _TAPS_AT_ONCE):
            # The taps are in order, one way or the other.
            first = offsets[tap]
            last = offsets[tap + _TAPS_AT_ONCE - 1]
            start = max(run, support[0] - max(first, last))
            stop = min(run + _RUN, support[1] - min(first, last))
            if start < stop:
                _add_taps(line[start:], offsets[tap:], weights[tap:], out[start:stop])


@jit_row
def _add_taps(line: Floats, offsets: Array, w: Floats, out: Floats) -> None:
    a, b, c, d = line[offsets[0] :], line[offsets[1] :], line[offsets[2] :], line[offsets[3] :]
    e, f, g, h = line[offsets[4] :], line[offsets[5] :], line[offsets[6] :], line[offsets[7] :]
    w0, w1, w2, w3, w4, w5, w6, w7 = w[0], w[1], w[2], w[3], w[4], w[5], w[6], w[7]
    for n in range(len(out)):
        out[n] += (w0 * a[n] + w1 * b[n] + w2 * c[n] + w3 * d[n]) + (w4 * e[n] + w5 * f[n] + w6 * g[n] + w7 * h[n])
