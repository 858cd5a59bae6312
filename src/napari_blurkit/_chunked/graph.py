"""Building a task graph that reads a lazy stack more than once without ever holding it.

Dask keeps a chunk in memory until its last reader has run, and it loads chunks as early as it can. Either habit
would pull a whole stack into memory. So each `ReadPass` gets its own copy of the tasks that make the chunks, and
the copy waits for the tasks that it is told to follow.
"""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise, product
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from dask._task_spec import convert_legacy_graph
from dask.base import tokenize
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Alias, DataNode, List, Task, TaskRef
from numpy.typing import DTypeLike

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.chunks import ChunkExtent, ChunkView
from napari_blurkit._chunked.stack import Item, Stack
from napari_blurkit._core.typing import Array

Lazy: TypeAlias = TaskRef | Task
"""A value that is computed when the graph runs. As an argument of `StackGraph.call`, it stands for that value."""

Index: TypeAlias = tuple[int, ...]
"""The place of a chunk in an array: its item, and then its number along each further axis."""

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

    def __init__(self, stack: Stack, *identity: object) -> None:
        """Start a graph on `stack`. `identity` is whatever else decides the results."""
        self.stack = stack
        self.data = stack.volumes
        self.slice_count: int = self.data.shape[-4]
        self.plane = stack.plane
        self._token = tokenize(self.data, stack.mapped, *identity)
        self._chunk_edges = [[0, *accumulate(sizes)] for sizes in self.data.chunks]
        chunk_keys = set(flatten(self.data.__dask_keys__()))
        self._source_tasks = convert_legacy_graph(dict(self.data.dask.cull(chunk_keys)))
        self._user_counts = Counter(key for task in self._source_tasks.values() for key in task.dependencies)
        self._tasks: dict[Any, Any] = {}
        self._sources = self.data.dask

    def groups(self) -> list[list[Item]]:
        """List the items, grouped by the chunks that they share."""
        spans = [_spans(edges) for edges in self._chunk_edges[:-4]]
        return [list(product(*group)) for group in product(*spans)]

    def slabs(self) -> list[range]:
        """List the slices of each chunk along Z."""
        return _spans(self._chunk_edges[-4])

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

    def array(
        self, name: str, tiles: Mapping[Index, TaskRef], chunks: Sequence[tuple[int, ...]], dtype: DTypeLike
    ) -> da.Array:
        """Gather tasks into an array whose leading axes are the mapped ones. `chunks` lists the sizes on the others."""
        item_chunks = [(1,) * size for size in self.stack.mapped_shape]
        calls = {index: (_with_leading_axes, tile, len(item_chunks)) for index, tile in tiles.items()}
        return self._gather(name, calls, (*item_chunks, *chunks), dtype)

    def objects(self, name: str, values: Sequence[object]) -> da.Array:
        """Gather some values, whatever they are, into a 1-D array."""
        return self._gather(name, {(0,): (object_array, *values)}, ((len(values),),), object)

    def _gather(
        self, name: str, calls: Mapping[Index, tuple[Any, ...]], chunks: Sequence[tuple[int, ...]], dtype: DTypeLike
    ) -> da.Array:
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

    def _copy_tasks(self, chunk: Hashable, read_pass: ReadPass) -> Any:
        """Copy the tasks behind a chunk into `read_pass`, ancestors first, and return the key of the chunk's copy."""
        copies = read_pass.copies
        unvisited = [chunk]
        while unvisited:
            key = unvisited.pop()
            if key in copies:
                continue
            task = self._source_tasks.get(key)
            if task is None or isinstance(task, DataNode) or self._user_counts[key] > _MOST_USERS_TO_COPY:
                copies[key] = key
            elif missing := [parent for parent in task.dependencies if parent not in copies]:
                unvisited += [key, *sorted(missing, key=str)]
            elif isinstance(task, Alias):
                copies[key] = copies[task.target]
            else:
                copies[key] = self._copy_task(task, read_pass)
        return copies[chunk]

    def _copy_task(self, task: Task, read_pass: ReadPass) -> Hashable:
        """Copy a task whose parents have been copied. If it has none of its own, it waits for the pass to start."""
        key = self._new_key("read")
        copies = read_pass.copies
        parents: dict[Any, Any] = {parent: copies[parent] for parent in task.dependencies if copies[parent] != parent}
        copy = task.substitute(parents, key=key)
        must_wait = read_pass.after is not None and not parents
        self._tasks[key] = Task(key, _last, read_pass.after, copy) if must_wait else copy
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


def _spans(edges: list[int]) -> list[range]:
    return [range(start, stop) for start, stop in pairwise(edges)]


def _chunks_over(edges: list[int], span: range) -> range:
    """Return the numbers of the chunks that hold `span`, which may run backwards."""
    ascending = span if span.step > 0 else span[::-1]
    return range(bisect_right(edges, ascending.start) - 1, bisect_left(edges, ascending.stop))


def _last(*results: object) -> object:
    return results[-1]


def _with_leading_axes(tile: Array, count: int) -> Array:
    return tile[(np.newaxis,) * count]
