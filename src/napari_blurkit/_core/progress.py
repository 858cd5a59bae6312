"""Progress and cancelling, for graph tasks and loops alike."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from threading import Event

from napari_blurkit._core.errors import CancelledError


@dataclass(frozen=True)
class Monitor:
    """Whoever waits for the work: told the fraction done, and able to stop it from any thread."""

    on_progress: Callable[[float], object] = lambda fraction: None
    cancelled: Event = field(default_factory=Event)


_monitor: ContextVar[Monitor | None] = ContextVar("monitor", default=None)


@contextmanager
def monitored(monitor: Monitor) -> Iterator[None]:
    """Report the work in this block, and in the dask threads that it starts, to `monitor`."""
    token = _monitor.set(monitor)
    try:
        yield
    finally:
        _monitor.reset(token)


@contextmanager
def stage(start: float, stop: float) -> Iterator[None]:
    """Let the work in this block fill only a part of the progress bar."""
    outer = _monitor.get() or Monitor()
    with monitored(Monitor(lambda fraction: outer.on_progress(start + fraction * (stop - start)), outer.cancelled)):
        yield


def is_monitored() -> bool:
    """Say whether anyone is waiting for reports."""
    return _monitor.get() is not None


def checkpoint(fraction: float | None = None) -> None:
    """Stop here if the user has cancelled; otherwise report the fraction done, where it is known."""
    if monitor := _monitor.get():
        if monitor.cancelled.is_set():
            raise CancelledError
        if fraction is not None:
            monitor.on_progress(fraction)
