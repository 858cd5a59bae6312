"""Work on a stream in threads, and work that several results share."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from threading import Lock
from typing import Any, Generic, TypeVar

from dask.system import CPU_COUNT

from napari_blurkit._core.progress import checkpoint, quietly

T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 8
"""Each holds a few copies of a frame, and one thread reads for all."""


class ContextPool(ThreadPoolExecutor):
    """Threads whose work reports to the monitor of whoever submitted it, and is cancelled by that."""

    def submit(self, function: Callable[..., R], /, *args: Any, **kwargs: Any) -> Future[R]:
        """Call `function` in a copy of the present context."""
        return super().submit(copy_context().run, partial(function, *args, **kwargs))


def threaded_map(work: Callable[[T], R], items: Iterable[T], count: int) -> Iterator[R]:
    """Yield `work` on each of `count` items. Only a few are taken ahead of the one that is due."""
    threads = min(CPU_COUNT, _MOST_THREADS)
    pending: deque[Future[R]] = deque()
    with ContextPool(threads, "blurkit-stream") as pool:
        for n, item in enumerate(items):
            checkpoint((n - len(pending)) / count)
            with quietly():
                pending.append(pool.submit(work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def run_in_threads(work: Callable[[range], object], numbers: range) -> None:
    """Share out `numbers` among the cores, and wait for `work` on each share. One of them is done in this thread."""
    threads = max(min(CPU_COUNT, _MOST_THREADS, len(numbers)), 1)
    with ThreadPoolExecutor(threads, "blurkit-share") as pool:
        others = [pool.submit(work, numbers[first::threads]) for first in range(1, threads)]
        work(numbers[::threads])
        for other in others:
            other.result()


class Once(Generic[R]):
    """A call that is made when its result is first wanted, and not again. It pickles, with the result if any."""

    def __init__(self, work: Callable[[], R], done: tuple[R, ...] = ()) -> None:
        """Hold `work`. `done` holds its result, if that is known."""
        self._work = work
        self._done = done
        self._lock = Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Once, (self._work, self._done)

    def __call__(self) -> R:
        """Return the result."""
        with self._lock:
            self._done = self._done or (self._work(),)
        return self._done[0]
