"""Cutting a plane into tiles, and choosing windows that stand for all of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise, product

import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.typing import Array

LARGEST_PLANE = 2 * 4096**2
"""In pixels. A larger plane is a mosaic, of which nothing may be held whole."""
SAMPLE_SIDE = 128
SAMPLES_PER_AXIS = 4
"""More or larger windows give steadier statistics, and more chunks must be read before any result."""


def is_mosaic(plane: Box) -> bool:
    """Say whether a plane is too large to be held whole."""
    return plane.area > LARGEST_PLANE


@dataclass(frozen=True)
class Tiling:
    """Square tiles that cover a plane. They depend on its shape alone, so chunking cannot change a result."""

    shape: tuple[int, int]
    side: int

    @classmethod
    def whole_unless_mosaic(cls, plane: Box, side: int) -> "Tiling":
        """Cut a mosaic into tiles of `side`, and leave any other plane in one."""
        return cls(plane.shape, side if is_mosaic(plane) else max(plane.shape))

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """The tiles' sizes along each axis, as dask lists them."""
        return tuple(tuple(len(span) for span in split_by_size(length, self.side)) for length in self.shape)

    def touching(self, box: Box | None = None) -> dict[tuple[int, int], Box]:
        """List the tiles that overlap `box`, or all of them, by their row and column."""
        plane = Box.of(self.shape)
        wanted = plane if box is None else plane & box
        cells = wanted.binned(self.side)
        first = Box.of((self.side, self.side))
        return {(i, j): plane & first.moved(i * self.side, j * self.side) for i, j in product(cells.rows, cells.cols)}


def split_by_size(length: int, size: int) -> list[range]:
    """Cut an axis into spans of `size`. The last may be shorter."""
    return [range(start, min(start + size, length)) for start in range(0, length, size)]


def spans_of(sizes: Sequence[int]) -> list[range]:
    """Lay spans of these sizes end to end."""
    return [range(start, stop) for start, stop in pairwise([0, *accumulate(sizes)])]


def sample_indices(length: int, count: int) -> list[int]:
    """Choose up to `count` of `length` things to measure: the middle one of each equal share."""
    middles = (np.arange(count) + 0.5) * length / count
    return sorted({int(middle) for middle in middles})


def evenly_spaced(length: int, count: int) -> Array:
    """Choose up to `count` of `length` indices at equal intervals, with the first and the last."""
    return np.rint(np.linspace(0, length - 1, min(length, count))).astype(int)


def sample_boxes(plane: Box, side: int = SAMPLE_SIDE) -> list[Box]:
    """Choose the parts of a plane to measure: all of a small one, and a grid of windows on a large one."""

    def spans(length: int) -> list[range]:
        if length <= side * SAMPLES_PER_AXIS:
            return [range(length)]
        centres = (np.arange(SAMPLES_PER_AXIS) + 0.5) * length / SAMPLES_PER_AXIS
        starts = (centres - side / 2).astype(int)
        return [range(start, start + side) for start in starts]

    return [Box(rows, cols) for rows in spans(plane.shape[0]) for cols in spans(plane.shape[1])]


def join_tiles(tiles: Sequence[Array], per_row: int) -> Array:
    """Make one plane of tiles that are listed row by row."""
    return np.block([list(tiles[first : first + per_row]) for first in range(0, len(tiles), per_row)])
