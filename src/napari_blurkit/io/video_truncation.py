"""Telling from its container whether a video was cut short: AVI is made of RIFF chunks, and Matroska of EBML."""

import os
from fractions import Fraction
from pathlib import Path

import av
from av import VideoStream
from av.container import InputContainer

from napari_blurkit.io.video_frames import FrameReader

_SEGMENT_ID = b"\x18\x53\x80\x67"
"""The EBML element that holds all of a Matroska file's content."""
_SEGMENT_SEARCH_BYTES = 256
_INDEX_ENTRY_BYTES = 16


def claimed_frame_count(path: Path, container: InputContainer, stream: VideoStream, frame_rate: Fraction | None) -> int:
    """Return how many frames the header promises if the file is shorter than it should be, and else 0.

    Edit lists and dropped frames make honest headers overstate, so in a whole file the claim is no sign of damage.
    """
    file_bytes = path.stat().st_size
    if container.format.name == "avi" or stream.frames:
        if _index_is_whole(stream, file_bytes) or _riff_is_whole(path, file_bytes):
            return 0
        return stream.frames
    # Matroska gives only a duration.
    if container.duration and frame_rate and _matroska_is_cut(path, file_bytes):
        seconds = container.duration / av.time_base
        return round(seconds * frame_rate)
    return 0


def is_unfilled_avi(path: Path, stream: VideoStream, reader: FrameReader) -> bool:
    """Say whether an AVI was given its whole size in advance, and has zeros in place of its last frames and index."""
    # AVI's time stamps count frames, the dropped ones too.
    if not reader.is_avi or not reader.timestamps or reader.timestamps[-1] + 1 >= stream.frames:
        return False
    with path.open("rb") as file:
        file.seek(-_INDEX_ENTRY_BYTES, os.SEEK_END)
        return not any(file.read())


def _index_is_whole(stream: VideoStream, file_bytes: int) -> bool:
    """Say whether the container's own index lists every frame, and the last of them lies within the file."""
    entries = stream.index_entries
    if len(entries) < stream.frames:
        return False
    last_entry = entries[-1]
    return last_entry.pos + last_entry.size <= file_bytes


def _riff_is_whole(path: Path, file_bytes: int) -> bool:
    """Say whether the file is a run of RIFF chunks, the last of which ends within it."""
    end = 0
    with path.open("rb") as file:
        while file.read(4) == b"RIFF":
            chunk_bytes = int.from_bytes(file.read(4), "little")
            end = file.seek(chunk_bytes, os.SEEK_CUR)
    return 0 < end <= file_bytes


def _matroska_is_cut(path: Path, file_bytes: int) -> bool:
    """Compare the size that a Matroska file gives for its segment with its own."""
    with path.open("rb") as file:
        head = file.read(_SEGMENT_SEARCH_BYTES)
    if _SEGMENT_ID not in head:
        return False
    # The size is an integer of variable length. Its first byte has a leading zero for each further byte, and each
    # byte adds 7 bits to the value. If all of those are set, the size is unknown.
    size_start = head.index(_SEGMENT_ID) + len(_SEGMENT_ID)
    leading_zeros = 8 - head[size_start].bit_length()
    size_length = 1 + leading_zeros
    size_end = size_start + size_length
    value_mask = 2 ** (7 * size_length) - 1
    segment_bytes: int = int.from_bytes(head[size_start:size_end]) & value_mask
    if segment_bytes == value_mask:
        return False
    return size_end + segment_bytes > file_bytes
