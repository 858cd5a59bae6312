"""Cutting planes and volumes into overlapping blocks. The cuts depend on the shape alone, never on the chunks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from napari_blurkit._arrays.box import Box, ceil_div, intersection
from napari_blurkit._chunked.tiling import is_mosaic, sample_boxes, split_by_size
from napari_blurkit._core.typing import Array

TILE_SIDE = 2048
"""Larger tiles waste less on their halos, and each thread holds more."""
LARGEST_BLOCK = 12 << 20
"""In voxels, with the halo, unless the halo itself needs more. A solver holds about twenty copies of it."""

_CACHED_SIDE = 512
_LEAST_SIDE_IN_HALOS = 16
"""A solver works on parts of about `_CACHED_SIDE`, which fit a core's cache, unless their halos would cost more."""
_FILTER_SAMPLE_SIDE = 384
_SOLVER_SAMPLE_SIDE = 192
_SOLVER_SAMPLE_SLICES = 32
"""The windows that stand for a large image. Larger ones give steadier statistics, and delay the first result."""

Shape = tuple[int, int, int]
"""Lengths along Z, Y and X."""


@dataclass(frozen=True, eq=False)
class Block:
    """A part of a plane or a volume, with its halo."""

    data: Array
    """(Y, X, samples) or (Z, Y, X, samples), as the image has them. Do not write to them."""
    box: Box
    """Where it lies in the plane."""
    place: dict[str, int]
    """Its index on the mapped axes."""

    @property
    def pixels(self) -> Array:
        """The first sample, which is all there is where each colour is worked on alone."""
        return self.data[..., 0]

    @property
    def companion(self) -> Array | None:
        """The part of the array that `Stack.with_companion` added, if any."""
        return self.data[..., -1] if self.data.shape[-1] > 1 else None

    def cropped(self, box: Box) -> "Block":
        """Cut out what lies in a smaller box of the plane."""
        return replace(self, data=self.data[..., *box.within(self.box), :], box=box)


class Extent(NamedTuple):
    """Where a block lies in its volume."""

    slices: range
    box: Box


@dataclass(frozen=True)
class BlockGrid:
    """How one plane or volume is cut."""

    shape: Shape
    depth: Shape
    """The width of the halo."""
    spans: list[list[list[range]]]
    """For each axis, the blocks that are read at once, and in each the parts that are worked on one by one."""
    samples: list[Extent]
    """The parts that its statistics are measured on."""

    @property
    def parts(self) -> list[list[range]]:
        """All the parts along each axis."""
        return [[part for block in blocks for part in block] for blocks in self.spans]

    def with_halo(self, spans: Sequence[range]) -> Extent:
        """Grow spans along Z, Y and X by the halo, as far as the volume goes."""
        slices, rows, cols = (
            intersection(range(span.start - depth, span.stop + depth), range(length))
            for span, depth, length in zip(spans, self.depth, self.shape, strict=True)
        )
        return Extent(slices, Box(rows, cols))


def filter_grid(shape: Shape, depth: Shape, side: int | None = None) -> BlockGrid:
    """Cut a plane into square tiles, for work that passes over each pixel only a few times."""
    plane = Box.of(shape[1:])
    spans = [[[span] for span in split_by_size(length, side or TILE_SIDE)] for length in shape]
    boxes = sample_boxes(plane, _FILTER_SAMPLE_SIDE) if is_mosaic(plane) else [plane]
    return BlockGrid(shape, depth, spans, [Extent(range(shape[0]), box) for box in boxes])


def solver_grid(shape: Shape, depth: Shape, padding: Shape = (0, 0, 0)) -> BlockGrid:
    """Cut a plane or a volume for an iterative solver: into blocks that fit memory, and parts that fit the cache.

    `padding` is how much longer than a block the solver's arrays are, where that is too much to ignore.
    """
    sides = _block_sides(shape, depth, padding)
    slabs, rows, cols = map(split_by_size, shape, sides)
    spans = [
        [[slab] for slab in slabs],
        [_cached_parts(span, depth[1]) for span in rows],
        [_cached_parts(span, depth[2]) for span in cols],
    ]
    plane = Box.of(shape[1:])
    if sides == list(shape):
        return BlockGrid(shape, depth, spans, [Extent(range(shape[0]), plane)])
    first = max(0, (shape[0] - _SOLVER_SAMPLE_SLICES) // 2)
    middle_slices = range(first, min(shape[0], first + _SOLVER_SAMPLE_SLICES))
    samples = [Extent(middle_slices, box) for box in sample_boxes(plane, _SOLVER_SAMPLE_SIDE)]
    return BlockGrid(shape, depth, spans, samples)


def _block_sides(shape: Shape, depth: Shape, padding: Shape) -> list[int]:
    """Halve the side whose halo costs least, until a block is small enough."""
    sides = [shape[0], min(shape[1], TILE_SIDE), min(shape[2], TILE_SIDE)]

    def voxels() -> int:
        with_halo = np.minimum(shape, sides + 2 * np.array(depth))
        return int(np.prod(with_halo + padding))

    while voxels() > LARGEST_BLOCK:
        axis = int(np.argmax(np.divide(sides, np.maximum(depth, 1))))
        if sides[axis] <= max(2 * depth[axis], 1):
            break
        sides[axis] = ceil_div(sides[axis], 2)
    return sides


def _cached_parts(span: range, depth: int) -> list[range]:
    side = max(_CACHED_SIDE, _LEAST_SIDE_IN_HALOS * depth)
    count = max(1, round(len(span) / side))
    edges = [span.start + n * len(span) // count for n in range(count + 1)]
    return [range(start, stop) for start, stop in pairwise(edges)]
