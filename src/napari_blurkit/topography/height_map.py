"""A height map as the measurements see it: tile by tile, with NaN where nothing was measured."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import as_input
from napari_blurkit._chunked.blocks import Block, BlockGrid, Shape, filter_grid
from napari_blurkit._chunked.chunks import ChunkView
from napari_blurkit._chunked.graph import StackGraph
from napari_blurkit._chunked.overlap import map_overlap
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._chunked.stack import Item, Stack
from napari_blurkit._chunked.tiling import Tiling, is_mosaic
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.provenance import origin_of
from napari_blurkit._core.typing import Array
from napari_blurkit.topography.confidence import find_confidence, fusion_output

R = TypeVar("R")

_HALO = 1
"""Slopes and interpolation need each pixel's neighbours."""
_TILE_SIDE = 512
"""Of the tiles that are summed up. Larger ones make fewer tasks, and their float64 copies leave the cache."""
_BLOCK_TILES = 8
"""Along a side of the part of a mosaic that is read at once. More take more memory, and read fewer chunks twice."""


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
    if isinstance(companion, xr.DataArray) and set(companion.dims) <= set(height.dims):
        axes = "".join(map(str, companion.dims))
    else:
        axes = maps.source.axes if len(shape) == height.ndim else "YX"
    if shape == tuple(height.sizes[axis] for axis in axes):
        return as_input(companion, axes, "I").array
    raise InputError(f"{name}= has the shape {shape}, which does not fit the height's {height.shape}.")


def reduce_heights(
    function: Callable[[Tile], R], combine: Callable[[list[R]], Any], maps: Stack, boxes: Sequence[Box] | None = None
) -> dict[Item, Any]:
    """Compute now what `function` finds in the tiles of each map, combined. Only tiles that touch `boxes` are read."""
    graph = StackGraph(maps, function, combine, boxes)
    blocks = [tiles for tiles in _tiles_by_block(maps.plane, boxes) if tiles]
    found: dict[Item, list[TaskRef]] = defaultdict(list)
    last_block: list[TaskRef] = []
    for group, tiles in product(graph.groups(), blocks):
        # Left to itself, dask would load most of a mosaic before it summed up any of it.
        read_pass = graph.read_pass(after=last_block if is_mosaic(maps.plane) else ())
        last_block = []
        for item, box in product(group, tiles):
            padded = box.grown(_HALO) & maps.plane
            view = graph.view(read_pass, item, range(1), padded)
            last_block.append(graph.call(_on_view, function, view, padded, box, maps.place_of(item)))
            found[item].append(last_block[-1])
    items = list(np.ndindex(maps.mapped_shape))
    combined = [graph.call(combine, found[item]) for item in items]
    (results,) = compute(graph.objects("combined", combined), local=maps.source.in_memory)
    return dict(zip(items, results, strict=True))


def _tiles_by_block(plane: Box, boxes: Sequence[Box] | None) -> Iterator[list[Box]]:
    """List the tiles that touch `boxes`, grouped by the blocks that are read one after another."""
    for block in Tiling.whole_unless_mosaic(plane, _BLOCK_TILES * _TILE_SIDE).touching().values():
        tiles = Tiling(plane.shape, _TILE_SIDE).touching(block).values()
        yield [tile for tile in tiles if boxes is None or any(tile & box for box in boxes)]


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


def _on_view(function: Callable[[Tile], R], view: ChunkView, padded: Box, box: Box, place: dict[str, int]) -> R:
    return function(Tile.of(Block(view.read(0, padded), padded, place), box))


def _on_block(function: Callable[[Tile], Array], block: Block, statistics: None) -> Array:
    return function(Tile.of(block, block.box))
