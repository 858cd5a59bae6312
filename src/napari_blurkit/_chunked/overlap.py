"""`map_overlap`: a function on overlapping blocks of planes or volumes, after statistics that all blocks share."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from math import prod
from typing import Any, TypeVar

import numpy as np
from dask.task_spec import TaskRef
from numpy.typing import DTypeLike

from napari_blurkit._arrays.box import Box, intersection
from napari_blurkit._chunked.blocks import Block, BlockGrid, Extent, Shape, solver_grid
from napari_blurkit._chunked.chunks import ChunkView
from napari_blurkit._chunked.graph import Index, ReadPass, StackGraph
from napari_blurkit._chunked.output import wrap_output
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._chunked.stack import Item, Stack
from napari_blurkit._chunked.tiling import SAMPLES_PER_AXIS, is_mosaic, sample_indices
from napari_blurkit._core.progress import checkpoint, stage
from napari_blurkit._core.typing import Array

S = TypeVar("S")

_LEAST_STRIP_WIDTH = 4096
"""In pixels. Narrower strips hold fewer chunks, and more chunks lie between two strips and are read twice."""
_SAMPLED_ITEMS = 3
"""Of a series. More stand for it better, and delay its first result."""


def map_overlap(
    function: Callable[[Block, S], Array],
    stack: Stack,
    *,
    depth: int | Sequence[int],
    statistics: Callable[[Sequence[Block]], S],
    series: str = "",
    grid: Callable[[Shape, Shape], BlockGrid] = solver_grid,
    dtype: DTypeLike = np.float32,
    drop_axes: str = "",
    attrs: dict[Any, Any] | None = None,
) -> Any:
    """Map a function over overlapping blocks of each plane or volume, as dask's function of this name does.

    Parameters
    ----------
    function
        Given a block and its image's statistics, it returns new pixels for all of the block.
    stack
        Its items are worked on one by one. They are volumes if it has an axis `along`, and otherwise planes.
    depth
        The width of the halo: one number for Y and X, or three for Z, Y and X. It is cut off each result.
    statistics
        Measures what all blocks of an item must agree on, given the whole item, or samples of a large one.
    series
        The mapped axes, such as T, along which all items share their statistics. A few items are sampled for those.
    grid
        Chooses the blocks, given the shape and the depth.
    dtype
        Of the result.
    drop_axes
        The axes that `function` reduces: the stack's `along`, or those `together`.
    attrs
        Of the result. By default, the source's.

    Returns
    -------
    array
        The kind of array that came in.
    """
    graph = StackGraph(stack, function, statistics, depth, series)
    keeps_z = bool(stack.along) and stack.along not in drop_axes
    z_depth, row_depth, col_depth = (0, depth, depth) if isinstance(depth, int | np.integer) else depth
    if not keeps_z:
        z_depth = graph.slice_count
    blocks = grid((graph.slice_count, *graph.plane.shape), (z_depth, row_depth, col_depth))
    sample_axes = "".join(axis for axis in stack.together if axis not in drop_axes)
    sample_shape = (stack.size_of(sample_axes),) if sample_axes else ()

    trimmed = partial(_trimmed, function, dtype, keeps_z, sample_shape)
    tiles = add_block_tasks(graph, blocks, trimmed, statistics, series)
    chunks = [tuple(map(len, parts)) for parts in blocks.parts]
    if not keeps_z:
        tiles = {(*index[:-3], *index[-2:]): tile for index, tile in tiles.items()}
        chunks = chunks[1:]
    if sample_shape:
        tiles = {(*index, 0): tile for index, tile in tiles.items()}
        chunks.append(sample_shape)
    data = graph.array("mapped", tiles, chunks, dtype)
    return wrap_output(stack.source, stack.label(data, drop_axes, attrs))


def measure_series(stack: Stack, grid: BlockGrid, statistics: Callable[[Sequence[Block]], S], series: str) -> list[S]:
    """Compute now what `map_overlap` would measure for each series."""
    graph = StackGraph(stack, statistics, grid.samples, series)
    measured = list(_add_series_statistics(graph, grid, statistics, series).values())
    (results,) = compute(graph.objects("statistics", measured), local=stack.source.in_memory)
    return list(results)


def add_block_tasks(
    graph: StackGraph,
    grid: BlockGrid,
    function: Callable[[Block, S, tuple[slice, slice, slice]], Any],
    statistics: Callable[[Sequence[Block]], S],
    series: str = "",
) -> dict[Index, TaskRef]:
    """Add a task for each part of each item, keyed by the item and the part's number along Z, Y and X.

    `function` is given the part with its halo, the item's statistics, and the index of the part itself in that.
    """
    numbers = [{part: n for n, part in enumerate(parts)} for parts in grid.parts]
    count = prod(graph.stack.mapped_shape) * prod(map(len, numbers))
    tasks: dict[Index, TaskRef] = {}
    stack = graph.stack
    is_series = stack.size_of("".join(axis for axis in series if axis in stack.mapped)) > 1
    by_series = _add_series_statistics(graph, grid, statistics, series) if is_series else {}
    for group in graph.groups():
        reader = _BlockReader(graph, after=list(by_series.values()))
        if is_series:
            measured = {item: by_series[_first_of_series(stack, item, series)] for item in group}
        else:
            measured = {item: graph.call(_measure, statistics, reader.samples(item, grid)) for item in group}
        reader.wait_for(list(measured.values()))
        for block_parts in product(*grid.spans):
            whole = [range(parts[0].start, parts[-1].stop) for parts in block_parts]
            for item, block in reader.blocks(group, grid.with_halo(whole)).items():
                for part in product(*block_parts):
                    extent = grid.with_halo(part)
                    core = _index_of(part, extent)
                    progress = (len(tasks) / count, (len(tasks) + 1) / count)
                    index = (*item, *(number[span] for number, span in zip(numbers, part, strict=True)))
                    tasks[index] = graph.call(_apply, function, block, measured[item], extent.box, core, progress)
    return tasks


def _add_series_statistics(
    graph: StackGraph, grid: BlockGrid, statistics: Callable[[Sequence[Block]], S], series: str
) -> dict[Item, TaskRef]:
    """Add a task that measures each series on a few evenly spaced items, and key it by the first item."""
    members: dict[Item, list[Item]] = defaultdict(list)
    for item in np.ndindex(graph.stack.mapped_shape):
        members[_first_of_series(graph.stack, item, series)].append(item)
    measured = {}
    for first, items in members.items():
        reader = _BlockReader(graph)
        sampled = [items[n] for n in sample_indices(len(items), _SAMPLED_ITEMS)]
        samples = [sample for item in sampled for sample in reader.samples(item, grid)]
        measured[first] = graph.call(_measure, statistics, samples)
    return measured


def _first_of_series(stack: Stack, item: Item, series: str) -> Item:
    return tuple(0 if axis in series else index for axis, index in stack.place_of(item).items())


class _BlockReader:
    """Chooses the pass in which each block of a group of items is read, so that few chunks wait in memory."""

    def __init__(self, graph: StackGraph, after: Sequence[TaskRef] = ()) -> None:
        self._graph = graph
        self._first_pass = graph.read_pass(after)
        self._sampled: dict[tuple[Item, Extent], TaskRef] = {}
        self._statistics: list[TaskRef] = []
        self._strips: dict[int, ReadPass] = {}

    def samples(self, item: Item, grid: BlockGrid) -> list[TaskRef]:
        """Read the blocks that an item's statistics are measured on."""
        for extent in grid.samples:
            self._sampled[item, extent] = self._read(self._first_pass, item, extent)
        return [self._sampled[item, extent] for extent in grid.samples]

    def wait_for(self, statistics: list[TaskRef]) -> None:
        """Have any further pass wait for these tasks, without which its blocks could only pile up."""
        self._statistics = statistics

    def blocks(self, items: list[Item], extent: Extent) -> dict[Item, TaskRef]:
        """Read the same block of each item."""
        graph = self._graph
        if (items[0], extent) in self._sampled:
            return {item: self._sampled[item, extent] for item in items}
        if graph.slice_count > 1:
            # Each block reads for itself. Sharing chunks would keep a whole layer of them waiting in memory.
            own_pass = graph.read_pass(after=self._statistics)
            return {item: self._read(own_pass, item, extent) for item in items}
        if is_mosaic(graph.plane):
            return {item: self._read(self._strip_of(extent.box), item, extent, lean=True) for item in items}
        return {item: self._read(self._first_pass, item, extent) for item in items}

    def _strip_of(self, box: Box) -> ReadPass:
        """Read a wide mosaic in separate strips. Chunks wait along the edge of what is done, which these keep short."""
        width = self._graph.plane.shape[1]
        count = SAMPLES_PER_AXIS if width > SAMPLES_PER_AXIS * _LEAST_STRIP_WIDTH else 1
        number = box.cols[len(box.cols) // 2] * count // width
        if number not in self._strips:
            self._strips[number] = self._graph.read_pass(after=self._statistics)
        return self._strips[number]

    def _read(self, read_pass: ReadPass, item: Item, extent: Extent, lean: bool = False) -> TaskRef:
        """Copy a block out slab by slab, so that large chunks are let go as soon as their part of it is."""
        graph = self._graph
        view = graph.lean_view if lean else graph.view
        place = graph.stack.place_of(item)
        read = _read_slab if graph.stack.along else partial(_read_plane, extent.box == graph.plane)
        slabs = [slab for chunk in graph.slabs() if (slab := intersection(chunk, extent.slices))]
        parts = [graph.call(read, view(read_pass, item, slab, extent.box), slab, extent.box, place) for slab in slabs]
        return parts[0] if len(parts) == 1 else graph.call(_join_slabs, parts)


def _read_slab(view: ChunkView, slab: range, box: Box, place: dict[str, int]) -> Block:
    return Block(np.stack([view.read(z, box) for z in slab]), box, place)


def _read_plane(is_whole: bool, view: ChunkView, slab: range, box: Box, place: dict[str, int]) -> Block:
    pixels = view.read(0, box)
    # A part is copied, or it would keep all of its chunk in memory.
    is_shared = not is_whole and not pixels.flags.owndata
    return Block(pixels.copy() if is_shared else np.ascontiguousarray(pixels), box, place)


def _join_slabs(slabs: list[Block]) -> Block:
    return replace(slabs[0], data=np.concatenate([slab.data for slab in slabs]))


def _index_of(part: Sequence[range], extent: Extent) -> tuple[slice, slice, slice]:
    slices, rows, cols = part
    first = slices.start - extent.slices.start
    return slice(first, first + len(slices)), *Box(rows, cols).within(extent.box)


def _measure(statistics: Callable[[Sequence[Block]], S], samples: list[Block]) -> S:
    with stage(0, 0):
        return statistics(samples)


def _apply(
    function: Callable[[Block, S, tuple[slice, slice, slice]], Any],
    block: Block,
    statistics: S,
    box: Box,
    core: tuple[slice, slice, slice],
    progress: tuple[float, float],
) -> Any:
    checkpoint()
    with stage(*progress):
        return function(block.cropped(box), statistics, core)


def _trimmed(
    function: Callable[[Block, S], Array],
    dtype: DTypeLike,
    keeps_z: bool,
    sample_shape: tuple[int, ...],
    block: Block,
    statistics: S,
    core: tuple[slice, slice, slice],
) -> Array:
    volume = function(block, statistics).reshape(-1, *block.box.shape, *sample_shape)
    kept = volume[core] if keeps_z else volume[0, *core[1:]]
    return np.ascontiguousarray(kept, dtype)
