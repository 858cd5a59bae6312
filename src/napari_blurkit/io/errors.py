"""Turning what file libraries and the system raise into errors that name the file."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from textwrap import shorten

from napari_blurkit._core.errors import CancelledError, FileError

_MAX_CAUSE_LENGTH = 120
"""In characters. Some libraries quote all the bytes that they could not parse."""


@contextmanager
def explain_read_errors(path: Path) -> Iterator[None]:
    """Turn whatever a file library raises into an error that names the file."""
    try:
        yield
    except (FileError, CancelledError, MemoryError, Warning):
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise FileError(f"{error.filename or path} cannot be read: {error.strerror or error}.") from error
    except Exception as error:
        message = shorten(str(error).rstrip("."), _MAX_CAUSE_LENGTH, placeholder="")
        cause = message or type(error).__name__
        raise FileError(f"{path} cannot be read, and may be damaged or truncated: {cause}.") from error


@contextmanager
def refuse_absurd_lengths(path: Path) -> Iterator[None]:
    """While a header is parsed, memory runs out only if a library trusts a length that is damaged."""
    try:
        yield
    except MemoryError:
        raise FileError(f"{path} is damaged: its header lists a part far larger than the file's size.") from None


@contextmanager
def explain_write_errors(paths: Sequence[Path]) -> Iterator[None]:
    """Name the destination in the system's errors, such as a full disk, which name only the draft or nothing."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        destinations = " and ".join(map(str, paths))
        raise FileError(f"{destinations} could not be written: {error.strerror}.") from error
