"""EXIF, which is a tree of TIFF directories.

Fields are copied as bytes. Pillow would guess their types anew, and replace the letters that ASCII lacks.
"""

import io
import struct
from typing import BinaryIO, NamedTuple, TypeAlias

import numpy as np
from PIL.ExifTags import IFD
from PIL.TiffTags import LONG, LONG8, SHORT


class Field(NamedTuple):
    """The value of one tag."""

    type: int
    """As TIFF numbers it."""
    length: int
    """How many values there are."""
    data: bytes
    """Little-endian."""

    @classmethod
    def of(cls, number: int) -> "Field":
        """Store one unsigned integer."""
        if number < 2**16:
            return cls(SHORT, 1, struct.pack("<H", number))
        return cls(LONG, 1, struct.pack("<I", number))


Directory: TypeAlias = dict[int, "Field | Directory"]
"""By tag. A tag that points to another directory has that directory as its value."""


class _Layout(NamedTuple):
    """The `struct` codes in which TIFF and BigTIFF differ."""

    entry_count: str
    offset: str

    @property
    def offset_bytes(self) -> int:
        return struct.calcsize(f"<{self.offset}")

    @property
    def entry(self) -> str:
        """The tag, the type, the number of values, and the values themselves if they fit, or else their offset."""
        return f"HH{self.offset}{self.offset_bytes}s"


_CLASSIC = _Layout("H", "I")
_BIG = _Layout("Q", "Q")
_BIGTIFF_VERSION = 43
_HEADER = b"II*\0\x08\0\0\0"
JPEG_PREFIX = b"Exif\0\0"

_WORDS = dict.fromkeys((1, 2, 6, 7, 129), (1, 1)) | dict.fromkeys((3, 8), (2, 1))
_WORDS |= dict.fromkeys((4, 9, 11, 13), (4, 1)) | dict.fromkeys((5, 10), (4, 2))
_WORDS |= dict.fromkeys((12, 16, 17, 18), (8, 1))
"""By type: the bytes in a word, and the words in a value. A fraction has two."""
_CHILDREN: dict[int, tuple[int, ...]] = {0: (IFD.Exif, IFD.GPSInfo), IFD.Exif: (IFD.Interop,)}
"""The directories that each one may point to. The first has no tag of its own."""
_MAX_ENTRIES = 1000
_MAX_FIELD_BYTES = 2**14
"""Larger fields are previews and tables, for which a JPEG's 64 kB of EXIF have no room."""


def read_exif(source: bytes | BinaryIO) -> Directory:
    """Read the first directory of an EXIF block or a TIFF file, and those below it. What is damaged is left out."""
    file = io.BytesIO(source.removeprefix(JPEG_PREFIX)) if isinstance(source, bytes) else source
    file.seek(0)
    header = file.read(16)
    byte_order = {b"II": "<", b"MM": ">"}.get(header[:2])
    if byte_order is None or len(header) < 16:
        return {}
    (version,) = struct.unpack_from(f"{byte_order}H", header, 2)
    layout = _BIG if version == _BIGTIFF_VERSION else _CLASSIC
    (offset,) = struct.unpack_from(byte_order + layout.offset, header, layout.offset_bytes)
    return _Parser(file, byte_order, layout).directory(offset)


def integer_in(directory: Directory, tag: int) -> int | None:
    """Return the value of a tag that holds one unsigned integer."""
    field = directory.get(tag)
    if isinstance(field, Field) and field.length == 1:
        return int.from_bytes(field.data, "little")
    return None


def child_of(directory: Directory, tag: int) -> Directory:
    """Return the directory that a tag points to, or an empty one."""
    child = directory.get(tag)
    return child if isinstance(child, dict) else {}


class _Parser(NamedTuple):
    file: BinaryIO
    byte_order: str
    layout: _Layout

    def directory(self, offset: int, own_tag: int = 0) -> Directory:
        directory: Directory = {}
        for tag, field_type, length, inline in self._entries(offset):
            field = self._field(field_type, length, inline)
            if field is None:
                continue
            if tag not in _CHILDREN.get(own_tag, ()):
                directory[tag] = field
            elif tag not in directory:
                directory[tag] = self.directory(int.from_bytes(field.data, "little"), tag)
        return {tag: value for tag, value in directory.items() if value}

    def _entries(self, offset: int) -> list[tuple[int, int, int, bytes]]:
        count_format = struct.Struct(self.byte_order + self.layout.entry_count)
        entry_format = struct.Struct(self.byte_order + self.layout.entry)
        count_bytes = self._read(offset, count_format.size)
        if not offset or not count_bytes:
            return []
        count = min(count_format.unpack(count_bytes)[0], _MAX_ENTRIES)
        table = self._read(offset + count_format.size, count * entry_format.size)
        return list(entry_format.iter_unpack(table))

    def _field(self, field_type: int, length: int, inline: bytes) -> Field | None:
        word_bytes, words = _WORDS.get(field_type, (0, 0))
        size = word_bytes * words * length
        if not 0 < size <= _MAX_FIELD_BYTES:
            return None
        (offset,) = struct.unpack(self.byte_order + self.layout.offset, inline)
        data = inline[:size] if size <= len(inline) else self._read(offset, size)
        stored = np.frombuffer(data, f"{self.byte_order}u{word_bytes}")
        return Field(field_type, length, stored.astype(f"<u{word_bytes}").tobytes()) if data else None

    def _read(self, offset: int, size: int) -> bytes:
        """Return nothing unless the file has all of these bytes."""
        if offset + size > self.file.seek(0, io.SEEK_END):
            return b""
        self.file.seek(offset)
        return self.file.read(size)


def encode_exif(directory: Directory) -> bytes:
    """Write a whole EXIF block, as PNG holds it. JPEG puts `JPEG_PREFIX` before it."""
    return _HEADER + encode_directory(directory, len(_HEADER))


def encode_directory(directory: Directory, offset: int, bigtiff: bool = False) -> bytes:
    """Write a directory and all that it points to, for a little-endian file in which it starts at an even `offset`."""
    layout = _BIG if bigtiff else _CLASSIC
    table = struct.pack(f"<{layout.entry_count}", len(directory))
    no_next_directory = bytes(layout.offset_bytes)
    table_bytes = len(table) + len(directory) * struct.calcsize(f"<{layout.entry}") + len(no_next_directory)
    values = b""
    for tag, value in sorted(directory.items()):
        position = offset + table_bytes + len(values)
        pointer = struct.pack(f"<{layout.offset}", position)
        if isinstance(value, dict):
            entry = (LONG8 if bigtiff else LONG, 1, pointer)
            values += encode_directory(value, position, bigtiff)
        elif len(value.data) > len(pointer):
            entry = (value.type, value.length, pointer)
            values += value.data + bytes(len(value.data) % 2)
        else:
            entry = value
        table += struct.pack(f"<{layout.entry}", tag, *entry)
    return table + no_next_directory + values
