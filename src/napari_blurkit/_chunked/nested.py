"""Tasks that each run a graph of their own.

They share one pool of threads, so that a lone task has all the cores, and many do not crowd them. They also take turns
if their stacks would not all fit in memory.
"""

import os
import sys
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from threading import Condition, current_thread, main_thread

import dask
from dask.local import synchronous_executor
from dask.system import CPU_COUNT

from napari_blurkit._chunked.allocator import reuse_freed_memory
from napari_blurkit._chunked.threads import ContextPool
from napari_blurkit._core.progress import checkpoint, quietly

_BUDGET_BYTES = 768 << 20
"""The pixels that such tasks may hold together in one process. More keeps more cores busy between their steps."""

_THREAD_NAME = "nested-graphs"
"""Like dask's own, these threads wait for more work as long as the process lives."""

_executor: ContextVar[Executor | None] = ContextVar("executor", default=None)
_held_bytes: list[int] = []
"""One entry for each task that is running."""
_room = Condition()


@contextmanager
def nested_graph(held_bytes: int) -> Iterator[None]:
    """Wait until there is room for this many bytes, and then run the graphs in this block in the shared pool."""
    reuse_freed_memory()
    is_within_another = _executor.get() is not None
    # Within the pool, waiting for the pool or for room could last for ever.
    executor = synchronous_executor if is_within_another else _shared_pool(_thread_count(), os.getpid())
    token = _executor.set(executor)
    try:
        with _reserved(0 if is_within_another else held_bytes), quietly():
            checkpoint()
            yield
    finally:
        _executor.reset(token)


def nested_executor() -> Executor | None:
    """Return what runs a graph that is started here, if this is within `nested_graph`."""
    executor = _executor.get()
    is_in_pool = current_thread().name.startswith(_THREAD_NAME)
    return synchronous_executor if is_in_pool else executor


@contextmanager
def _reserved(size: int) -> Iterator[None]:
    with _room:
        _room.wait_for(lambda: not size or not _held_bytes or sum(_held_bytes) + size <= _BUDGET_BYTES)
        _held_bytes.append(size)
    try:
        yield
    finally:
        with _room:
            _held_bytes.remove(size)
            _room.notify_all()


def _thread_count() -> int:
    """Count the threads of the worker or the scheduler that runs this task."""
    if "distributed" in sys.modules:
        with suppress(ValueError):
            count: int = sys.modules["distributed"].get_worker().state.nthreads
            return count
    if current_thread() is main_thread():  # Only a serial scheduler runs its tasks there.
        return 1
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


@cache
def _shared_pool(threads: int, process_id: int) -> Executor:
    """Make a pool for each process, since a forked one has none of its parent's threads."""
    return synchronous_executor if threads == 1 else ContextPool(threads, _THREAD_NAME)
