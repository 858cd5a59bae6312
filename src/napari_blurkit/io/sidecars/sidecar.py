"""What an instrument's own file says about the images beside it, and safe ways to read such a file."""

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, wraps
from pathlib import Path
from typing import BinaryIO, NoReturn, TypeVar
from xml.etree import ElementTree
from xml.etree.ElementTree import Element
from xml.parsers import expat

from napari_blurkit.io.errors import explain_read_errors
from napari_blurkit.io.series import Step

R = TypeVar("R")


@dataclass
class Channel:
    """One channel's description."""

    name: str | None = None
    color: str | None = None
    optics: dict[str, object] = field(default_factory=dict)
    pixel_size: Step | None = None


@dataclass
class Sidecar:
    """The calibration and the channels of an acquisition."""

    steps: dict[str, Step] = field(default_factory=dict)
    channels: dict[int, Channel] = field(default_factory=dict)
    """By the number that the names of the files give them."""
    optics: dict[str, object] = field(default_factory=dict)
    positions: dict[str, dict[str, float]] = field(default_factory=lambda: {"Z": {}, "T": {}})
    """For each of these axes, where each file lies, in µm or seconds, by its name."""
    planned: dict[str, float] = field(default_factory=dict)
    """The length that each axis was meant to have, or NaN."""


def read_once(read: Callable[[Path], R]) -> Callable[[Path], R]:
    """Keep what a file said until it changes, since a plate's index is long and every well needs it."""

    @lru_cache(maxsize=4)
    def read_version(path: Path, modified: int, size: int) -> R | OSError:
        try:
            with explain_read_errors(path):
                return read(path)
        except OSError as error:
            return error

    @wraps(read)
    def read_current(path: Path) -> R:
        status = path.stat()
        result = read_version(path, status.st_mtime_ns, status.st_size)
        if isinstance(result, OSError):
            raise result.with_traceback(None)
        return result

    return read_current


def xml_elements(path: Path, tags: Collection[str]) -> Iterator[Element]:
    """Yield the elements that have one of the tags, without namespaces. Each is emptied afterwards, to save memory."""
    with path.open("rb") as file:
        _refuse_doctype(file)
        file.seek(0)
        for _, element in ElementTree.iterparse(file):
            element.tag = element.tag.rpartition("}")[2]
            if element.tag in tags:
                element.attrib = {key.rpartition("}")[2]: value for key, value in element.items()}
                yield element
                element.clear()


class _RootReachedError(Exception):
    """Ends the search for a DOCTYPE, which can only come before the root."""


def _refuse_doctype(file: BinaryIO) -> None:
    """No instrument writes one, and its entities could expand without limit or name other files."""

    def refuse(*_: object) -> NoReturn:
        raise ValueError("it declares a DOCTYPE")

    def stop(*_: object) -> NoReturn:
        raise _RootReachedError

    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler = refuse
    parser.StartElementHandler = stop
    with suppress(_RootReachedError):
        parser.ParseFile(file)


def files_in(folder: Path, suffix: str) -> list[Path]:
    """List a folder's files that have an ending, in any letter case."""
    return [folder / name for name in _names_in(folder) if name.lower().endswith(suffix)] if folder.is_dir() else []


def named_for(image: Path, candidates: list[Path]) -> Path | None:
    """Find the file with the longest name that an image's name starts with."""
    fitting = [path for path in candidates if image.name.startswith(f"{path.stem}_")]
    return max(fitting, key=lambda path: len(path.stem), default=None)


@read_once
def _names_in(folder: Path) -> list[str]:
    names = (path.name for path in folder.iterdir())
    return sorted(name for name in names if not name.lower().endswith((".tif", ".tiff")))
