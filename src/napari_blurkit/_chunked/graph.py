"""Building a task graph that reads a lazy stack more than once without ever holding it.

Dask keeps a chunk in memory until its last reader has run, and it loads chunks as early as it can. Either habit
would pull a whole stack into memory. So each `ReadPass` gets its own copy of the tasks that make the chunks, and
the copy waits for the tasks that it is told to follow.
"""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, product
from operator import getitem
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from dask._task_spec import convert_legacy_graph
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Alias, DataNode, List, Task, TaskRef
from numpy.typing import DTypeLike

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.chunks import ChunkExtent, ChunkView
from napari_blurkit._chunked.stack import Item, Stack
from napari_blurkit._chunked.subgraph import Subgraph
from napari_blurkit._chunked.tiling import spans_of
from napari_blurkit._core.typing import Array

Lazy: TypeAlias = TaskRef | Task
"""A value that is computed when the graph runs. As an argument of `StackGraph.call`, it stands for that value."""

Index: TypeAlias = tuple[int, ...]
"""The place of a chunk in an array: its item, and then its number along each further axis."""

HELD_BYTES = 512 << 20
"""A stack no larger than this may be kept between passes. More spares reading more stacks twice."""

_MOST_USERS_TO_COPY = 64
"""A source task with more users than this is a statistic or an open file. It is shared, not run again."""
_RIM_SHARE = 1 / 4
"""A view that needs less of a chunk than this copies its part. More frees chunks sooner, and copies more."""


@dataclass
class ReadPass:
    """One pass over some chunks, which starts when the task `after` is done."""

    after: TaskRef | None = None
    copies: dict[Hashable, Hashable] = field(default_factory=dict)
    """The key of this pass's own copy of each of the source's tasks."""


