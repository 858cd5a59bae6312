"""The file formats, and which module reads and writes each. A library is imported only when its format is met."""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import TypeAlias

import xarray as xr
from PIL.ExifTags import Base

from napari_blurkit._core.errors import FileError, InputError
from napari_blurkit.io.errors import explain_read_errors
from napari_blurkit.io.exif import read_exif
from napari_blurkit.io.series import Series

Reader: TypeAlias = Callable[[Path], list[Series]]
"""Describes every image in a file, without reading the pixels."""

Writer: TypeAlias = Callable[[Path, xr.DataArray], AbstractContextManager[tuple[xr.DataArray, object]]]
"""A context manager on a path and an array.

It gives the array as the file orders it, and a target that chunks can be assigned to. On leaving, it finishes the file.
"""


@dataclass(frozen=True)
class Format:
    """One kind of file."""

    name: str
    suffixes: tuple[str, ...]
    signature: bytes | None
    """The "magic number": a regular expression that the start of every such file matches."""
    reader: str
    """The `Reader`, as ``module:function`` within this package."""
    writer: str | None = None
    """The `Writer`, likewise, if the format can be written."""
    requires_signature: bool = True
    """False where some programs write another signature."""

    def matches(self, head: bytes) -> bool:
        """Say whether a file that starts with `head` has this format's signature."""
        if self.signature is None:
            return False
        return re.match(self.signature, head, re.DOTALL) is not None


_TIFF_READER = "tiff:open_tiff"
_BITMAP_READER = "bitmap:open_bitmap"
_RAW_READER = "camera_raw:open_camera_raw"
_VIDEO_READER = "video:open_video"
_VIDEO_WRITER = "video_writing:video_writer"
_PNG_WRITER = "bitmap_writing:png_writer"
_JPEG_WRITER = "bitmap_writing:jpeg_writer"

_CAMERA_RAW = Format(
    "camera RAW",
    suffixes=(".dng", ".cr2", ".cr3", ".nef", ".nrw", ".arw", ".orf", ".raf", ".rw2", ".pef", ".srw"),
    signature=rb"II\*\0|MM\0\*|IIR[OS]|MMOR|IIU\0|FUJIFILM|....ftypcrx ",
    reader=_RAW_READER,
)

FORMATS = (
    Format(
        "TIFF",
        suffixes=(".tif", ".tiff", ".btf", ".tf8"),
        signature=rb"II[*+]\0|MM\0[*+]",
        reader=_TIFF_READER,
        writer="ome_tiff_writing:ome_tiff_writer",
    ),
    Format("TIFF", suffixes=(".lsm", ".stk"), signature=rb"II\*\0|MM\0\*", reader=_TIFF_READER),
    Format("PNG", suffixes=(".png",), signature=rb"\x89PNG", reader=_BITMAP_READER, writer=_PNG_WRITER),
    Format("PNG", suffixes=(".apng",), signature=rb"\x89PNG", reader=_BITMAP_READER),
    Format("JPEG", suffixes=(".jpg", ".jpeg"), signature=rb"\xff\xd8\xff", reader=_BITMAP_READER, writer=_JPEG_WRITER),
    Format("JPEG", suffixes=(".mpo",), signature=rb"\xff\xd8\xff", reader=_BITMAP_READER),
    Format("BMP", suffixes=(".bmp",), signature=rb"BM", reader=_BITMAP_READER),
    Format("WebP", suffixes=(".webp",), signature=rb"RIFF....WEBP", reader=_BITMAP_READER),
    _CAMERA_RAW,
    Format(
        "OME-Zarr",
        suffixes=(".zarr",),
        signature=None,
        reader="ome_zarr_reading:open_zarr",
        writer="ome_zarr_writing:ome_zarr_writer",
    ),
    Format("ND2", suffixes=(".nd2",), signature=rb"\xda\xce\xbe\x0a|\0\0\0\x0cjP", reader="nikon_nd2:open_nd2"),
    Format("CZI", suffixes=(".czi",), signature=rb"ZISRAWFILE", reader="zeiss_czi:open_czi"),
    Format("LIF", suffixes=(".lif",), signature=rb"p\0\0\0....\*", reader="leica_lif:open_lif"),
    Format("MRC", suffixes=(".mrc", ".mrcs", ".map", ".rec"), signature=rb".{208}MAP", reader="mrc:open_mrc"),
    Format("SER", suffixes=(".ser",), signature=rb"LUCAM-RECORDER", reader="ser:open_ser", requires_signature=False),
    Format(
        "MP4",
        suffixes=(".mp4", ".mov", ".m4v"),
        # HEIF and AVIF pictures start as MP4 does, and FFmpeg would give only one of their tiles.
        signature=rb"....(ftyp(?!hei[cx]|mif1|avif)|moov|mdat|wide|free|skip)",
        reader=_VIDEO_READER,
        writer=_VIDEO_WRITER,
    ),
    Format("AVI", suffixes=(".avi",), signature=rb"RIFF....AVI ", reader=_VIDEO_READER, writer=_VIDEO_WRITER),
    Format(
        "Matroska",
        suffixes=(".mkv", ".webm"),
        signature=rb"\x1a\x45\xdf\xa3",
        reader=_VIDEO_READER,
        writer=_VIDEO_WRITER,
    ),
)
SUFFIXES = tuple(suffix for file_format in FORMATS for suffix in file_format.suffixes)

