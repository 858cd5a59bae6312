"""One task for each acquisition of a series, which reads its own pixels and runs the fine graph on them.

No pixels then travel between workers, and a long series makes a small graph.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from math import prod
from operator import getitem
from typing import Any, TypeVar

import dask.array as da
import xarray as xr
from dask.task_spec import TaskRef
from numpy.typing import DTypeLike

from napari_blurkit._arrays.inputs import InputArray
from napari_blurkit._chunked.graph import HELD_BYTES, Index, StackGraph
from napari_blurkit._chunked.nested import nested_graph
from napari_blurkit._chunked.scan import representative_places
from napari_blurkit._chunked.scheduler import active_client
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._chunked.tiling import is_mosaic, spans_of

R = TypeVar("R")

_LEAST_PARTS = 4
"""Without a cluster. With fewer, the graph is small anyway, and the progress bar would move in leaps."""
_LEAST_LARGE_PARTS = 32
"""Where each is too large to hold. With fewer, a cluster is better used by sharing out their tiles."""


def is_better_in_parts(stack: Stack) -> bool:
    """Say whether a task for each part suits this stack better than one fine graph. The result is the same."""
    if stack.source.in_memory or is_mosaic(stack.plane):
        return False
    count = prod(map(len, _part_sizes(stack)))
    if stack.data.nbytes / count > HELD_BYTES:
        return count >= _LEAST_LARGE_PARTS
    return count >= _LEAST_PARTS or active_client() is not None


class Parts:
    """A stack, cut along its chunks on the mapped axes. Each part has all the channels."""

    def __init__(self, graph: StackGraph) -> None:
        """Add tasks to `graph`."""
        self._graph = graph
        self._sizes = _part_sizes(graph.stack)
        self._spans = [spans_of(sizes) for sizes in self._sizes]
        self._blank = _without_pixels(graph.stack)

    def __len__(self) -> int:
        return prod(map(len, self._sizes))

    def map(self, function: Callable[..., object], *args: object) -> dict[Index, TaskRef]:
        """Call `function` on the `Stack` of each part, and on `args`, which may be lazy."""
        tasks = {}
        for index in product(*(range(len(spans)) for spans in self._spans)):
            spans = [own[number] for own, number in zip(self._spans, index, strict=True)]
            tasks[index] = self._call(function, spans, args)
        return tasks

    def map_representatives(self, function: Callable[[Stack], object]) -> list[TaskRef]:
        """Call `function` on each of the acquisitions that `scan_acquisitions` decides by."""
        stack = self._graph.stack
        tasks = []
        for place in representative_places(stack):
            spans = dict(zip(stack.mapped, map(range, stack.mapped_shape), strict=True))
            for axis, index in zip(stack.mapped.replace("C", ""), place, strict=True):
                spans[axis] = range(index, index + 1)
            tasks.append(self._call(function, list(spans.values()), ()))
        return tasks

    def to_array(
        self, name: str, results: dict[Index, TaskRef], number: int, shape: Sequence[int], dtype: DTypeLike
    ) -> da.Array:
        """Gather the array that has this `number` in each result. It has the part's mapped axes, and then `shape`."""
        calls = {(*index, *[0] * len(shape)): (getitem, result, number) for index, result in results.items()}
        return self._graph.gather(name, calls, (*self._sizes, *((side,) for side in shape)), dtype)

    def _call(self, function: Callable[..., object], spans: Sequence[range], args: Sequence[object]) -> TaskRef:
        blank = replace(self._blank, corner=tuple(span.start for span in spans))
        on_part = partial(_on_part, function, blank)
        return self._graph.call(on_part, self._graph.subarray(spans), *args)


def _part_sizes(stack: Stack) -> list[tuple[int, ...]]:
    chunks = dict(zip(stack.mapped, stack.data.chunks, strict=False))
    return [(sum(sizes),) if axis == "C" else sizes for axis, sizes in chunks.items()]


def _without_pixels(stack: Stack) -> Stack:
    """Keep only the axes, so that a task does not carry the whole series' graph along."""
    array = stack.source.array
    blank = xr.DataArray(da.zeros(array.shape, dtype=array.dtype, chunks=-1), dims=array.dims)
    return replace(stack, data=blank.data, source=InputArray(blank, in_memory=False, own_dims=None))


def _on_part(function: Callable[..., R], blank: Stack, data: da.Array, *args: Any) -> R:
    with nested_graph(min(int(data.nbytes), HELD_BYTES)):
        return function(blank.with_data(data), *args)
