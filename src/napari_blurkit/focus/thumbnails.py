"""Binning each slice into a thumbnail, which is all that the first pass needs of most slices."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, sqrt
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from napari_blurkit._chunked.graph import Item, ReadPass, StackGraph
from napari_blurkit._chunked.tiling import LARGEST_PLANE, Box, ChunkView, Tiling
from napari_blurkit._core.typing import Array
from napari_blurkit._image.jit import jit, jit_inline, jit_row, read_only
from napari_blurkit.focus.channels import Channels

_USUAL_SIDE = 640
"""Larger thumbnails align more exactly, and take longer to test."""
_USUAL_FACTOR = 4
"""Coarser bins than this would hide a misalignment of a pixel, so the thumbnail grows instead."""
_LARGEST_SIDE = 1024
_MOSAIC_PART_SIDE = 2048
_BULKY_BYTES = 256 << 20
_LEAST_PART_SIDE = 512


@dataclass(frozen=True)
class Thumbnail:
    """A small view of one slice."""

    pixels: Array
    """The lead channel's mean brightness in each bin, in the stack's units. It is not finite where a pixel is not.

    It is float32 for integers of up to 16 bits, and float64 otherwise. Do not write to it.
    """


def is_mosaic(plane: Box) -> bool:
    """Say whether a plane is too large to be held whole."""
    return plane.area > LARGEST_PLANE


def is_bulky(graph: StackGraph) -> bool:
    """Say whether the chunks are narrow and so deep that those under one slice should not all be held at once."""
    stack = graph.stack
    depth = stack.chunksize[-4]
    size = depth * graph.plane.area * stack.shape[-1] * stack.dtype.itemsize
    return depth > 1 and stack.numblocks[-3:-1] != (1, 1) and size > _BULKY_BYTES


def part_side(graph: StackGraph) -> int:
    """Choose the side of the squares in which a bulky stack is read, so that each needs only a few chunks."""
    return int(max(_LEAST_PART_SIDE, *graph.stack.chunksize[-3:-1]))


def binning_factor(box: Box) -> int:
    """Choose how many pixels a bin has on each side."""
    usual = min(ceil(sqrt(box.area) / _USUAL_SIDE), _USUAL_FACTOR)
    least = ceil(max(box.shape) / _LARGEST_SIDE)
    return min(max(usual, least), *box.shape)


def sampled_slices(depth: int) -> list[int]:
    """Choose up to five slices from end to end. They are symmetric, so that reversing Z changes nothing."""
    half = {0, (depth + 1) // 4}
    if depth % 2:
        half.add(depth // 2)
    return sorted(half | {depth - 1 - z for z in half})


class Thumbnails:
    """The tasks that each make one `Thumbnail`. A task is added when it is first asked for, and then shared."""

    def __init__(self, graph: StackGraph, reading: ReadPass, channels: Channels, box: Box | None = None) -> None:
        """Prepare for thumbnails of `box`, or of the whole plane. Pixels beyond the last whole bin are left out."""
        self.graph = graph
        self.reading = reading
        self.channels = channels
        self.box = graph.plane if box is None else box
        self.factor = binning_factor(self.box)
        self._tasks: dict[tuple[Item, int], TaskRef] = {}

    def of(self, item: Item, z: int) -> TaskRef:
        """Return the task for one slice of one item."""
        if (item, z) not in self._tasks:
            self._tasks[item, z] = self._add_tasks(item, z)
        return self._tasks[item, z]

    def _add_tasks(self, item: Item, z: int) -> TaskRef:
        colours = self.channels.colours(self.channels.lead)

        def add(name: str, function: Callable[..., Any], box: Box) -> TaskRef:
            window = self.graph.window(self.reading, item, range(z, z + 1), box)
            return self.graph.add(name, function, window, z, box, colours, self.factor)

        if self.box != self.graph.plane or not (is_mosaic(self.box) or is_bulky(self.graph)):
            return add("thumbnail", _thumbnail, self.box)
        side = _MOSAIC_PART_SIDE if is_mosaic(self.box) else part_side(self.graph)
        rows, cols = (length // self.factor * self.factor for length in self.box.shape)
        tiling = Tiling((rows, cols), side // self.factor * self.factor)
        parts = [add("bin", _part, box) for box in tiling.touching().values()]
        return self.graph.add("thumbnail", _joined, len(tiling.chunks[1]), *parts)


def _thumbnail(window: ChunkView, z: int, box: Box, colours: slice, factor: int) -> Thumbnail:
    return Thumbnail(_part(window, z, box, colours, factor))


def _part(window: ChunkView, z: int, box: Box, colours: slice, factor: int) -> Array:
    return binned(window.read(z, box)[..., colours], factor)


def _joined(per_row: int, *parts: Array) -> Thumbnail:
    return Thumbnail(np.block([list(parts[n : n + per_row]) for n in range(0, len(parts), per_row)]))


def binned(pixels: Array, factor: int) -> Array:
    """Average (Y, X, samples) over its samples and over whole bins of `factor` x `factor` pixels."""
    native = pixels.dtype.newbyteorder("=")
    pixels = pixels.astype(np.float32 if native == np.float16 else native, copy=False)
    shape = (pixels.shape[0] // factor, pixels.shape[1] // factor)
    means = np.empty(shape, np.float32 if pixels.itemsize <= 2 else np.float64)
    _bin_into(means, read_only(pixels), factor)
    return means


@jit
def _bin_into(means: Array, pixels: Array, factor: int) -> None:
    """Add up rows, and then neighbours in twos and threes, because those loops can be vectorised."""
    real = means.dtype.type
    cols, samples = means.shape[1], pixels.shape[2]
    share = real(1 / (factor * factor * samples))
    sums = np.empty(cols * factor * samples, means.dtype)
    spare = np.empty_like(sums)
    for y in range(len(means)):
        row, stop = y * factor, (y + 1) * factor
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
            _add_twos(spare, sums, cols * width)
            sums, spare = spare, sums
        while width % 3 == 0:
            width //= 3
            _add_threes(spare, sums, cols * width)
            sums, spare = spare, sums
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
