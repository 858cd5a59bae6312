"""Rectangles of pixels."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Box:
    """A rectangle of pixels. ``a & b`` is the intersection of two, and an empty one is false."""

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

    @property
    def slices(self) -> tuple[slice, slice]:
        """Its index in the whole plane."""
        return self.within(Box.of((0, 0)))

    def grown(self, margin: int) -> "Box":
        """Add a margin on every side."""
        rows = range(self.rows.start - margin, self.rows.stop + margin)
        cols = range(self.cols.start - margin, self.cols.stop + margin)
        return Box(rows, cols)

    def moved(self, down: int, across: int) -> "Box":
        """Shift it."""
        rows = range(self.rows.start + down, self.rows.stop + down)
        cols = range(self.cols.start + across, self.cols.stop + across)
        return Box(rows, cols)

    def binned(self, factor: int) -> "Box":
        """Give the same place in a plane that is `factor` times smaller. Bins that it only touches are included."""
        rows = range(self.rows.start // factor, ceil_div(self.rows.stop, factor))
        cols = range(self.cols.start // factor, ceil_div(self.cols.stop, factor))
        return Box(rows, cols)

    def within(self, outer: "Box") -> tuple[slice, slice]:
        """Index this box in an array that holds `outer`."""
        top = self.rows.start - outer.rows.start
        left = self.cols.start - outer.cols.start
        return slice(top, top + len(self.rows)), slice(left, left + len(self.cols))

    def __and__(self, other: "Box") -> "Box":
        return Box(intersection(self.rows, other.rows), intersection(self.cols, other.cols))

    def __bool__(self) -> bool:
        return bool(self.rows and self.cols)


def intersection(a: range, b: range) -> range:
    """Return the indices that two spans share."""
    return range(max(a.start, b.start), min(a.stop, b.stop))


def ceil_div(numerator: int, denominator: int) -> int:
    """Divide whole numbers, and round up."""
    return -(-numerator // denominator)
