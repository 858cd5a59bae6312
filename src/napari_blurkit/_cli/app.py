"""The commands, and turning every failure into one line and an exit status."""

import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version

from cyclopts import App, CycloptsError

from napari_blurkit._catalogue import ENTRIES
from napari_blurkit._catalogue.entry import Entry
from napari_blurkit._cli.commands import make_batch_command, make_file_command, make_table_command
from napari_blurkit._cli.flags import as_flags
from napari_blurkit._cli.info import info
from napari_blurkit._core.errors import explain

_EXIT_SUCCESS = 0
_EXIT_FAILURE = 1
_EXIT_USAGE = 2
_EXIT_INTERRUPTED = 130
"""What shells report after Ctrl+C."""


def main() -> None:
    """Run the command line."""
    # Ending through an exception removes the unfinished files.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    warnings.showwarning = _print_warning
    # What tifffile logs about a damaged file is said again, more plainly, by the error that follows.
    logging.getLogger("tifffile").addHandler(logging.NullHandler())
    status = run(sys.argv[1:])
    _flush_output()
    sys.exit(status)


def _flush_output() -> None:
    """Print what is still buffered. If nobody reads it any more, drop it, or Python would complain at the exit."""
    try:
        print(end="", flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _print_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Show a warning without the line of code that it came from."""
    print(f"warning: {as_flags(str(message))}", file=sys.stderr)


def run(arguments: Sequence[str]) -> int:
    """Run one command, and return its exit status."""
    try:
        app = _build_app(arguments)
        command, bound, _ = app.parse_args(arguments, exit_on_error=False, print_error=True)
        return command(*bound.args, **bound.kwargs) or _EXIT_SUCCESS
    except CycloptsError:
        return _EXIT_USAGE
    except KeyboardInterrupt:
        print("Cancelled.", file=sys.stderr)
        return _EXIT_INTERRUPTED
    except BrokenPipeError:  # The output went to a program such as `head`, which has seen enough.
        return _EXIT_FAILURE
    except (ValueError, OSError, MemoryError) as error:
        message = explain(error)
        if isinstance(error, FileExistsError):
            message = message.replace("overwrite=True", "--overwrite")
        print(f"error: {as_flags(message)}", file=sys.stderr)
        return _EXIT_FAILURE


def _build_app(arguments: Sequence[str]) -> App:
    app = App("blurkit", "Measure and remove blur in microscope stacks and video.", version=version("napari-blurkit"))
    batch = App("batch", "Run a command on many files.")
    for entry in _needed_entries(arguments):
        if entry.takes_image:
            app.command(make_file_command(entry), name=entry.command)
            batch.command(make_batch_command(entry), name=entry.command)
        else:
            app.command(make_table_command(entry), name=entry.command)
    app.command(batch)
    app.command(info)
    return app


def _needed_entries(arguments: Sequence[str]) -> Sequence[Entry]:
    """Describing a command imports its function, so describe only the one that is asked for, if one is."""
    # The command is the first word, or the second after "batch".
    requested = [entry for entry in ENTRIES if entry.command in arguments[:2]]
    if requested:
        return requested
    if arguments and arguments[0] == "info":
        return []
    return ENTRIES
