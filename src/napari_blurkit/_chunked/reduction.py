"""`reduce_along_z`: a fold over the slices of each tile, in memory that does not grow with the stack's depth."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, Protocol

from dask.task_spec import TaskRef

from napari_blurkit._arrays.box import Box, ceil_div
from napari_blurkit._chunked.allocator import reuse_freed_memory
from napari_blurkit._chunked.chunks import ChunkView
from napari_blurkit._chunked.graph import Index, Lazy, ReadPass, StackGraph
from napari_blurkit._chunked.lazy_tiles import LazyTiles
from napari_blurkit._chunked.stack import Item
from napari_blurkit._chunked.tiling import SAMPLE_SIDE, SAMPLES_PER_AXIS, Tiling, is_mosaic
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array

_TILE_SIDE = 512
_MOSAIC_TILE_SIDE = 1024
"""Small tiles stay in the cache. Large ones waste less on halos, and make fewer tasks."""
_SLAB_BYTES = 64 << 20
"""How much of the source is read in one go, unless that would be fewer than `_SLAB_SLICES`."""
_SLAB_SLICES = 3
_SLABS_IN_FLIGHT = 2
"""Reading goes this far ahead of the folds. More keeps more threads busy, and holds more slices."""
_REGION_SIDE = 4096
"""Tiles within a region of this size advance through Z together, so that they can share the chunks that they read."""
_SHARED_ROW_BYTES = 512 << 20
"""A mosaic is read in a single sweep if one row of its chunks, through all of Z, is no larger than this."""

ReadBox = Callable[[Box], Array]
"""Gives any part of one slice as (Y, X, samples). That may be a view of the source, so do not write to it."""


class Fold(Protocol):
    """The running state of a reduction on one tile."""

    def add(self, read: ReadBox, z: int) -> None:
        """Take in slice `z`."""

    def flush(self) -> None:
        """Let go of any slices that are being held back, since the state may now wait for long."""
        return

    def finish(self) -> object:
        """Return the result."""


def reduce_along_z(
    start: Callable[[Any, Box], Fold],
    graph: StackGraph,
    *,
    statistics: Mapping[Item, TaskRef] | None = None,
    companions: Mapping[Index, TaskRef] | None = None,
    depth: int = 0,
    backwards: bool = False,
    tiling: Tiling | None = None,
) -> LazyTiles:
    """Fold the slices of each tile of each item.

    Parameters
    ----------
    start
        Makes the fold of one tile, given its item's statistics and its box.
    graph
        On the stack.
    statistics
        What all tiles of each item must agree on. No slice is read for an item until that is known.
    companions
        The same tiles of another image. If they are given, `start` gets its own in place of the statistics.
    depth
        How far beyond its tile a fold may read, in pixels.
    backwards
        Let the last slice come first.
    tiling
        By default, tiles that suit the cache.
    """
    tiling = tiling or default_tiling(graph.plane)
    regions = _regions(graph, tiling)
    tasks: dict[Index, TaskRef] = {}
    for group in graph.groups():
        own = {item: graph.call(_no_statistics) if statistics is None else statistics[item] for item in group}
        reduction = _Reduction(graph, tiling, start, own, companions, depth)
        slabs = _slabs(graph, len(group), regions)
        if backwards:
            slabs = [slab[::-1] for slab in reversed(slabs)]
        if len(slabs) == 1 and regions.side < max(graph.plane.shape) and companions is None:
            tasks |= reduction.sweep(slabs[0])
            continue
        for region in regions.touching().values():
            tasks |= reduction.slab_by_slab(region, slabs)
    return LazyTiles(graph, tiling, tasks)


def default_tiling(plane: Box) -> Tiling:
    """Cut a plane into the tiles that `reduce_along_z` takes by default."""
    return Tiling(plane.shape, _MOSAIC_TILE_SIDE if is_mosaic(plane) else _TILE_SIDE)


@dataclass(frozen=True)
class _Reduction:
    """The two ways to schedule the folds of some items that share their chunks."""

    graph: StackGraph
    tiling: Tiling
    start: Callable[[Any, Box], Fold]
    statistics: dict[Item, TaskRef]
    companions: Mapping[Index, TaskRef] | None
    depth: int

    def slab_by_slab(self, region: Box, slabs: list[range]) -> dict[Index, TaskRef]:
        """Advance all tiles of a region through Z together, so that each slab is read once and then let go."""
        states: list[dict[Index, TaskRef]] = []
        for n, slab in enumerate(slabs):
            awaited = states[n - _SLABS_IN_FLIGHT].values() if n >= _SLABS_IN_FLIGHT else self._needed_for(region)
            read_pass = self.graph.read_pass(after=awaited)
            shared_views = self._shared_views(read_pass, slab)
            advanced = {}
            for item, (cell, tile) in product(self.statistics, self.tiling.touching(region).items()):
                view = shared_views.get(item) or self.graph.view(read_pass, item, slab, self._padded(tile))
                state = states[-1][*item, *cell] if states else None
                advanced[*item, *cell] = self._advance(
                    (*item, *cell), tile, state, view, slab, is_last=slab is slabs[-1]
                )
            states.append(advanced)
        return states[-1]

    def sweep(self, slab: range) -> dict[Index, TaskRef]:
        """Fold each tile of a shallow mosaic in one task. Neighbours share the chunks between them.

        Chunks wait in memory along the edge of what is done. A wide mosaic is read in separate strips, which keeps
        that edge short in whatever order the tiles are asked for. The chunks between strips are read twice, so the
        strips must meet clear of the windows in which the noise was sampled, one in the middle of each.
        """
        graph = self.graph
        width = graph.plane.shape[1]
        clearance = self.tiling.side // 2 + graph.data.chunksize[-2] + self.depth + SAMPLE_SIDE
        strip_count = SAMPLES_PER_AXIS if width > 2 * SAMPLES_PER_AXIS * clearance else 1
        strips = [graph.read_pass(after=self.statistics.values()) for _ in range(strip_count)]
        results = {}
        for item, (cell, tile) in product(self.statistics, self.tiling.touching().items()):
            middle = tile.cols[len(tile.cols) // 2]
            view = graph.lean_view(strips[middle * strip_count // width], item, slab, self._padded(tile))
            results[*item, *cell] = self._advance((*item, *cell), tile, None, view, slab, is_last=True)
        return results

    def _needed_for(self, region: Box) -> list[TaskRef]:
        """List all that a region's folds need but the slices, which would pile up if they were read any sooner."""
        needed = list(self.statistics.values())
        if self.companions is not None:
            needed += [
                self.companions[*item, *cell] for item in self.statistics for cell in self.tiling.touching(region)
            ]
        return needed

    def _padded(self, tile: Box) -> Box:
        return tile.grown(self.depth) & self.graph.plane

    def _shared_views(self, read_pass: ReadPass, slab: range) -> dict[Item, TaskRef]:
        """Make one view for all tiles, if each may read anywhere. That spares an edge from each chunk to each tile."""
        graph = self.graph
        if self.depth < max(graph.plane.shape):
            return {}
        views = {item: graph.view(read_pass, item, slab, graph.plane) for item in self.statistics}
        return {item: graph.call(ChunkView.joined, view) for item, view in views.items()}

    def _advance(
        self, index: Index, tile: Box, state: TaskRef | None, view: Lazy, slab: range, is_last: bool
    ) -> TaskRef:
        given = self.statistics[index[:-2]] if self.companions is None else self.companions[index]
        return self.graph.call(_fold, self.start, given, tile, state, view, slab, is_last)


