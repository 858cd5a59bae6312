"""A height map as the measurements see it: tile by tile, with NaN where nothing was measured."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import as_input
from napari_blurkit._chunked.blocks import Block, BlockGrid, Shape, filter_grid
from napari_blurkit._chunked.graph import StackGraph
from napari_blurkit._chunked.overlap import add_block_tasks, map_overlap
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._chunked.stack import Item, Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.provenance import origin_of
from napari_blurkit._core.typing import Array
from napari_blurkit.topography.confidence import find_confidence, fusion_output

R = TypeVar("R")

_HALO = 1
"""Slopes and interpolation need each pixel's neighbours."""


@dataclass(frozen=True, eq=False)
class Tile:
    """A part of one map."""

    item: Item
    box: Box
    padded: Array
    """The heights in `box` and in a rim of one pixel, as float64. They are NaN where unmeasured or off the map."""
    labels: Array | None

    @classmethod
    def of(cls, block: Block, box: Box) -> "Tile":
        """Take the part `box` of a block."""
        with_rim = box.grown(_HALO)
        padded = np.full(with_rim.shape, np.nan)
        known = block.cropped(block.box & with_rim)
        padded[known.box.within(with_rim)] = known.pixels
        padded[np.isinf(padded)] = np.nan
        return cls(tuple(block.place.values()), box, padded, block.cropped(box).companion)

    @property
    def heights(self) -> Array:
        """The heights in `box` alone."""
        return self.padded[_HALO:-_HALO, _HALO:-_HALO]


def as_height_maps(height: object, confidence: object, min_confidence: float, axes: str | None) -> Stack:
    """Arrange a caller's heights as (..., Y, X, 1), with NaN where the confidence is too low."""
    maps = Stack.of(as_input(height, axes, "I"))
    _check_is_height(maps)
    if min_confidence == 0:
        return maps
    if confidence is None:
        confidence = find_confidence(maps.source.array)
    if confidence is None:
        return maps
    both = maps.with_companion(as_companion(maps, confidence, "confidence")).data
    return maps.with_data(da.where(both[..., 1:] >= min_confidence, maps.data, np.float32(np.nan)))


def _check_is_height(maps: Stack) -> None:
    array = maps.source.array
    if "S" in array.dims:
        found = "a colour picture"
    elif array.sizes.get("Z", 1) > 1:
        found = "a z-stack"
    elif (output := fusion_output(array.attrs)) not in (None, "height"):
        found = f"the {output} of a fusion"
    else:
        return
    raise InputError(f"This needs a height map, but was given {found}. Use the height that focus stacking gives.")


def as_companion(maps: Stack, companion: Any, name: str) -> xr.DataArray:
    """Letter an array that has a value for each height: one plane for all the maps, or one for each."""
    height = maps.source.array
    if getattr(companion, "dtype", None) == np.bool_:
        companion = companion.astype(np.uint8)
    shape = np.shape(companion)
    has_own_labels = isinstance(companion, xr.DataArray) and set(companion.dims) <= set(height.dims)
    if has_own_labels or shape in (height.shape, maps.plane.shape):
        axes = None if has_own_labels else maps.source.axes if shape == height.shape else "YX"
        array = as_input(companion, axes, "I").array
        if all(height.sizes[axis] == size for axis, size in array.sizes.items()):
            return array
    raise InputError(f"{name}= has the shape {shape}, which does not fit the height's {height.shape}.")


def reduce_heights(
    function: Callable[[Tile], R], combine: Callable[[list[R]], Any], maps: Stack, boxes: Sequence[Box] | None = None
) -> dict[Item, Any]:
    """Compute now what `function` finds in the tiles of each map, combined. Only tiles that touch `boxes` are read."""
    graph = StackGraph(maps, function, combine, boxes)
    grid = _grid((1, *maps.plane.shape), (0, _HALO, _HALO))
    _, rows, cols = grid.parts
    tiles: dict[Item, list[TaskRef]] = defaultdict(list)
    for index, task in add_block_tasks(graph, grid, partial(_on_core, function), _no_statistics).items():
        box = Box(rows[index[-2]], cols[index[-1]])
        if boxes is None or any(box & wanted for wanted in boxes):
            tiles[index[:-3]].append(task)
    items = list(np.ndindex(maps.mapped_shape))
    combined = [graph.call(combine, tiles[item]) for item in items]
    (results,) = compute(graph.objects("combined", combined), local=maps.source.in_memory)
    return dict(zip(items, results, strict=True))


def map_heights(function: Callable[[Tile], Array], maps: Stack, **attrs: object) -> Any:
    """Make a float32 map from each tile's, as the kind of array that came in."""
    return map_overlap(
        partial(_on_block, function),
        maps,
        depth=_HALO,
        statistics=_no_statistics,
        grid=_grid,
        attrs=origin_of(maps.source.array.attrs) | attrs,
    )


def _grid(shape: Shape, depth: Shape) -> BlockGrid:
    return replace(filter_grid(shape, depth), samples=[])


def _no_statistics(samples: Sequence[Block]) -> None:
    """Heights are taken as they are, so there is nothing for the tiles to agree on."""


def _on_core(function: Callable[[Tile], R], block: Block, statistics: None, core: tuple[slice, slice, slice]) -> R:
    return function(Tile.of(block, Box(block.box.rows[core[1]], block.box.cols[core[2]])))


def _on_block(function: Callable[[Tile], Array], block: Block, statistics: None) -> Array:
    return function(Tile.of(block, block.box))
