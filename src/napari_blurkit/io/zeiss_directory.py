"""The directory of a CZI file, which lists its subblocks: the tiles of its planes.

PylibCZIrw gives only the extent of the whole file, counted from 0, and reads a plane that is missing as zeros.
"""

import struct
from pathlib import Path
from typing import NamedTuple

from napari_blurkit._core.errors import FileError
from napari_blurkit.io.raw import require_length

_FILE_HEADER = struct.Struct("<84xQ")
"""All up to the directory's offset, and that."""
_DIRECTORY_HEADER = struct.Struct("<16s16xI124x")
"""The segment's name, and the number of entries."""
_DIRECTORY_NAME = b"ZISRAWDIRECTORY\0"
_ENTRY = struct.Struct("<2xIQ4xI6xI")
"""The pixel type, the subblock's offset, its compression, and the number of dimensions that follow."""
_DIMENSION = struct.Struct("<c3xii4xi")
"""The letter, the first index, the size, and the size as stored, which is smaller in a pyramid's levels."""
_UNCOMPRESSED = 0


class Subblock(NamedTuple):
    """One tile at full resolution."""

    pixel_type: int
    position: dict[str, int]
    """Its first index along each dimension."""


def read_subblocks(path: Path) -> list[Subblock]:
    """List the subblocks, and refuse a directory that claims more than the file can hold."""
    subblocks = []
    with path.open("rb") as file:
        require_length(path, _FILE_HEADER.size)
        (offset,) = _FILE_HEADER.unpack(file.read(_FILE_HEADER.size))
        require_length(path, offset + _DIRECTORY_HEADER.size)
        file.seek(offset)
        name, count = _DIRECTORY_HEADER.unpack(file.read(_DIRECTORY_HEADER.size))
        if name != _DIRECTORY_NAME:
            raise FileError(f"{path} is truncated or damaged: it has no directory of its planes.")
        require_length(path, file.tell() + count * _ENTRY.size)

        needed_length = 0
        for _ in range(count):
            pixel_type, offset, compression, dimension_count = _ENTRY.unpack(file.read(_ENTRY.size))
            dimensions = list(_DIMENSION.iter_unpack(file.read(dimension_count * _DIMENSION.size)))
            sides = [(size, stored) for letter, _, size, stored in dimensions if letter in b"XY"]
            (width, stored_width), (height, stored_height) = sides
            least_bytes = stored_width * stored_height if compression == _UNCOMPRESSED else 0
            needed_length = max(needed_length, offset + least_bytes)
            if stored_width >= width and stored_height >= height:
                subblocks.append(Subblock(pixel_type, {letter.decode(): start for letter, start, *_ in dimensions}))
    require_length(path, needed_length)
    return subblocks