def _no_statistics() -> None:
    """Stand in for an item's statistics, so that its reading has a task to wait for."""


def _fold(
    start: Callable[[Any, Box], Fold],
    given: object,
    tile: Box,
    state: Fold | None,
    view: ChunkView,
    slab: range,
    is_last: bool,
) -> object:
    reuse_freed_memory()
    # A task may run twice on a cluster, so it must leave its input as it was.
    fold = start(given, tile) if state is None else deepcopy(state)
    for z in slab:
        checkpoint()
        fold.add(partial(view.read, z), z)
    fold.flush()
    return fold.finish() if is_last else fold


def _regions(graph: StackGraph, tiling: Tiling) -> Tiling:
    """Cut a mosaic into regions of whole tiles. Any other plane is one region."""
    side = max(graph.plane.shape)
    if is_mosaic(graph.plane):
        side = int(max(_REGION_SIDE, *graph.data.chunksize[-3:-1]))
    return Tiling(tiling.shape, ceil_div(side, tiling.side) * tiling.side)


def _slabs(graph: StackGraph, item_count: int, regions: Tiling) -> list[range]:
    """Group the source's chunks along Z."""
    if graph.is_held:
        return [range(graph.slice_count)]
    data = graph.data
    rows, cols = graph.plane.shape
    pixel_bytes = item_count * data.shape[-1] * data.dtype.itemsize
    chunk_row_bytes = graph.slice_count * data.chunksize[-3] * max(rows, cols) * pixel_bytes
    if regions.side < max(rows, cols) and chunk_row_bytes <= _SHARED_ROW_BYTES:
        return [range(graph.slice_count)]
    slice_bytes = min(rows, regions.side) * min(cols, regions.side) * pixel_bytes
    thickness = max(_SLAB_SLICES, _SLAB_BYTES // slice_bytes)
    slabs = []
    first = 0
    for chunk in graph.slabs():
        if chunk.stop - first >= thickness or chunk.stop == graph.slice_count:
            slabs.append(range(first, chunk.stop))
            first = chunk.stop
    return [slab for slab in slabs if slab]
