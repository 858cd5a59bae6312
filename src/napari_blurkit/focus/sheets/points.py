"""Points that a surface must pass through."""

from dataclasses import dataclass

import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.stack import Item, Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit.focus.sheets.detection import Sheet

_REACH = 2
"""In spacings of the surface's knots. More bends a wider area towards a point."""


@dataclass(frozen=True)
class Points:
    """A caller's points, as an index on each of some axes."""

    indices: dict[str, Array]

    @classmethod
    def of(cls, points: object, stack: Stack) -> "Points":
        """Check `points`, which have a column for each of the stack's axes, for all but C, or for Z, Y and X."""
        every_axis = stack.source.axes.replace("S", "")
        spatial = "".join(axis for axis in every_axis if axis in f"{stack.along}YX")
        layouts = {len(axes): axes for axes in (every_axis, every_axis.replace("C", ""), spatial)}
        try:
            table = np.asarray([] if points is None else points, float)
        except (TypeError, ValueError):
            table = np.array([np.nan])
        if not table.size:
            table = np.empty((0, 3))
        if table.ndim != 2 or table.shape[1] not in layouts or not np.isfinite(table).all():
            choices = " or on ".join(", ".join(axes) for axes in layouts.values())
            raise InputError(f"Each of the points= needs an index on {choices}. Click them on the stack's slices.")
        indices = dict(zip(layouts[table.shape[1]], table.T, strict=True))
        for axis, values in indices.items():
            size = stack.source.array.sizes[axis]
            if (outside := values[(values < -0.5) | (values > size - 0.5)]).size:
                raise InputError(f"One of the points= lies outside the stack: its {axis} is {outside[0]:g}, of {size}.")
        return cls(indices)

    def on(self, stack: Stack, item: Item) -> Array:
        """List those that belong to one item, as (slice, row, column). A place clicked twice keeps the later click."""
        table = np.column_stack([self.indices[axis] for axis in f"{stack.along}YX"])
        is_own = np.ones(len(table), bool)
        for axis, index in stack.place_of(item).items():
            if axis in self.indices:
                is_own &= np.rint(self.indices[axis]) == index
        by_pixel = {tuple(np.rint(point[1:])): point for point in table[is_own]}
        return np.reshape(list(by_pixel.values()), (-1, 3))


def pinned_heights(sheet: Sheet, points: Array, tile: Box) -> Floats:
    """Evaluate a sheet on a tile, with a smooth bump at each point that it would miss (Matérn interpolation)."""
    rows, cols = np.array(tile.rows), np.array(tile.cols)
    heights = sheet.spline.at(rows, cols)
    reach = _REACH * sheet.spline.spacing
    places = points[:, 1:]
    overlaps = _bump(np.linalg.norm(places[:, np.newaxis] - places, axis=-1) / reach)
    for amplitude, (row, col) in zip(np.linalg.solve(overlaps, sheet.misses(points)), places, strict=True):
        heights += amplitude * _bump(np.hypot.outer(rows - row, cols - col) / reach)
    return heights


def _bump(distances: Array) -> Array:
    bump: Array = (1 + distances) * np.exp(-distances)
    return bump
