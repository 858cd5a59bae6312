"""Finding the image files of a folder, and of those subfolders that belong to the same acquisition."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from napari_blurkit._core.errors import FileError
from napari_blurkit._core.provenance import RECORD, steps_of
from napari_blurkit.io.formats import SUFFIXES, format_of, open_file
from napari_blurkit.io.naming.vocabulary import role_of_folder
from napari_blurkit.io.series import Series

PATTERN_FILE = "blurkit-pattern.txt"

_MOST_LEVELS = 3
"""Of subfolders. Leica's screens need three, and each one more makes a wrongly chosen folder slower to refuse."""
_IMAGEXPRESS_FOLDER = re.compile(r"(?:TimePoint|ZStep)_[0-9]+")


def is_hidden(path: Path | os.DirEntry[str]) -> bool:
    """Say whether a name is that of a hidden or temporary file, such as systems and editors leave in a folder."""
    return path.name.startswith((".", "~"))


def scan(folder: Path) -> tuple[list[str], list[str]]:
    """List the names of a folder's images, and of its other subfolders. Hidden ones are not among them."""
    images: list[str] = []
    subfolders: list[str] = []
    with os.scandir(folder) as entries:
        for entry in entries:
            if is_hidden(entry):
                continue
            if entry.is_dir():
                (images if format_of(Path(entry)) else subfolders).append(entry.name)
            elif entry.name.lower().endswith(SUFFIXES):
                images.append(entry.name)
    return sorted(images), sorted(subfolders)


def list_images(folder: Path, pattern: str | None = None) -> list[str]:
    """List the files that `imread` takes from a folder, by their paths below it."""
    return list(_walk(folder, _MOST_LEVELS, pattern_depth(pattern)))


def holds_images(path: Path) -> bool:
    """Say whether `imread` would take `path` for an image."""
    if format_of(path):
        return True
    return path.is_dir() and any(_walk(path, _MOST_LEVELS, 0))


def is_part_of_parent(subfolder: str) -> bool:
    """Say whether a subfolder holds one time point or slice of every stack, and so means nothing alone."""
    return _IMAGEXPRESS_FOLDER.fullmatch(subfolder) is not None


def pattern_depth(pattern: str | None) -> int:
    """Count the levels of subfolders that a pattern names."""
    return len(re.findall(r"[/\\]", pattern or ""))


def saved_pattern(folder: Path) -> str | None:
    """Return the pattern that the user has left in a folder, if any."""
    path = folder / PATTERN_FILE
    if not path.is_file():
        return None
    try:
        lines = path.read_text("utf-8-sig").strip().splitlines()
    except UnicodeError:
        raise FileError(f"{path} is not UTF-8 text. Save it again as that.") from None
    return lines[0].strip() if lines else None


def is_result(series: Series) -> bool:
    """Say whether an image was made by one of our functions."""
    return bool(steps_of({RECORD: series.note}))


def _walk(folder: Path, levels: int, required_levels: int) -> Iterator[str]:
    images, subfolders = scan(folder)
    yield from images
    if not required_levels:
        subfolders = _choose_subfolders(folder, images, subfolders) if levels > 0 else []
    for subfolder in subfolders:
        try:
            for file in _walk(folder / subfolder, levels - 1, max(required_levels - 1, 0)):
                yield f"{subfolder}/{file}"
        except PermissionError:
            continue  # Such as a disk's "System Volume Information".


def _choose_subfolders(folder: Path, images: list[str], subfolders: list[str]) -> list[str]:
    """A folder with slices of its own is whole without its subfolders."""
    parts = [name for name in subfolders if is_part_of_parent(name)]
    if parts or not images:
        return parts or subfolders
    labelled = [name for name in subfolders if role_of_folder(name)]
    return labelled if labelled and all(_is_result_file(folder / name) for name in images) else []


def _is_result_file(path: Path) -> bool:
    try:
        return is_result(open_file(path)[0])
    except OSError:
        return False
