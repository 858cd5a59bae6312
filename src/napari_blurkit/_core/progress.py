"""Progress, warnings and cancelling, for graph tasks and loops alike."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from threading import Event

from napari_blurkit._core.errors import CancelledError


@dataclass(frozen=True)
class Monitor:
    """Whoever waits for the work: told the fraction done, and able to stop it from any thread."""

    on_progress: Callable[[float], object] = lambda fraction: None
    cancelled: Event = field(default_factory=Event)
    on_stage: Callable[[str], object] = lambda title: None
    on_warning: Callable[[str], object] = lambda text: warnings.warn(text, stacklevel=3)


_monitor: ContextVar[Monitor | None] = ContextVar("monitor", default=None)


@contextmanager
def monitored(monitor: Monitor) -> Iterator[None]:
    """Report the work in this block, and in the dask threads that it starts, to `monitor`."""
    token = _monitor.set(monitor)
    try:
        yield
    finally:
        _monitor.reset(token)


def stage(start: float, stop: float, title: str = "") -> AbstractContextManager[None]:
    """Let the work in this block fill only a part of the progress bar."""
    outer = _current()
    if title:
        outer.on_stage(title)
    return monitored(replace(outer, on_progress=lambda fraction: outer.on_progress(start + fraction * (stop - start))))


def quietly() -> AbstractContextManager[None]:
    """Let the work in this block be cancelled, but not move the progress bar."""
    return monitored(replace(_current(), on_progress=lambda fraction: None))


def collecting_warnings(texts: list[str]) -> AbstractContextManager[None]:
    """Collect the warnings of the work in this block."""
    return monitored(replace(_current(), on_warning=texts.append))


def warn(text: str) -> None:
    """Tell the user something: in the dock or the shell that waits, or else as a Python warning."""
    _current().on_warning(text)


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


def _current() -> Monitor:
    return _monitor.get() or Monitor()
