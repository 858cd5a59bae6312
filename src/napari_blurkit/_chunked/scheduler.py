"""Running lazy arrays on the active dask scheduler, threads or a cluster, with progress and cancelling."""

import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from threading import Lock
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
from dask.array.core import slices_from_chunks
from dask.base import get_scheduler
from dask.core import flatten
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from napari_blurkit._chunked.folder_target import written_by_workers
from napari_blurkit._chunked.graph import wait
from napari_blurkit._chunked.nested import nested_executor
from napari_blurkit._core.blas import serial_blas
from napari_blurkit._core.progress import checkpoint, is_monitored, quietly
from napari_blurkit._core.typing import Array

_POLL_SECONDS = 0.1
"""Between reports from a cluster. Less moves the progress bar more smoothly, and loads the scheduler more."""


def compute(*arrays: da.Array, local: bool = False) -> list[Array]:
    """Compute arrays together, so that they share their work. `local` keeps it in this process."""
    results = [_Whole() if array.npartitions == 1 else np.empty(array.shape, array.dtype) for array in arrays]
    store(arrays, results, local=local)
    return [result.chunk if isinstance(result, _Whole) else result for result in results]


def read(array: da.Array) -> Array:
    """Compute a small part of a source in this process, which may be a cluster's worker, and report no progress."""
    with quietly():
        return compute(array, local=not is_persisted(array))[0]


def is_persisted(array: da.Array) -> bool:
    """Say whether a cluster holds some chunks. A task cannot `read` those, so whatever does must run at once."""
    return "distributed" in sys.modules and bool(sys.modules["distributed"].futures_of(array))


class _Whole:
    """A target for an array of one chunk, which need not be copied."""

    def __setitem__(self, index: object, chunk: Array) -> None:
        self.chunk: Array = np.require(chunk, requirements=["C", "W"])


def store(arrays: Sequence[da.Array], targets: Sequence[Any], *, local: bool = False) -> None:
    """Assign each chunk to its place in a target as soon as it is done, and then forget it.

    Targets are written in this process, one chunk at a time, so they need not pickle or be thread-safe, and
    a cluster need not see this machine's disk. Only a `FolderTarget` is written by the workers that do see it.
    """
    client = None if local else active_client()
    if client is not None:
        arrays = list(map(written_by_workers, arrays, targets))
    places: dict[Key, list[tuple[Any, tuple[slice, ...]]]] = {}
    progress = {}
    for array, target in zip(arrays, targets, strict=True):
        chunks = zip(flatten(array.__dask_keys__()), slices_from_chunks(array.chunks), strict=True)
        for n, (key, index) in enumerate(chunks, 1):
            places.setdefault(key, []).append((target, index))
            progress[key] = n / array.npartitions
    # Through all the arrays at the same pace, so that what they share is not kept for long.
    keys = sorted(places, key=progress.__getitem__)
    lock = Lock()

    def deliver(key: Key, chunk: Array | None) -> None:
        with lock:
            checkpoint()
            for target, index in places.pop(key, ()):
                if chunk is not None:
                    target[index] = chunk

    graph = HighLevelGraph.merge(*(array.dask for array in arrays))
    try:
        if client is None:
            _run_here(graph, keys, deliver)
        else:
            _run_on_cluster(client, graph, keys, deliver)
    finally:
        # Tasks can outlive a failure. They must not write to a target that the caller is about to remove.
        with lock:
            places.clear()
    checkpoint(1.0)


def active_client() -> Any:
    """Return the client of the cluster that computes lazy arrays, if there is one."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


@serial_blas()
def _run_here(graph: HighLevelGraph, keys: list[Key], deliver: Callable[[Key, Array], None]) -> None:
    name = f"deliver-{uuid4().hex}"
    sinks = {}
    last_link: list[TaskRef] = []
    for n, key in enumerate(keys):
        sinks[name, n] = Task((name, n), deliver, key, TaskRef(key))
        # A chain through the deliveries makes dask work through the chunks in order, not all over the place. The
        # deliveries themselves are not chained, so that a slow target holds up every thread and nothing piles up.
        sinks[name, -1 - n] = Task((name, -1 - n), wait, TaskRef((name, n)), *last_link)
        last_link = [TaskRef((name, -1 - n))]

    def after_task(key: Key, result: object, graph: object, state: dict[str, Any], worker: object) -> None:
        done = len(state["finished"])
        left = len(state["waiting"]) + len(state["ready"]) + len(state["running"])
        checkpoint(done / (done + left))

    # Callbacks are passed, not entered: dask's global ones are shared with every other thread, the viewer's too.
    callbacks = [(None, None, None, after_task, None)] if is_monitored() else None
    # Unless a scheduler was named, asking for it would only import dask.distributed, which is slow.
    is_serial = dask.config.get("scheduler", None) and get_scheduler() is dask.local.get_sync
    get = dask.local.get_sync if is_serial else partial(dask.threaded.get, pool=nested_executor())
    get({**graph.cull(set(keys)), **sinks}, [link.key for link in last_link], callbacks=callbacks)


def _run_on_cluster(client: Any, graph: HighLevelGraph, keys: list[Key], deliver: Callable[[Key, Array], None]) -> None:
    from distributed import as_completed

    name = f"chunks-{uuid4().hex}"
    tasks = dict(graph.cull(set(keys)))
    shared = HighLevelGraph({name: tasks}, {name: set()})
    futures = client.compute([Delayed(key, shared, layer=name) for key in keys])
    pending = dict(zip(keys, futures, strict=True))
    finished = as_completed(pending.values())
    next_report = 0.0
    try:
        while pending:
            checkpoint()
            asked = time.monotonic()
            if is_monitored() and asked > next_report:
                left = client.run_on_scheduler(_tasks_left, keys=list(pending))
                checkpoint(max(0.0, 1 - left / len(tasks)) if left else None)
                # Counting takes the scheduler's time, so it is done less often where it is slow.
                next_report = asked + max(_POLL_SECONDS, 10 * (time.monotonic() - asked))
            if finished.has_ready():
                key = next(finished).key
                deliver(key, pending.pop(key).result())
            else:
                time.sleep(_POLL_SECONDS / 10)
    finally:
        finished.clear()
        client.cancel(list(pending.values()))


def _tasks_left(keys: list[Key], dask_scheduler: Any) -> int:
    """On the scheduler, count the tasks that must still run before `keys` are done."""
    unvisited = [dask_scheduler.tasks[key] for key in keys if key in dask_scheduler.tasks]
    left = set()
    while unvisited:
        task = unvisited.pop()
        if task.state != "memory" and task not in left:
            left.add(task)
            unvisited.extend(task.dependencies)
    return len(left)
