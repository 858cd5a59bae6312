"""The map of chunks at the end of an ND2 file, which alone tells which frames were written.

The nd2 package keeps it private, and reads a frame that is missing as zeros.
"""

import io
import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np

from napari_blurkit._core.typing import Array

_CHUNK_HEADER = struct.Struct("<4xIQ")
"""A magic number, the length of the name that follows, and the length of the data after that."""
_MAP_SIGNATURE = b"ND2 CHUNK MAP SIGNATURE 0000001!"
_FOOTER = struct.Struct(f"<{len(_MAP_SIGNATURE)}sQ")
"""The signature, and the offset of the map."""
_PLACE = struct.Struct("<QQ")
"""In the map, the offset and the length that follow each chunk's name."""
_FRAME_PREFIX = b"ImageDataSeq|"
_FRAME_TIMES = b"CustomData|AcqTimesCache"


def read_frame_index(path: Path) -> tuple[list[int], Array] | None:
    """Return the numbers of the frames that are there, and the frames' times in ms. A legacy file has no such map."""
    with path.open("rb") as file:
        size = file.seek(0, io.SEEK_END)
        file.seek(max(size - _FOOTER.size, 0))
        signature, map_offset = _FOOTER.unpack(file.read().ljust(_FOOTER.size))
        if signature != _MAP_SIGNATURE:
            return None
        offsets = _parse_map(_read_chunk(file, map_offset, size))
        times = _read_chunk(file, offsets.get(_FRAME_TIMES, size), size)
    names = [name for name, offset in offsets.items() if name.startswith(_FRAME_PREFIX) and offset < size]
    numbers = sorted(int(name.removeprefix(_FRAME_PREFIX)) for name in names)
    return numbers, np.frombuffer(times, "<f8", len(times) // 8)


def _read_chunk(file: BinaryIO, offset: int, file_size: int) -> bytes:
    if offset + _CHUNK_HEADER.size > file_size:
        return b""
    file.seek(offset)
    name_length, data_length = _CHUNK_HEADER.unpack(file.read(_CHUNK_HEADER.size))
    file.seek(name_length, io.SEEK_CUR)
    return file.read(min(data_length, file_size))


def _parse_map(content: bytes) -> dict[bytes, int]:
    """Return the offset of each chunk by its name, which in the map ends with an exclamation mark."""
    offsets = {}
    start = 0
    while not content.startswith(_MAP_SIGNATURE, start):
        end = content.index(b"!", start)
        offsets[content[start:end]], _ = _PLACE.unpack_from(content, end + 1)
        start = end + 1 + _PLACE.size
    return offsets
