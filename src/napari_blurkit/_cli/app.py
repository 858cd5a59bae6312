"""The commands, and turning every failure into one line and an exit status."""

import logging
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version

from cyclopts import App, CycloptsError

from napari_blurkit._catalogue import ENTRIES
from napari_blurkit._cli.commands import batch_command, file_command, plain_command
from napari_blurkit._cli.info import info
from napari_blurkit._core.errors import explain

FAILED, MISUSED, INTERRUPTED = 1, 2, 130


def main() -> None:
    """Run the command line."""
    # Ending through an exception removes the unfinished files.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
    # What tifffile logs about a damaged file is said again, more plainly, by the error that follows.
    logging.getLogger("tifffile").addHandler(logging.NullHandler())
    sys.exit(run(sys.argv[1:]))


def run(arguments: Sequence[str]) -> int:
    """Run one command, and return its exit status."""
    try:
        command, bound, _ = _app(arguments).parse_args(arguments, exit_on_error=False, print_error=True)
        return command(*bound.args, **bound.kwargs) or 0
    except CycloptsError:
        return MISUSED
    except KeyboardInterrupt:
        print("Cancelled.", file=sys.stderr)
        return INTERRUPTED
    except (ValueError, OSError, MemoryError) as error:
        hint = " The flag for that is --overwrite." if isinstance(error, FileExistsError) else ""
        print(f"error: {explain(error)}{hint}", file=sys.stderr)
        return FAILED


def _app(arguments: Sequence[str]) -> App:
    app = App("blurkit", "Measure and remove blur in microscope stacks and video.", version=version("napari-blurkit"))
    batch = App("batch", "Run a command on many files.")
    # Describing a command imports its function, so describe only the one that is asked for.
    asked = [entry for entry in ENTRIES if entry.command in arguments[:2]]
    for entry in asked or ENTRIES * (list(arguments[:1]) != ["info"]):
        app.command((file_command if entry.takes_image else plain_command)(entry), name=entry.command)
        if entry.takes_image:
            batch.command(batch_command(entry), name=entry.command)
    app.command(batch)
    app.command(info)
    return app
