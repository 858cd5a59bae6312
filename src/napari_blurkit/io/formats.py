"""The file formats, and which module reads and writes each. A library is imported only when its format is met."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from napari_blurkit._core.errors import FileError
from napari_blurkit.io.series import Series, blaming


@dataclass(frozen=True)
class Format:
    """One kind of file."""

    name: str
    suffixes: tuple[str, ...]
    signature: bytes | None
    """A pattern that every such file starts with."""
    reader: str
    writer: str | None = None
    strict: bool = True
    """False where some programs write another signature."""

    def matches(self, head: bytes) -> bool:
        """Say whether a file that starts with `head` has this format's signature."""
        return self.signature is not None and re.match(self.signature, head, re.DOTALL) is not None

    def load(self, function: str) -> Callable[..., Any]:
        """Import the reader or the writer."""
        return resolve_name(f"napari_blurkit.io.{function}")  # type: ignore[no-any-return]


_VIDEO_WRITER = "video_writing:video_writer"

FORMATS = (
    Format(
        "TIFF",
        (".tif", ".tiff", ".btf", ".tf8"),
        rb"II[*+]\0|MM\0[*+]",
        "tiff:open_tiff",
        "ome_tiff_writing:ome_tiff_writer",
    ),
    Format("TIFF", (".lsm", ".stk"), rb"II\*\0|MM\0\*", "tiff:open_tiff"),
    Format("PNG", (".png",), rb"\x89PNG", "bitmap:open_picture", "bitmap:png_writer"),
    Format("JPEG", (".jpg", ".jpeg"), rb"\xff\xd8\xff", "bitmap:open_picture"),
    Format("BMP", (".bmp",), rb"BM", "bitmap:open_picture"),
    Format("WebP", (".webp",), rb"RIFF....WEBP", "bitmap:open_picture"),
    Format("OME-Zarr", (".zarr",), None, "ome_zarr:open_zarr", "ome_zarr:ome_zarr_writer"),
    Format("ND2", (".nd2",), rb"\xda\xce\xbe\x0a|\0\0\0\x0cjP", "nikon_nd2:open_nd2"),
    Format("CZI", (".czi",), rb"ZISRAWFILE", "zeiss_czi:open_czi"),
    Format("LIF", (".lif",), rb"p\0\0\0....\*", "leica_lif:open_lif"),
    Format("MRC", (".mrc", ".mrcs", ".map", ".rec"), rb".{208}MAP", "mrc:open_mrc"),
    Format("SER", (".ser",), rb"LUCAM-RECORDER", "ser:open_ser", strict=False),
    Format("MP4", (".mp4", ".mov", ".m4v"), rb"....(ftyp|moov|mdat|wide|free|skip)", "video:open_video", _VIDEO_WRITER),
    Format("AVI", (".avi",), rb"RIFF....AVI ", "video:open_video", _VIDEO_WRITER),
    Format("Matroska", (".mkv", ".webm"), rb"\x1a\x45\xdf\xa3", "video:open_video", _VIDEO_WRITER),
)
SUFFIXES = tuple(suffix for kind in FORMATS for suffix in kind.suffixes)

_PICTURE_FORMATS = ("TIFF", "PNG", "JPEG", "BMP", "WebP")
"""Cameras and scripts often save one of these under another's ending, so the content decides between them."""


def format_of(path: Path) -> Format | None:
    """Tell the format from the name, in any letter case. A Zarr folder may have any name."""
    suffix = ".zarr" if is_store(path) else path.suffix.lower()
    return next((kind for kind in FORMATS if suffix in kind.suffixes), None)


def open_file(path: Path) -> list[Series]:
    """Describe every image in one file."""
    if (kind := format_of(path)) is None:
        raise FileError(f"{path} is not of a known format. These can be read: {' '.join(SUFFIXES)}.")
    with blaming(path):
        if not path.is_dir():
            kind = _format_by_content(path, kind)
        found: list[Series] = kind.load(kind.reader)(path)
    if not found:
        raise FileError(f"{path} holds no image.")
    return found


def _format_by_content(path: Path, named: Format) -> Format:
    """Return the format to read a file as: the `named` one, unless it is a picture under another picture's ending."""
    with path.open("rb") as file:
        head = file.read(256)
    if not head:
        raise FileError(f"{path} is empty: it has 0 bytes.")
    if named.signature is None or named.matches(head):
        return named
    actual = next((kind for kind in FORMATS if kind.matches(head)), None)
    if actual is None:
        if named.strict:
            raise FileError(f"{path} is not a {named.name} file, whatever its name says: it starts with {head[:8]!r}.")
        return named
    if named.name in _PICTURE_FORMATS and actual.name in _PICTURE_FORMATS:
        return actual
    raise FileError(f"{path} is named as {named.name} but holds {actual.name}. Rename it to {actual.suffixes[0]}.")


def is_store(path: Path) -> bool:
    """Say whether `path` is a folder that is one Zarr image."""
    return any((path / marker).is_file() for marker in ("zarr.json", ".zgroup", ".zarray"))


def stem_of(path: Path) -> str:
    """Return a name without the ending that gives its format, such as ``.ome.tif``."""
    return re.sub(r"\.ome$", "", path.stem, flags=re.IGNORECASE) if path.suffix.lower() in SUFFIXES else path.name


def with_tag(path: Path, tag: str) -> Path:
    """Name a file beside `path`, such as ``cell_height.ome.tif`` beside ``cell.ome.tif``."""
    stem = stem_of(path)
    return path.with_name(f"{stem}_{tag}{path.name[len(stem) :]}")


def holds_no_floats(path: Path) -> bool:
    """Say whether a name is that of a picture or a video."""
    return (kind := format_of(path)) is not None and (kind.name == "PNG" or kind.writer == _VIDEO_WRITER)
