"""A photograph's ICC profile and EXIF, in the tags of a TIFF's first page."""

import io
import struct
from pathlib import Path
from typing import TypeAlias

from PIL.ExifTags import IFD
from PIL.TiffTags import LONG, LONG8
from tifffile import PHOTOMETRIC, TiffFile, TiffPage

from napari_blurkit._arrays.photo import SRGB
from napari_blurkit.io.exif import Directory, Field, encode_directory, read_exif
from napari_blurkit.io.photo_metadata import photo_attrs

_ExtraTag: TypeAlias = tuple[int, int, int, bytes | int, bool]
"""As tifffile takes it: the tag, the type, the number of values, the values, and whether only the first page has it."""

_PLACEHOLDERS: dict[int, int] = {IFD.Exif: IFD.Exif - 1, IFD.GPSInfo: IFD.GPSInfo + 1}
"""Tifffile refuses to write a pointer to a directory. Each is written as a tag that sorts beside it, and renamed."""


def read_photo_tags(path: Path, page: TiffPage) -> dict[str, object]:
    """Return the attrs for a page's profile, and the file's EXIF."""
    profile = page.tags.valueof("InterColorProfile")
    with path.open("rb") as file:
        exif = read_exif(file)
    is_read_as_srgb = page.photometric in (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB)
    return photo_attrs(profile if isinstance(profile, bytes) else None, exif, SRGB if is_read_as_srgb else None)


def exif_tags(exif: Directory) -> list[_ExtraTag]:
    """List the first page's tags, with a placeholder for each directory that `append_exif_directories` adds."""
    tags: list[_ExtraTag] = []
    for tag, value in exif.items():
        if isinstance(value, Field):
            tags.append((tag, value.type, value.length, value.data, True))
        else:
            tags.append((_PLACEHOLDERS[tag], LONG, 1, 0, True))
    return tags


def append_exif_directories(path: Path, exif: Directory) -> None:
    """Add the Exif and GPS directories to the end of a little-endian TIFF, and make their placeholders pointers."""
    directories = {tag: value for tag, value in exif.items() if isinstance(value, dict)}
    if not directories:
        return
    with TiffFile(path) as tiff:
        is_bigtiff = tiff.is_bigtiff
        entry_offsets = {tag: tiff.pages.first.tags[_PLACEHOLDERS[tag]].offset for tag in directories}
    entry_format, pointer_type = ("<HHQQ", LONG8) if is_bigtiff else ("<HHII", LONG)
    with path.open("r+b") as file:
        for tag, directory in directories.items():
            end = file.seek(0, io.SEEK_END)
            offset = file.seek(end + end % 2)  # A directory starts on a word.
            file.write(encode_directory(directory, offset, is_bigtiff))
            file.seek(entry_offsets[tag])
            file.write(struct.pack(entry_format, tag, pointer_type, 1, offset))