_HEAD_BYTES = 256
"""Enough for every signature. MRC's lies furthest in."""
_ZARR_METADATA_FILES = ("zarr.json", ".zgroup", ".zarray")


def format_of(path: Path) -> Format | None:
    """Tell the format from the name, in any letter case. A Zarr folder may have any name."""
    suffix = ".zarr" if is_zarr_store(path) else path.suffix.lower()
    for file_format in FORMATS:
        if suffix in file_format.suffixes:
            return file_format
    return None


def open_file(path: Path) -> list[Series]:
    """Describe every image in one file."""
    file_format = format_of(path)
    with explain_read_errors(path):
        if not path.is_dir():
            file_format = _format_by_content(path, file_format)
        if file_format is None:
            raise FileError(f"{path} is not of a known format. These can be read: {' '.join(SUFFIXES)}.")
        reader: Reader = resolve_name(f"napari_blurkit.io.{file_format.reader}")
        all_series = reader(path)
    if not all_series:
        raise FileError(f"{path} holds no image.")
    return all_series


def find_image_writer(path: Path) -> Writer:
    """Import the writer of the format that a name's ending asks for."""
    file_format = format_of(path)
    if file_format is None or file_format.writer is None:
        writable = [known for known in FORMATS if known.writer]
        suffixes = " ".join(suffix for known in writable for suffix in known.suffixes)
        raise InputError(f"{path} cannot be written in a format of that name. End it with one of: {suffixes}.")
    writer: Writer = resolve_name(f"napari_blurkit.io.{file_format.writer}")
    return writer


def _format_by_content(path: Path, named: Format | None) -> Format | None:
    """Return the format to read a file as: the `named` one, unless it has the signature of another."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head:
        raise FileError(f"{path} is empty: it has 0 bytes.")
    if named and named.matches(head):
        return named

    actual = next((file_format for file_format in FORMATS if file_format.matches(head)), None)
    if actual and actual.reader == _TIFF_READER and _is_raw_tiff(path, head):
        return _CAMERA_RAW
    if actual is None and named and named.signature and named.requires_signature:
        raise FileError(f"{path} is not a {named.name} file, whatever its name says: it starts with {head[:12]!r}.")
    return actual or named


def _is_raw_tiff(path: Path, head: bytes) -> bool:
    """Tell a camera's RAW from a plain TIFF. It says that it is CR2 or DNG, or has its picture below a preview."""
    with path.open("rb") as file:
        tags = read_exif(file)
    return head[8:10] == b"CR" or Base.DNGVersion in tags or (Base.Make in tags and Base.SubIFDs in tags)


def is_zarr_store(path: Path) -> bool:
    """Say whether `path` is a folder that is one Zarr image."""
    return any((path / name).is_file() for name in _ZARR_METADATA_FILES)


def is_plain_folder(path: Path) -> bool:
    """Say whether `path` is a folder of files, and not a Zarr image."""
    return path.is_dir() and not is_zarr_store(path)


def stem_of(path: Path) -> str:
    """Return a name without the ending that gives its format, such as ``.ome.tif``."""
    if path.suffix.lower() not in SUFFIXES:
        return path.name
    return re.sub(r"\.ome$", "", path.stem, flags=re.IGNORECASE)


def with_tag(path: Path, tag: str) -> Path:
    """Name a file beside `path`, such as ``cell_height.ome.tif`` beside ``cell.ome.tif``."""
    stem = stem_of(path)
    ending = path.name.removeprefix(stem)
    return path.with_name(f"{stem}_{tag}{ending}")


def holds_no_floats(path: Path) -> bool:
    """Say whether a name is that of a PNG, a JPEG or a video."""
    file_format = format_of(path)
    if file_format is None:
        return False
    return file_format.writer in (_PNG_WRITER, _JPEG_WRITER, _VIDEO_WRITER)
