"""Putting a file in place only once it is whole."""

import ctypes
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import mkdtemp


@contextmanager
def draft_of(path: Path) -> Iterator[Path]:
    """Give a place to write, in a hidden folder beside `path`, which is removed afterwards whatever happens."""
    path.parent.mkdir(parents=True, exist_ok=True)
    folder = Path(mkdtemp(prefix=".blurkit-", suffix=".partial", dir=path.parent))
    try:
        yield folder / path.name
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def publish(draft: Path, path: Path) -> None:
    """Move a finished file or folder to `path`, which holds the old one or the new one at every moment."""
    for file in draft.rglob("*") if draft.is_dir() else [draft]:
        if file.is_file():
            with file.open("r+b") as handle:
                os.fsync(handle.fileno())
    if not path.is_dir():
        draft.replace(path)
    elif not _exchange(draft, path):
        # Two steps, and a kill between them leaves the old folder whole but in the hidden one.
        old = path.rename(draft.with_name(f"{draft.name}.old"))
        try:
            draft.rename(path)
        except BaseException:
            old.rename(path)
            raise


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, which Linux can do on most file systems."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    here, exchange = -100, 2
    return rename is not None and rename(here, os.fsencode(first), here, os.fsencode(second), exchange) == 0
