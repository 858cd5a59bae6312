"""Cutting a plane into tiles with a halo, and reading a tile from the chunks that hold it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from napari_blurkit._core.typing import Array

LARGEST_PLANE = 2 * 4096**2
"""In pixels. A larger plane is a mosaic, of which nothing may be held whole."""


@dataclass(frozen=True)
class Box:
    """A rectangle of pixels."""

    rows: range
    cols: range

    @classmethod
    def of(cls, shape: Sequence[int]) -> "Box":
        """Cover a whole plane."""
        return cls(range(shape[0]), range(shape[1]))

    @property
    def shape(self) -> tuple[int, int]:
        """Height and width."""
        return len(self.rows), len(self.cols)

    @property
    def area(self) -> int:
        """The number of pixels."""
        return len(self.rows) * len(self.cols)

    @property
    def corner(self) -> tuple[int, int]:
        """Its first row and column."""
        return self.rows.start, self.cols.start

    def grown(self, margin: int) -> "Box":
        """Add a margin on every side."""
        return Box(*(range(side.start - margin, side.stop + margin) for side in (self.rows, self.cols)))

    @property
    def slices(self) -> tuple[slice, slice]:
        """Its index in the whole plane."""
        return self.within(Box.of((0, 0)))

    def moved(self, down: int, across: int) -> "Box":
        """Shift it."""
        return Box(*(range(side.start + by, side.stop + by) for side, by in ((self.rows, down), (self.cols, across))))

    def binned(self, factor: int) -> "Box":
        """Give the same place in a plane that is `factor` times smaller."""
        return Box(*(range(side.start // factor, -(-side.stop // factor)) for side in (self.rows, self.cols)))

    def within(self, outer: "Box") -> tuple[slice, slice]:
        """Index this box in an array that holds `outer`."""
        top, left = self.rows.start - outer.rows.start, self.cols.start - outer.cols.start
        return slice(top, top + len(self.rows)), slice(left, left + len(self.cols))

    def __and__(self, other: "Box") -> "Box":
        return Box(_overlap(self.rows, other.rows), _overlap(self.cols, other.cols))

    def __bool__(self) -> bool:
        return bool(self.rows and self.cols)


@dataclass(frozen=True)
class Tiling:
    """Square tiles that cover a plane. They depend on its shape alone, so chunking cannot change a result."""

    shape: tuple[int, int]
    side: int

    @property
    def chunks(self) -> tuple[tuple[int, ...], ...]:
        """The tiles' sizes along each axis, as dask lists them."""
        return tuple(tuple(min(self.side, n - start) for start in range(0, n, self.side)) for n in self.shape)

    def touching(self, box: Box | None = None) -> dict[tuple[int, int], Box]:
        """List the tiles that overlap `box`, or all of them, by their row and column."""
        plane, side = Box.of(self.shape), self.side
        cells = (plane if box is None else plane & box).binned(side)
        return {
            (i, j): plane & Box(range(i * side, (i + 1) * side), range(j * side, (j + 1) * side))
            for i, j in product(cells.rows, cells.cols)
        }


@dataclass(frozen=True)
class ChunkExtent:
    """Where a chunk of a (Z, Y, X, samples) stack lies."""

    slices: range
    box: Box
    samples: range


class ChunkView:
    """Some chunks of a (Z, Y, X, samples) stack, to be read as if they were all of it."""

    def __init__(self, pieces: Sequence[ChunkExtent], item: tuple[int, ...], *chunks: Array) -> None:
        """Hold `chunks`, in each of which `item` indexes the axes before Z."""
        self._parts = [(piece, chunk[item]) for piece, chunk in zip(pieces, chunks, strict=True)]

    def cropped(self, box: Box) -> "ChunkView":
        """Copy out what lies in `box`, so that the chunks themselves can be let go."""
        pieces = [replace(piece, box=piece.box & box) for piece, _ in self._parts]
        return ChunkView(pieces, (), *(chunk[:, *(p.box & box).within(p.box)].copy() for p, chunk in self._parts))

    @staticmethod
    def joined(*windows: "ChunkView") -> "ChunkView":
        """Make one window of several."""
        pieces, chunks = zip(*(part for window in windows for part in window._parts), strict=True)
        return ChunkView(pieces, (), *chunks)

    def read(self, z: int, box: Box) -> Array:
        """Return part of one slice as (Y, X, samples). It may be a view of the source, so do not write to it."""
        parts = [(piece, chunk[z - piece.slices.start]) for piece, chunk in self._parts if z in piece.slices]
        parts = [(piece, plane) for piece, plane in parts if piece.box & box]
        piece, plane = parts[0]
        if len(parts) == 1:
            return np.asarray(plane[box.within(piece.box)])
        out = np.empty((*box.shape, max(piece.samples.stop for piece, _ in parts)), plane.dtype)
        for piece, plane in parts:
            shared = piece.box & box
            out[*shared.within(box), piece.samples.start : piece.samples.stop] = plane[shared.within(piece.box)]
        return out


def _overlap(a: range, b: range) -> range:
    return range(max(a.start, b.start), min(a.stop, b.stop))
