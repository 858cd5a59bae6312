"""Atomic writes: a file is written as a draft, and renamed into place only once it is whole."""

import ctypes
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import mkdtemp

# The arguments of Linux's renameat2(2).
_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """Give a place to write, in a hidden folder beside `path`, which is removed afterwards whatever happens."""
    path.parent.mkdir(parents=True, exist_ok=True)
    folder = Path(mkdtemp(prefix=".blurkit-", suffix=".partial", dir=path.parent))
    try:
        yield folder / path.name
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def move_into_place(draft: Path, path: Path) -> None:
    """Move a finished file or folder to `path`, which holds the old one or the new one at every moment."""
    _flush_to_disk(draft)
    if not path.is_dir():
        draft.replace(path)
        return
    if _exchange(draft, path):
        return
    # Two steps, and a kill between them leaves the old folder whole but in the hidden one.
    backup = path.rename(draft.with_name(f"{draft.name}.old"))
    try:
        draft.rename(path)
    except BaseException:
        backup.rename(path)
        raise


def _flush_to_disk(draft: Path) -> None:
    files = draft.rglob("*") if draft.is_dir() else [draft]
    for file in files:
        if file.is_file():
            with file.open("r+b") as handle:
                os.fsync(handle.fileno())


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, which Linux can do on most file systems. Say whether it worked."""
    if sys.platform != "linux":
        return False
    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)
    if renameat2 is None:
        return False
    status: int = renameat2(_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE)
    return status == 0
