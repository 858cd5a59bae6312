"""A first pass over a stack, which keeps only a little of each slice: for what all its tiles must agree on.

An *acquisition* is the channels of one time point or position.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import dask.array as da
from dask.task_spec import Task, TaskRef

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.chunks import ChunkView
from napari_blurkit._chunked.graph import Lazy, ReadPass, StackGraph
from napari_blurkit._chunked.stack import Item, Stack
from napari_blurkit._chunked.tiling import Tiling, is_mosaic, join_tiles
from napari_blurkit._core.typing import Array

M = TypeVar("M")
D = TypeVar("D")

_MOSAIC_PART_SIDE = 2048
_LEAST_PART_SIDE = 512
"""Of the squares in which a large slice is read. Larger ones make fewer tasks, and each needs more chunks."""
_BULKY_BYTES = 256 << 20
_RUNS_IN_FLIGHT = 2
"""Reading goes this far ahead of `Scan.map_runs`. More keeps more threads busy, and holds more slices."""


def is_bulky(graph: StackGraph) -> bool:
    """Say whether the chunks are narrow and so deep that those under one slice should not all be held at once."""
    data = graph.data
    thickness = data.chunksize[-4]
    slab_bytes = thickness * graph.plane.area * data.shape[-1] * data.dtype.itemsize
    return thickness > 1 and data.numblocks[-3:-1] != (1, 1) and slab_bytes > _BULKY_BYTES


class Scan:
    """One pass over some slices. Each method adds tasks, and all of them share the chunks that they read."""

    def __init__(self, graph: StackGraph, read_pass: ReadPass) -> None:
        """Read in `read_pass`."""
        self.graph = graph
        self._read_pass = read_pass
        self._binned: dict[object, TaskRef] = {}

    def map_binned(self, function: Callable[[Array, int], Array], item: Item, z: int, box: Box, factor: int) -> TaskRef:
        """Bin part of a slice, once however often it is asked for. `function` takes (Y, X, samples) and `factor`."""
        key = (function, item, z, box, factor)
        if key not in self._binned:
            self._binned[key] = self._add_binning(function, item, z, box, factor)
        return self._binned[key]

    def map_windows(
        self, function: Callable[[list[Array]], object], item: Item, z: int, boxes: list[Box]
    ) -> list[Lazy]:
        """Call `function` on batches of small parts of a slice. Those in different chunks are not held at once."""
        graph = self.graph
        if graph.data.numblocks[-3:-1] == (1, 1):
            return [graph.call(_on_windows, function, self._view(item, z, graph.plane), z, boxes)]
        return [graph.call(_on_windows, function, self._view(item, z, box), z, [box]) for box in boxes]

    def map_runs(
        self,
        function: Callable[..., object],
        value_of: Callable[[int], object],
        shared: TaskRef,
        length: int,
        overlap: int,
    ) -> list[Lazy]:
        """Call ``function(first, values, shared)`` on runs of `length` slices, with `overlap` more at the end.

        Call this before anything else reads every slice. It makes the reading of each slice wait until the runs well
        before it are done, which is what keeps their values from piling up.
        """
        count = self.graph.slice_count
        start = self._read_pass.after
        runs: list[TaskRef] = []
        for n, first in enumerate(range(0, count - 1, length)):
            self._read_pass.after = runs[n - _RUNS_IN_FLIGHT] if n >= _RUNS_IN_FLIGHT else shared
            values = [value_of(z) for z in range(first, min(first + length + overlap, count))]
            runs.append(self.graph.call(function, first, values, shared))
        self._read_pass.after = start
        return list(runs)

    def keep_slice(self, item: Item, z: int) -> Lazy:
        """Keep a slice for later, as a function that returns it as (Y, X, samples)."""
        graph = self.graph
        if graph.data.chunksize[-4] == 1 or graph.data.npartitions == 1:
            view = self._view(item, z, graph.plane)
        else:
            # The slice is copied out, so that the rest of its chunks can be let go.
            side = self._part_side() if is_bulky(graph) else max(graph.plane.shape)
            boxes = Tiling(graph.plane.shape, side).touching().values()
            parts = [graph.call(ChunkView.cropped, self._view(item, z, box), range(z, z + 1), box) for box in boxes]
            view = Task(None, ChunkView.joined, *parts)
        return Task(None, partial, ChunkView.read, view, z, graph.plane)

    def _view(self, item: Item, z: int, box: Box) -> Task:
        return self.graph.view(self._read_pass, item, range(z, z + 1), box)

    def _part_side(self) -> int:
        return int(max(_LEAST_PART_SIDE, *self.graph.data.chunksize[-3:-1]))

    def _add_binning(
        self, function: Callable[[Array, int], Array], item: Item, z: int, box: Box, factor: int
    ) -> TaskRef:
        graph = self.graph

        def binned(part: Box) -> TaskRef:
            return graph.call(_bin, function, self._view(item, z, part), z, part, factor)

        if box != graph.plane or not (is_mosaic(box) or is_bulky(graph)):
            return binned(box)
        side = _MOSAIC_PART_SIDE if is_mosaic(box) else self._part_side()
        rows, cols = (length - length % factor for length in box.shape)
        tiling = Tiling((rows, cols), side - side % factor)
        return graph.call(join_tiles, [binned(part) for part in tiling.touching().values()], len(tiling.chunks[1]))


def scan_acquisitions(
    graph: StackGraph, measure: Callable[[Scan, list[Item]], M], decide: Callable[[list[M]], Sequence[D]]
) -> tuple[list[M], Sequence[D]]:
    """Measure each acquisition, and make decisions for them all, so that a series cannot flicker.

    `decide` sees the measurements of the first, the middle and the last acquisition. The others are not read until
    it is done, since they would hold slices meanwhile.
    """
    representatives = representative_places(graph.stack)
    groups = _acquisitions_by_chunk(graph)
    measured: dict[Item, M] = {}

    def scan_group(group: dict[Item, list[Item]], after: TaskRef | None) -> None:
        scan = Scan(graph, ReadPass(after))
        for place, items in group.items():
            measured[place] = measure(scan, items)

    for group in groups:
        if any(place in group for place in representatives):
            scan_group(group, None)
    decisions = decide([measured[place] for place in representatives])
    decided = graph.read_pass(after=[decision for decision in decisions if isinstance(decision, TaskRef)]).after
    for group in groups:
        if not any(place in group for place in representatives):
            scan_group(group, decided)
    return list(measured.values()), decisions


def only_representatives(stack: Stack) -> Stack:
    """Keep only the places that `scan_acquisitions` decides by, on each mapped axis other than C."""
    data = stack.data
    for n, (axis, size) in enumerate(zip(stack.mapped, stack.mapped_shape, strict=True)):
        kept = _first_middle_last(size)
        if axis != "C" and size > len(kept):
            data = da.take(data, list(kept), axis=n)
    return stack.with_data(data)


def _first_middle_last(size: int) -> tuple[int, int, int]:
    return 0, size // 2, size - 1


def _without_channel(stack: Stack, values: Sequence[int]) -> Item:
    return tuple(value for axis, value in zip(stack.mapped, values, strict=True) if axis != "C")


def representative_places(stack: Stack) -> list[Item]:
    """List the first, the middle and the last acquisition, by their indices on the mapped axes other than C."""
    indices = [_first_middle_last(size) for size in _without_channel(stack, stack.mapped_shape)]
    return sorted({tuple(index[n] for index in indices) for n in range(3)})


def _acquisitions_by_chunk(graph: StackGraph) -> list[dict[Item, list[Item]]]:
    """Gather the channels of each acquisition, and then those acquisitions that share chunks."""
    groups: dict[Item, dict[Item, list[Item]]] = defaultdict(lambda: defaultdict(list))
    for items in graph.groups():
        group = groups[_without_channel(graph.stack, items[0])]
        for item in items:
            group[_without_channel(graph.stack, item)].append(item)
    return list(groups.values())


def _bin(function: Callable[[Array, int], Array], view: ChunkView, z: int, box: Box, factor: int) -> Array:
    return function(view.read(z, box), factor)


def _on_windows(function: Callable[[list[Array]], object], view: ChunkView, z: int, boxes: list[Box]) -> object:
    return function([view.read(z, box) for box in boxes])
