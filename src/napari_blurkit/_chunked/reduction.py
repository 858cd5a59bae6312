"""Reducing a stack along Z, one tile and one slice at a time, in memory that does not grow with its depth."""

from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from itertools import product
from typing import Any, Protocol

from dask.task_spec import TaskRef

from napari_blurkit._chunked.graph import Item, ReadPass, StackGraph
from napari_blurkit._chunked.tiling import LARGEST_PLANE, Box, ChunkView, Tiling
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._image.noise import SAMPLE_SIDE, SAMPLES_PER_AXIS

_SLAB_BYTES = 64 << 20
"""How much of the source is read in one go, unless that would be fewer than `_SLAB_SLICES`."""
_SLAB_SLICES = 3
_SLABS_IN_FLIGHT = 2
_REGION_SIDE = 4096
"""Tiles within a region of this size advance through Z together, so that they can share the chunks that they read."""
_SHARED_ROW_BYTES = 512 << 20
"""A mosaic is read in a single sweep if one row of its chunks, through all of Z, is no larger than this."""


class Fold(Protocol):
    """The running state of a reduction on one tile."""

    def add(self, window: ChunkView, z: int) -> None:
        """Take in slice `z`."""

    def flush(self) -> None:
        """Let go of any slices that are being held back, since the state may now wait for long."""
        return

    def finish(self) -> Any:
        """Return the result."""


def fold_tiling(graph: StackGraph) -> Tiling:
    """Choose tiles small enough to stay in the cache, but larger where there would be very many."""
    return Tiling(graph.plane.shape, 512 if graph.plane.area <= LARGEST_PLANE else 1024)


def fold_tiles(
    graph: StackGraph,
    tiling: Tiling,
    reach: int,
    start: Callable[[Any, Box], Fold],
    setups: Mapping[Item, TaskRef],
    backwards: bool = False,
) -> dict[tuple[int, ...], TaskRef]:
    """Fold every tile of the items in `setups`, which share their chunks. Results are keyed by item, then tile.

    `start` makes a tile's fold from the result of its item's setup task. The fold may read `reach` pixels beyond
    the tile. With `backwards`, the last slice comes first.
    """
    regions = _regions(graph, tiling)
    slabs = _slabs(graph, len(setups), regions)
    if backwards:
        slabs = [slab[::-1] for slab in reversed(slabs)]
    if len(slabs) == 1 and regions.side < max(graph.plane.shape):
        return _sweep(graph, tiling, reach, start, setups, slabs[0])
    results = {}
    for region in regions.touching().values():
        steps: list[dict[tuple[int, ...], TaskRef]] = []
        for n, slab in enumerate(slabs):
            reading = graph.reading(after=(steps[n - _SLABS_IN_FLIGHT] if n >= _SLABS_IN_FLIGHT else setups).values())
            step = {}
            whole = _whole_windows(graph, reading, setups, slab) if reach >= max(graph.plane.shape) else {}
            for (item, setup), (cell, tile) in product(setups.items(), tiling.touching(region).items()):
                window = whole.get(item) or graph.window(reading, item, slab, tile.grown(reach) & graph.plane)
                state, last = steps[-1][*item, *cell] if steps else None, slab is slabs[-1]
                step[*item, *cell] = graph.add("fold", _advance, start, setup, tile, state, window, slab, last)
            steps.append(step)
        results.update(steps[-1])
    return results


def _whole_windows(graph: StackGraph, reading: ReadPass, items: Iterable[Item], slab: range) -> dict[Item, TaskRef]:
    """Make one window that all tiles share. Otherwise the graph would have an edge from each chunk to each tile."""
    return {
        item: graph.add("window", ChunkView.joined, graph.window(reading, item, slab, graph.plane)) for item in items
    }


def _sweep(
    graph: StackGraph,
    tiling: Tiling,
    reach: int,
    start: Callable[[Any, Box], Fold],
    setups: Mapping[Item, TaskRef],
    slab: range,
) -> dict[tuple[int, ...], TaskRef]:
    """Fold each tile of a shallow mosaic in one task. Neighbours share the chunks between them.

    Chunks wait in memory along the edge of what is done. A wide mosaic is read in separate strips, which keeps that
    edge short in whatever order the tiles are asked for. The chunks between strips are read twice, so the strips
    must meet clear of the windows in which the noise was sampled, one in the middle of each.
    """
    width = graph.plane.shape[1]
    clearance = tiling.side // 2 + graph.stack.chunksize[-2] + reach + SAMPLE_SIDE
    strips = SAMPLES_PER_AXIS if width > 2 * SAMPLES_PER_AXIS * clearance else 1
    readings, results = [graph.reading(after=setups.values()) for _ in range(strips)], {}
    for (item, setup), (cell, tile) in product(setups.items(), tiling.touching().items()):
        reading = readings[tile.cols[len(tile.cols) // 2] * strips // width]
        window = graph.lean_window(reading, item, slab, tile.grown(reach) & graph.plane)
        results[*item, *cell] = graph.add("fold", _advance, start, setup, tile, None, window, slab, True)
    return results


def _advance(
    start: Callable[[Any, Box], Fold],
    setup: Any,
    tile: Box,
    state: Fold | None,
    window: ChunkView,
    slab: range,
    last: bool,
) -> Any:
    # A task may run twice on a cluster, so it must leave its input as it was.
    fold = start(setup, tile) if state is None else deepcopy(state)
    for z in slab:
        checkpoint()
        fold.add(window, z)
    fold.flush()
    return fold.finish() if last else fold


def _regions(graph: StackGraph, tiling: Tiling) -> Tiling:
    rows, cols = graph.plane.shape
    whole = graph.plane.area <= LARGEST_PLANE
    side = max(rows, cols) if whole else int(max(_REGION_SIDE, *graph.stack.chunksize[-3:-1]))
    return Tiling(tiling.shape, -(-side // tiling.side) * tiling.side)


def _slabs(graph: StackGraph, items: int, regions: Tiling) -> list[range]:
    """Group the source's chunks along Z."""
    stack, (rows, cols) = graph.stack, graph.plane.shape
    pixel_bytes = items * stack.shape[-1] * stack.dtype.itemsize
    is_mosaic = regions.side < max(rows, cols)
    if is_mosaic and graph.depth * stack.chunksize[-3] * max(rows, cols) * pixel_bytes <= _SHARED_ROW_BYTES:
        return [range(graph.depth)]
    slice_bytes = min(rows, regions.side) * min(cols, regions.side) * pixel_bytes
    wanted = max(_SLAB_SLICES, _SLAB_BYTES // slice_bytes)
    slabs, first, stop = [], 0, 0
    for size in stack.chunks[-4]:
        stop += size
        if stop - first >= wanted or stop == graph.depth:
            slabs.append(range(first, stop))
            first = stop
    return [slab for slab in slabs if slab]