class StackGraph:
    """Tasks on a stack, and the lazy arrays that they make."""

    def __init__(self, stack: Stack, *identity: object, may_hold: bool = False) -> None:
        """Start a graph on `stack`. `identity` is whatever else decides the results.

        With `may_hold`, all passes over a stack that is small enough share its chunks, which are read only once.
        """
        self.stack = stack
        self.data = stack.volumes
        self.slice_count: int = self.data.shape[-4]
        self.plane = stack.plane
        self.is_held = may_hold and self.data.nbytes <= HELD_BYTES
        self._held_copies: dict[Hashable, Hashable] = {}
        self._token = tokenize(self.data, stack.mapped, self.is_held, *identity)
        self._chunk_edges = [[0, *accumulate(sizes)] for sizes in self.data.chunks]
        self._tasks: dict[Any, Any] = {}
        self._sources = self.data.dask

    @cached_property
    def _source_tasks(self) -> Mapping[Any, Any]:
        chunk_keys = set(product([self.data.name], *map(range, self.data.numblocks)))
        tasks: Mapping[Any, Any] = convert_legacy_graph(dict(self.data.dask.cull(chunk_keys)))
        return tasks

    @cached_property
    def _user_counts(self) -> Counter[Any]:
        return Counter(key for task in self._source_tasks.values() for key in task.dependencies)

    def groups(self) -> list[list[Item]]:
        """List the items, grouped by the chunks that they share."""
        spans = [spans_of(sizes) for sizes in self.data.chunks[:-4]]
        return [list(product(*group)) for group in product(*spans)]

    def slabs(self) -> list[range]:
        """List the slices of each chunk along Z."""
        return spans_of(self.data.chunks[-4])

    def call(self, function: Callable[..., Any], *args: object) -> TaskRef:
        """Add a task. Arguments that are `Lazy`, or lists of such, are replaced by their values when it runs."""
        name = getattr(getattr(function, "func", function), "__name__", "call")
        key = self._new_key(name.strip("_"))
        self._tasks[key] = Task(key, function, *map(_as_argument, args))
        return TaskRef(key)

    def chunks_of(self, other: da.Array) -> dict[Index, TaskRef]:
        """Let tasks use the chunks of another array. Unlike the stack's, each of these is computed only once."""
        self._sources = HighLevelGraph.merge(self._sources, other.dask)
        return {index: TaskRef((other.name, *index)) for index in np.ndindex(other.numblocks)}

    def read_pass(self, after: Iterable[TaskRef] = ()) -> ReadPass:
        """Begin a pass over the source that waits for the given tasks."""
        awaited = list(after)
        return ReadPass(self.call(wait, *awaited) if awaited else None)

    def view(self, read_pass: ReadPass, item: Item, slices: range, box: Box) -> Task:
        """Make the argument that becomes a `ChunkView` of part of one item."""
        group = []
        item_in_chunk = []
        for edges, index in zip(self._chunk_edges, item, strict=False):
            number = bisect_right(edges, index) - 1
            group.append(number)
            item_in_chunk.append(index - edges[number])

        inner_edges = self._chunk_edges[-4:]
        wanted = (slices, box.rows, box.cols, range(self.data.shape[-1]))
        extents = []
        chunks = []
        for cell in product(*map(_chunks_over, inner_edges, wanted)):
            z, rows, cols, samples = map(_span, inner_edges, cell)
            extents.append(ChunkExtent(z, Box(rows, cols), samples))
            chunks.append(TaskRef(self._copy_tasks((self.data.name, *group, *cell), read_pass)))
        return Task(None, ChunkView, extents, tuple(item_in_chunk), *chunks)

    def lean_view(self, read_pass: ReadPass, item: Item, slices: range, box: Box) -> Task:
        """Make a `view` that holds only copies of the rims of the chunks that it barely touches.

        Otherwise a mosaic's chunk would stay in memory until all eight of its neighbours were done.
        """
        row_edges, col_edges = self._chunk_edges[-3:-1]
        parts: list[Lazy] = []
        for i, j in product(_chunks_over(row_edges, box.rows), _chunks_over(col_edges, box.cols)):
            chunk = Box(_span(row_edges, i), _span(col_edges, j))
            view = self.view(read_pass, item, slices, chunk & box)
            is_rim = (chunk & box).area < _RIM_SHARE * chunk.area
            parts.append(self.call(ChunkView.cropped, view, slices, box) if is_rim else view)
        return Task(None, ChunkView.joined, *parts)

    def subarray(self, spans: Sequence[range]) -> Task:
        """Make the argument that becomes a lazy array of these spans of the first axes, which its task reads itself."""
        spans = [*spans, *map(range, self.data.shape[len(spans) :])]
        numbers = list(map(_chunks_over, self._chunk_edges, spans))
        chunk_keys = [(self.data.name, *cell) for cell in product(*numbers)]
        tasks, shared_keys = self._tasks_behind(chunk_keys)
        chunks = tuple(sizes[own.start : own.stop] for sizes, own in zip(self.data.chunks, numbers, strict=True))
        subgraph = Subgraph(tasks, shared_keys, chunk_keys, chunks, self.data.dtype)
        starts = [edges[own.start] for edges, own in zip(self._chunk_edges, numbers, strict=True)]
        wanted = tuple(slice(span.start - start, span.stop - start) for span, start in zip(spans, starts, strict=True))
        return Task(None, getitem, Task(None, subgraph.to_array, *map(TaskRef, shared_keys)), wanted)

    def array(
        self, name: str, tiles: Mapping[Index, TaskRef], chunks: Sequence[tuple[int, ...]], dtype: DTypeLike
    ) -> da.Array:
        """Gather tasks into an array whose leading axes are the mapped ones. `chunks` lists the sizes on the others."""
        item_chunks = [(1,) * size for size in self.stack.mapped_shape]
        calls = {index: (_with_leading_axes, tile, len(item_chunks)) for index, tile in tiles.items()}
        return self.gather(name, calls, (*item_chunks, *chunks), dtype)

    def objects(self, name: str, values: Sequence[object]) -> da.Array:
        """Gather some values, whatever they are, into a 1-D array."""
        return self.gather(name, {(0,): (object_array, *values)}, ((len(values),),), object)

    def gather(
        self, name: str, calls: Mapping[Index, tuple[Any, ...]], chunks: Sequence[tuple[int, ...]], dtype: DTypeLike
    ) -> da.Array:
        """Make an array each of whose chunks is a call: a function, and then its arguments."""
        name = f"{name}-array-{self._token}"
        shared = f"tasks-{self._token}"
        outputs = {(name, *index): Task((name, *index), *call) for index, call in calls.items()}
        source = self._sources
        graph = HighLevelGraph(
            {**source.layers, shared: MaterializedLayer(self._tasks), name: MaterializedLayer(outputs)},
            {**source.dependencies, shared: set(source.layers), name: {shared}},
        )
        return da.Array(graph, name, tuple(chunks), dtype=dtype)

    def _new_key(self, name: str) -> tuple[str, int]:
        return f"{name}-{self._token}", len(self._tasks)

    def _is_shared(self, key: Hashable) -> bool:
        """Say whether a key of the source is computed once for all, and never copied."""
        task = self._source_tasks.get(key)
        return task is None or isinstance(task, DataNode) or self._user_counts[key] > _MOST_USERS_TO_COPY

    def _tasks_behind(self, chunk_keys: Iterable[Hashable]) -> tuple[dict[Any, Any], list[Any]]:
        """Collect the tasks that make some chunks, and the keys of the shared ones that they need."""
        tasks = {}
        shared_keys = set()
        unvisited = list(chunk_keys)
        while unvisited:
            key = unvisited.pop()
            if self._is_shared(key):
                shared_keys.add(key)
            elif key not in tasks:
                tasks[key] = self._source_tasks[key]
                unvisited += tasks[key].dependencies
        return tasks, sorted(shared_keys, key=str)

    def _copy_tasks(self, chunk: Hashable, read_pass: ReadPass) -> Any:
        """Copy the tasks behind a chunk into `read_pass`, ancestors first, and return the key of the chunk's copy."""
        copies = self._held_copies if self.is_held else read_pass.copies
        unvisited = [chunk]
        while unvisited:
            key = unvisited.pop()
            if key in copies:
                continue
            if self._is_shared(key):
                copies[key] = key
                continue
            task = self._source_tasks[key]
            if missing := [parent for parent in task.dependencies if parent not in copies]:
                unvisited += [key, *sorted(missing, key=str)]
            elif isinstance(task, Alias):
                copies[key] = copies[task.target]
            else:
                copies[key] = self._copy_task(task, copies, read_pass.after)
        return copies[chunk]

    def _copy_task(self, task: Task, copies: Mapping[Hashable, Hashable], after: TaskRef | None) -> Hashable:
        """Copy a task whose parents have been copied. If it has none of its own, it waits for `after`."""
        key = self._new_key("read")
        parents: dict[Any, Any] = {parent: copies[parent] for parent in task.dependencies if copies[parent] != parent}
        copy = task.substitute(parents, key=key)
        must_wait = after is not None and not parents
        self._tasks[key] = Task(key, _last, after, copy) if must_wait else copy
        return key


def wait(*results: object) -> None:
    """Do nothing, as a task that only waits for others."""


def object_array(*values: object) -> Array:
    """Put any values into a 1-D array. `np.array` would unpack those that are sequences."""
    return np.fromiter(values, object, len(values))


def _as_argument(value: object) -> object:
    return List(*map(_as_argument, value)) if _holds_lazy(value) else value  # type: ignore[call-overload]


def _holds_lazy(value: object) -> bool:
    return isinstance(value, list) and any(isinstance(one, Lazy) or _holds_lazy(one) for one in value)


def _span(edges: list[int], number: int) -> range:
    return range(edges[number], edges[number + 1])


def _chunks_over(edges: list[int], span: range) -> range:
    """Return the numbers of the chunks that hold `span`, which may run backwards."""
    ascending = span if span.step > 0 else span[::-1]
    return range(bisect_right(edges, ascending.start) - 1, bisect_left(edges, ascending.stop))


def _last(*results: object) -> object:
    return results[-1]


def _with_leading_axes(tile: Array, count: int) -> Array:
    return tile[(np.newaxis,) * count]
