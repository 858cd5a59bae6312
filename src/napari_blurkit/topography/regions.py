"""The regions that are measured: drawn shapes, labels, or else the whole map."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage
from skimage.measure import grid_points_in_poly

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.regions import Region, checked_shapes
from napari_blurkit._arrays.tables import place_columns
from napari_blurkit._chunked.stack import Item, Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.provenance import SOURCE
from napari_blurkit._core.typing import Array, Mask
from napari_blurkit.topography.height_map import Tile, as_companion, reduce_heights
from napari_blurkit.topography.plane import Moments


class Pixels(NamedTuple):
    """Some pixels of a map: where they are in it, and their heights."""

    rows: Array
    cols: Array
    heights: Array

    @classmethod
    def of(cls, tile: Tile, index: tuple[Array, ...]) -> "Pixels":
        """Take those at an index in a tile."""
        top, left = tile.box.corner
        return cls(index[0] + top, index[1] + left, tile.heights[index])

    def where(self, chosen: Mask) -> "Pixels":
        """Keep only some."""
        return Pixels(self.rows[chosen], self.cols[chosen], self.heights[chosen])


@dataclass(frozen=True, eq=False)
class Selection:
    """Which pixels belong to which region. Shapes count from 0 and may overlap, and labels keep their numbers."""

    shapes: list[Region]
    """Empty if the tiles bring labels."""

    @property
    def boxes(self) -> list[Box] | None:
        """Where the regions lie, if that is known without reading them."""
        return [shape.box for shape in self.shapes] or None

    def split(self, tile: Tile) -> Iterator[tuple[int, Pixels]]:
        """List the regions in a tile, by number."""
        if tile.labels is not None:
            # `value_indices` takes as long as the range of the values, and labels may be huge.
            codes, labels = pd.factorize(_whole_numbers(tile.labels).ravel())
            for code, index in ndimage.value_indices(codes.reshape(tile.box.shape)).items():
                if labels[code]:
                    yield int(labels[code]), Pixels.of(tile, index)
        for number, shape in enumerate(self.shapes):
            if shape.box & tile.box:
                yield number, Pixels.of(tile, np.nonzero(_inside(shape, tile.box)))

    def covered(self, tile: Tile) -> Mask:
        """Mark the pixels of a tile that lie in any region."""
        covered = np.zeros(tile.box.shape, bool) if tile.labels is None else _whole_numbers(tile.labels) != 0
        for shape in self.shapes:
            if shape.box & tile.box:
                covered |= _inside(shape, tile.box)
        return covered


def select_regions(maps: Stack, regions: object, labels: object) -> tuple[Stack, Selection]:
    """Check a caller's shapes or labels. Return the maps, with any labels as their companion, and the selection."""
    if regions is not None and labels is not None:
        raise InputError("Both regions= and labels= are given. Choose one of them.")
    if labels is not None:
        return maps.with_companion(as_companion(maps, _flattened(labels, maps), "labels")), Selection([])
    if regions is None:
        return maps, Selection([Region(maps.plane, None)])
    shapes = [Region.of(vertices, maps.plane) for vertices in checked_shapes(regions, "regions", areas=True)]
    for number, shape in enumerate(shapes):
        if not shape.box:
            rows, cols = maps.plane.shape
            raise InputError(f"Region {number} covers none of the map's {rows} x {cols} pixels. Move it onto the map.")
    return maps, Selection(shapes)


def _flattened(labels: object, maps: Stack) -> object:
    """Count labels on any slice, since napari gives a new Labels layer the Z axis of the stack beside the map."""
    if not isinstance(labels, xr.DataArray):
        return labels
    slices = [axis for axis in "ZI" if axis in labels.dims and axis not in maps.source.axes]
    return labels.max(slices) if slices else labels


def _inside(shape: Region, box: Box) -> Mask:
    """Mark the pixels of `box` whose centres lie in a shape. Counting all that it touches would inflate its area."""
    shared = shape.box & box
    inside = np.zeros(box.shape, bool)
    if shape.polygon is None:
        inside[shared.within(box)] = True
    else:
        vertices = shape.polygon + shape.box.corner - shared.corner
        inside[shared.within(box)] = grid_points_in_poly(shared.shape, vertices)
    return inside


def _whole_numbers(labels: Array) -> Array:
    whole: Array = np.nan_to_num(labels, posinf=0, neginf=0).astype(np.int64)
    if not np.array_equal(whole, labels):
        raise InputError("labels= holds fractions or NaN. It needs a whole number for each region, and 0 elsewhere.")
    return whole


def sum_by_key(
    function: Callable[[Tile], Mapping[Any, Any]], maps: Stack, boxes: list[Box] | None
) -> dict[Item, dict[Any, Any]]:
    """Add up, for each map, what `function` gives for its tiles under each key, such as a region's number."""
    return reduce_heights(function, _add_by_key, maps, boxes)


def _add_by_key(parts: list[Mapping[Hashable, Any]]) -> dict[Hashable, Any]:
    totals: dict[Hashable, Any] = {}
    for part in parts:
        for key, value in part.items():
            totals[key] = totals[key] + value if key in totals else value
    return totals


def region_moments(maps: Stack, selection: Selection) -> dict[Item, dict[int, Moments]]:
    """Compute the moments of each region of each map."""
    moments = sum_by_key(partial(_tile_moments, selection), maps, selection.boxes)
    require_measured(region for regions in moments.values() for region in regions.values())
    return moments


def _tile_moments(selection: Selection, tile: Tile) -> dict[int, Moments]:
    return {number: Moments.of(*pixels) for number, pixels in selection.split(tile)}


def require_measured(moments: Iterable[Moments]) -> None:
    """Refuse regions that hold nothing to measure. One empty region among others only gets a row of NaN."""
    regions = list(moments)
    if not any(region.size for region in regions):
        raise InputError("The regions hold no pixel. Paint a label, or draw a larger shape.")
    if not any(region.count for region in regions):
        raise InputError(
            "No height was measured there: all are NaN, or have too low a confidence. "
            "Choose a part with more texture, or lower min_confidence=."
        )


def with_places(maps: Stack, items: list[Item], table: pd.DataFrame) -> pd.DataFrame:
    """Put before each row of a table the index and the position of its map."""
    array = maps.source.array
    places: dict[str, Array] = {}
    for axis, index in zip(maps.mapped, np.transpose(items), strict=True):
        places |= place_columns(array, axis, index)
    table = pd.DataFrame(places | dict(table.items()))
    table.attrs[SOURCE] = array.attrs.get(SOURCE)
    return table
