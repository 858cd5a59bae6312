"""Building a task graph that reads a lazy stack more than once without ever holding it.

Dask keeps a chunk in memory until its last reader has run, and it loads chunks as early as it can. Either habit
would pull a whole stack into memory. So each `ReadPass` gets its own copy of the tasks that make the chunks, and
the copy waits for the tasks that it is told to follow.
"""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise, product, starmap
from typing import Any

import dask.array as da
import numpy as np
from dask._task_spec import convert_legacy_graph
from dask.base import tokenize
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Alias, DataNode, Task, TaskRef

from napari_blurkit._chunked.tiling import Box, ChunkExtent, ChunkView

Item = tuple[int, ...]
"""The index of one stack along the axes that are mapped over, such as time and position."""

_MOST_USERS_TO_COPY = 64
"""A source task with more users than this is a statistic or an open file. It is shared, not run again."""


@dataclass
class ReadPass:
    """One pass over some chunks, which starts when the task `after` is done."""

    after: TaskRef | None = None
    copies: dict[Hashable, Hashable] = field(default_factory=dict)


class StackGraph:
    """Tasks on an array whose axes are (..., Z, Y, X, samples), and the lazy arrays that they make."""

    def __init__(self, stack: da.Array, *identity: object) -> None:
        """Start a graph on `stack`. `identity` is whatever else decides the results."""
        self.stack = stack
        self.depth: int = stack.shape[-4]
        self.plane = Box.of(stack.shape[-3:-1])
        self._token = tokenize(stack, *identity)
        self._edges = [[0, *accumulate(sizes)] for sizes in stack.chunks]
        self._source = convert_legacy_graph(dict(stack.dask.cull(set(flatten(stack.__dask_keys__())))))
        self._users = Counter(key for task in self._source.values() for key in task.dependencies)
        self._tasks: dict[Any, Any] = {}

    def groups(self) -> list[list[Item]]:
        """List the items, grouped by the chunks that they share."""
        spans = [[range(*pair) for pair in pairwise(edges)] for edges in self._edges[:-4]]
        return [list(product(*group)) for group in product(*spans)]

    def slabs(self) -> list[range]:
        """List the slices of each chunk along Z."""
        return [range(*pair) for pair in pairwise(self._edges[-4])]

    def add(self, name: str, function: Callable[..., Any], *args: Any) -> TaskRef:
        """Add a task. Arguments that are tasks or references are replaced by their results when it runs."""
        key = self._new_key(name)
        self._tasks[key] = Task(key, function, *args)
        return TaskRef(key)

    def reading(self, after: Iterable[TaskRef] = ()) -> ReadPass:
        """Begin a pass over the source that waits for the given tasks."""
        waited = list(after)
        return ReadPass(self.add("wait", nothing, *waited) if waited else None)

    def window(self, reading: ReadPass, item: Item, slices: range, box: Box) -> Task:
        """Make the task argument that becomes a `ChunkView` onto part of one item."""
        group = [bisect_right(edges, index) - 1 for edges, index in zip(self._edges, item, strict=False)]
        inner = tuple(index - edges[n] for edges, index, n in zip(self._edges, item, group, strict=False))
        wanted = (slices, box.rows, box.cols, range(self.stack.shape[-1]))
        pieces, chunks = [], []
        for cell in product(*map(_chunks_over, self._edges[-4:], wanted)):
            z, rows, cols, samples = (range(e[n], e[n + 1]) for e, n in zip(self._edges[-4:], cell, strict=True))
            pieces.append(ChunkExtent(z, Box(rows, cols), samples))
            chunks.append(TaskRef(self._copy((self.stack.name, *group, *cell), reading)))
        return Task(None, ChunkView, pieces, inner, *chunks)

    def lean_window(self, reading: ReadPass, item: Item, slices: range, box: Box) -> Task:
        """Make a `window` that holds only copies of the rims of the chunks that it barely touches.

        Otherwise a mosaic's chunk would stay in memory until all eight of its neighbours were done.
        """
        rows, cols = (
            [range(edges[n], edges[n + 1]) for n in _chunks_over(edges, span)]
            for edges, span in zip(self._edges[-3:-1], (box.rows, box.cols), strict=True)
        )
        parts = []
        for chunk in starmap(Box, product(rows, cols)):
            window, is_rim = self.window(reading, item, slices, chunk & box), 4 * (chunk & box).area < chunk.area
            parts.append(self.add("rim", ChunkView.cropped, window, box) if is_rim else window)
        return Task(None, ChunkView.joined, *parts)

    def array(
        self, name: str, tiles: Mapping[tuple[int, ...], TaskRef], chunks: Sequence[tuple[int, ...]], dtype: Any
    ) -> da.Array:
        """Gather tasks into an array. `tiles` is keyed by item and then by tile, whose sizes are `chunks`.

        Call this last: the array holds the tasks that have been added so far.
        """
        items = self.stack.shape[:-4]
        with_item_axes = (np.newaxis,) * len(items)
        outputs = {at: (_pick, tile, with_item_axes) for at, tile in tiles.items()}
        return self._gathered(name, outputs, (*((1,) * n for n in items), *chunks), dtype)

    def objects(self, name: str, tasks: Sequence[Any]) -> da.Array:
        """Gather the results of some tasks, whatever they are, into a 1-D array. Call this last too."""
        return self._gathered(name, {(0,): (_boxed, *tasks)}, ((len(tasks),),), object)

    def _gathered(
        self, name: str, calls: Mapping[tuple[int, ...], tuple[Any, ...]], chunks: Sequence[tuple[int, ...]], dtype: Any
    ) -> da.Array:
        name = f"{name}-array-{self._token}"
        core = f"tasks-{self._token}"
        outputs = {(name, *at): Task((name, *at), *call) for at, call in calls.items()}
        source = self.stack.dask
        graph = HighLevelGraph(
            {**source.layers, core: MaterializedLayer(self._tasks), name: MaterializedLayer(outputs)},
            {**source.dependencies, core: set(source.layers), name: {core}},
        )
        return da.Array(graph, name, tuple(chunks), dtype=dtype)

    def _new_key(self, name: str) -> tuple[str, int]:
        return f"{name}-{self._token}", len(self._tasks)

    def _copy(self, chunk: Hashable, reading: ReadPass) -> Any:
        """Copy the tasks behind a chunk into `reading`, ancestors first, and return the key of the chunk's copy."""
        copies, todo = reading.copies, [chunk]
        while todo:
            if (key := todo.pop()) in copies:
                continue
            task = self._source.get(key)
            if task is None or isinstance(task, DataNode) or self._users[key] > _MOST_USERS_TO_COPY:
                copies[key] = key
            elif missing := [parent for parent in task.dependencies if parent not in copies]:
                todo += [key, *sorted(missing, key=str)]
            elif isinstance(task, Alias):
                copies[key] = copies[task.target]
            else:
                copies[key] = new = self._new_key("read")
                parents = {parent: copies[parent] for parent in task.dependencies if copies[parent] != parent}
                task = task.substitute(parents, key=new)
                self._tasks[new] = task if parents or not reading.after else Task(new, _last, reading.after, task)
        return copies[chunk]


def _chunks_over(edges: list[int], span: range) -> range:
    ascending = span if span.step > 0 else span[::-1]
    return range(bisect_right(edges, ascending.start) - 1, bisect_left(edges, ascending.stop))


def nothing(*results: object) -> None:
    """Do nothing, as a task that only waits for others."""


def _last(*results: Any) -> Any:
    return results[-1]


def _pick(tile: Any, index: Any) -> Any:
    return tile[index]


def _boxed(*results: Any) -> Any:
    return np.fromiter(results, object, len(results))
