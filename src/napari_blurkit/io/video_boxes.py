"""Checking the frame counts of an MP4 or MOV, which is a tree of boxes, before FFmpeg sets memory aside for each."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from napari_blurkit._core.errors import FileError

_BOX_START = struct.Struct(">I4s")
"""Its size and its name. A size of 1 means that one of 64 bits follows, and 0 that it runs to the end."""
_PATH_TO_SAMPLE_SIZES = (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsz")
_SOUND_HEADER = b"smhd"
_COUNT_OFFSET = 8
_HARMLESS_COUNT = 2 * 10**6
"""FFmpeg takes about 75 bytes for each frame."""
_MIN_FRAME_BYTES = 16


def check_mp4_frame_counts(path: Path) -> None:
    """Refuse a track of more frames than the file could hold. A file of another format has no such track."""
    file_bytes = path.stat().st_size
    with path.open("rb") as file:
        count = max(_frame_counts(file, range(file_bytes), _PATH_TO_SAMPLE_SIZES), default=0)
    if count > max(_HARMLESS_COUNT, file_bytes / _MIN_FRAME_BYTES):
        raise FileError(
            f"{path} claims {count} frames, a number beyond the limits of a file of {file_bytes} bytes. "
            "It is truncated, or its header is damaged."
        )


def _frame_counts(file: BinaryIO, span: range, names: tuple[bytes, ...]) -> Iterator[int]:
    """Follow the boxes with these `names`, each within the one before, to the counts in the last."""
    if not names:
        file.seek(span.start + _COUNT_OFFSET)
        yield int.from_bytes(file.read(4))
        return
    for name, content in _boxes(file, span):
        if name == _SOUND_HEADER:
            return  # Sound counts its samples, which are not indexed one by one.
        if name == names[0]:
            yield from _frame_counts(file, content, names[1:])


def _boxes(file: BinaryIO, span: range) -> Iterator[tuple[bytes, range]]:
    """Yield the name of each box within a span of bytes, and the span of its content."""
    start = span.start
    while start + _BOX_START.size <= span.stop:
        file.seek(start)
        size, name = _BOX_START.unpack(file.read(_BOX_START.size))
        if size == 1:
            size = int.from_bytes(file.read(8))
        stop = min(start + size, span.stop) if size >= _BOX_START.size else span.stop
        yield name, range(file.tell(), stop)
        start = stop
