"""Functions of single planes, which see each tile in grey levels: for a map, a new image, or a number."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from dask.task_spec import TaskRef
from numpy.typing import DTypeLike

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import as_input
from napari_blurkit._chunked.blocks import Block, filter_grid
from napari_blurkit._chunked.graph import StackGraph, object_array
from napari_blurkit._chunked.overlap import add_block_tasks, map_overlap
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._chunked.stack import Item, Stack
from napari_blurkit._chunked.tiling import is_mosaic
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.provenance import origin_of
from napari_blurkit._core.typing import Array
from napari_blurkit._image.compression import UNCOMPRESSED, Compression
from napari_blurkit._image.normalization import DisplayRange, Normalization, NormalizedTile, check_display_range

R = TypeVar("R")


def as_planes(image: object, axes: str | None, min_side: int, leading: str = "I") -> Stack:
    """Arrange a caller's image as (..., Y, X, colours). An unlabelled axis before the plane is called `leading`."""
    planes = Stack.of(as_input(image, axes, leading), together="S")
    rows, cols = planes.plane.shape
    if min(rows, cols) < min_side:
        raise InputError(f"This needs at least {min_side} x {min_side} pixels, but the image has {rows} x {cols}.")
    return planes


def map_planes(
    function: Callable[..., Array],
    planes: Stack,
    *,
    depth: int,
    statistic: Callable[[Sequence[NormalizedTile]], object] | None = None,
    dtype: DTypeLike = np.float32,
    units: str | None = None,
    display_range: DisplayRange = None,
    compression: Compression = UNCOMPRESSED,
) -> Any:
    """Measure something at each pixel, as the kind of array that came in. `function` returns (Y, X).

    A `statistic` is measured once on each plane, or on samples of a mosaic, and `function` gets it after the tile.
    The `compression` is added to the noise.
    """
    attrs = origin_of(planes.source.array.attrs)
    if units:
        attrs["units"] = units
    return map_overlap(
        partial(_on_measured, function),
        planes,
        depth=depth,
        statistics=partial(_measure_plane, _normalizer(display_range, compression), statistic),
        grid=filter_grid,
        dtype=dtype,
        drop_axes="S",
        attrs=attrs,
    )


def filter_planes(function: Callable[[NormalizedTile], Array], planes: Stack, *, depth: int) -> Any:
    """Make a new float32 image, of the kind and in the units that came in. `function` returns (Y, X, colours)."""
    on_block = partial(_on_normalized, function)
    return map_overlap(on_block, planes, depth=depth, statistics=_normalizer(None), grid=filter_grid)


def reduce_tiles(
    function: Callable[[NormalizedTile, Box], R],
    combine: Callable[[Sequence[R]], object],
    planes: Stack,
    *,
    depth: int,
    corner: tuple[int, int] = (0, 0),
    side: int | None = None,
    display_range: DisplayRange = None,
) -> Array:
    """Compute one object for each plane now, by combining what `function` finds in each of its tiles.

    `function` is given a tile with its halo, and the box of the tile alone. Both lie where they do in a larger plane,
    if these planes were cut from it at `corner`.
    """
    graph = StackGraph(planes, function, combine, depth, corner, display_range)
    grid = filter_grid((1, *planes.plane.shape), (0, depth, depth), side)
    tiles = add_block_tasks(graph, grid, partial(_on_core, function, corner), _normalizer(display_range))
    tiles_by_item: dict[Item, list[TaskRef]] = defaultdict(list)
    for index, tile in tiles.items():
        tiles_by_item[index[:-3]].append(tile)
    combined = {(*item, 0): graph.call(_combined, combine, tiles) for item, tiles in tiles_by_item.items()}
    (results,) = compute(graph.array("combined", combined, [(1,)], object), local=planes.source.in_memory)
    return results[..., 0]


def sum_over_tiles(
    function: Callable[[NormalizedTile], Sequence[float] | Array], planes: Stack, display_range: DisplayRange = None
) -> Array:
    """Add up the numbers that `function` gives for each tile, as (..., numbers). Only mosaics are tiled."""
    side = None if is_mosaic(planes.plane) else max(planes.plane.shape)
    add_up = partial(np.sum, axis=0)
    totals = reduce_tiles(
        partial(_as_floats, function), add_up, planes, depth=0, side=side, display_range=display_range
    )
    return np.array(totals.tolist())


def _normalizer(
    display_range: DisplayRange, compression: Compression = UNCOMPRESSED
) -> Callable[[Sequence[Block]], Normalization]:
    check_display_range(display_range)
    return partial(_normalization_of, display_range, compression)


def _normalization_of(display_range: DisplayRange, compression: Compression, samples: Sequence[Block]) -> Normalization:
    return compression.added_to(Normalization.of(*(sample.data for sample in samples), display_range=display_range))


def _normalized(block: Block, normalization: Normalization) -> NormalizedTile:
    return NormalizedTile(block.data, normalization, block.box, tuple(block.place.values()))


def _on_normalized(function: Callable[[NormalizedTile], Array], block: Block, normalization: Normalization) -> Array:
    return function(_normalized(block, normalization))


def _measure_plane(
    normalizer: Callable[[Sequence[Block]], Normalization],
    statistic: Callable[[Sequence[NormalizedTile]], object] | None,
    samples: Sequence[Block],
) -> tuple[Normalization, list[object]]:
    """Return a plane's normalization, and the further arguments of the function that maps it."""
    normalization = normalizer(samples)
    if statistic is None:
        return normalization, []
    return normalization, [statistic([_normalized(sample, normalization) for sample in samples])]


def _on_measured(function: Callable[..., Array], block: Block, measured: tuple[Normalization, list[object]]) -> Array:
    normalization, arguments = measured
    return function(_normalized(block, normalization), *arguments)


def _on_core(
    function: Callable[[NormalizedTile, Box], R],
    corner: tuple[int, int],
    block: Block,
    normalization: Normalization,
    core: tuple[slice, slice, slice],
) -> R:
    box = block.box.moved(*corner)
    core_box = Box(box.rows[core[1]], box.cols[core[2]])
    return function(_normalized(replace(block, box=box), normalization), core_box)


def _as_floats(function: Callable[[NormalizedTile], Sequence[float] | Array], tile: NormalizedTile, core: Box) -> Array:
    return np.asarray(function(tile), float)


def _combined(combine: Callable[[Sequence[R]], object], parts: list[R]) -> Array:
    return object_array(combine(parts))
