"""Turning what file libraries and the system raise into errors that name the file."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from textwrap import shorten

from napari_blurkit._core.errors import CancelledError, FileError

_MAX_CAUSE_LENGTH = 120
"""In characters. Some libraries quote all the bytes that they could not parse."""
_MAX_SPARSE_LENGTH = 2_000_000
"""Along one axis. The coordinates and dask's list of chunks for this many take about 100 MB."""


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
    """Blame a damaged length, which a library trusted, if memory runs out on something as small as a header."""
    try:
        yield
    except MemoryError:
        raise FileError(f"{path} is damaged: its header lists a part far larger than the file's size.") from None


def check_sparse_shape(path: Path, shape: Sequence[int]) -> None:
    """Refuse an absurd shape where the file's size proves nothing, since parts may be absent or compressed."""
    if max(shape, default=0) > _MAX_SPARSE_LENGTH:
        claim = " x ".join(map(str, shape))
        raise FileError(f"{path} claims the shape {claim}, a size beyond the limits of any real file.")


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
