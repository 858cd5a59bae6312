"""What surrounds a command's work: a progress bar on a terminal, a cluster, and stopping promptly."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import Progress

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import Monitor, monitored

if TYPE_CHECKING:
    from distributed import Client


@contextmanager
def execution_context(title: str, scheduler: str | None) -> Iterator[None]:
    """Show the progress of the work in this block, and do it on the cluster at `scheduler`, if one is given."""
    console = Console(stderr=True)
    bar = Progress(
        console=console,
        transient=True,
        disable=not console.is_terminal,
        # While the bar is up, what is printed goes through it, unless the output is being piped.
        redirect_stdout=sys.stdout.isatty(),
    )
    cluster = nullcontext() if scheduler is None else _connect(scheduler)
    with cluster, bar:
        task = bar.add_task(title, total=1)
        monitor = Monitor(
            lambda fraction: bar.update(task, completed=fraction),
            on_stage=lambda stage: bar.update(task, description=stage),
        )
        try:
            with monitored(monitor):
                yield
        finally:
            # After Ctrl+C, the threads that are still at work must not hold up the exit.
            monitor.cancelled.set()


def _connect(address: str) -> "Client":
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs dask.distributed: pip install "napari-blurkit[cluster]"') from None
    try:
        return Client(address)
    except OSError as error:
        raise OSError(f"No dask scheduler answers at {address}. Start one there with: dask scheduler") from error
