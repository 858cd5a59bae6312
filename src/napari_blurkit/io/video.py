"""Reading video through FFmpeg, with an exact frame count and exact random access."""

import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
from av import VideoFrame

from napari_blurkit._arrays.units import SECOND
from napari_blurkit._core.errors import FileError
from napari_blurkit._core.provenance import RECORD
from napari_blurkit.io.orientation import UPRIGHT
from napari_blurkit.io.series import Chunks, Series
from napari_blurkit.io.video_frames import FrameReader, has_color, index_frames, open_container
from napari_blurkit.io.video_truncation import claimed_frame_count

_MAX_CHUNK_BYTES = 48 * 2**20
_MAX_CHUNK_FRAMES = 32
"""Each chunk is decoded from the key frame before it. Longer chunks repeat less of that, and take more memory."""
_ORIENTATIONS = {90: 8, 180: 3, 270: 6}
"""From a counter-clockwise rotation in degrees to EXIF's number for it."""


def open_video(path: Path) -> list[Series]:
    """Index the first video stream by demuxing it, since the count in a header can be absent or wrong."""
    with open_container(path) as container:
        if not container.streams.video:
            raise FileError(f"{path} holds no video stream.")
        stream = container.streams.video[0]
        reader, looks_damaged = index_frames(path, container, stream)
        frame_rate = stream.average_rate or stream.guessed_rate
        claimed_count = claimed_frame_count(path, container, stream, frame_rate)
        note = _find_note(container.metadata)

    first_frame = next(reader.decode(0), None) if reader.timestamps else None
    if first_frame is None:
        raise FileError(f"{path} is damaged or truncated: not one frame can be decoded.")
    count = _count_frames(reader, claimed_count, looks_damaged)
    key_frames = [number for number in reader.key_frames if number < count]

    if note:
        is_grey = '"name": "S"' not in note
    else:
        is_grey = not has_color(first_frame) and _stays_grey(reader, key_frames, count)
    reader.pixel_format = _choose_pixel_format(first_frame, is_grey)
    pixels = reader.to_array(first_frame)
    axes = "TYXS" if pixels.ndim == 3 else "TYX"
    chunks: Chunks = {"T": _chunk_lengths(key_frames, count, pixels.nbytes)}

    series = Series(path, axes, (count, *pixels.shape), pixels.dtype, reader, chunks, note=note)
    if frame_rate:
        series.steps["T"] = (1 / float(frame_rate), SECOND)
    rotation = round(first_frame.rotation) % 360
    series.apply_orientation(_ORIENTATIONS.get(rotation, UPRIGHT))
    return [series]


def _find_note(metadata: dict[str, str]) -> str | None:
    """Find the note among a container's tags. In AVI, it is the comment."""
    tags = {key.lower(): value for key, value in metadata.items()}
    for key in (RECORD, "comment"):
        if tags.get(key, "").startswith('{"format"'):
            return tags[key]
    return None


def _count_frames(reader: FrameReader, claimed_count: int, looks_damaged: bool) -> int:
    """Trust the index, unless there is a sign of damage. Then decode the end, and warn of any frames that are lost."""
    indexed_count = len(reader.timestamps)
    if not looks_damaged and indexed_count >= claimed_count:
        return indexed_count
    good_count = reader.count_decodable()
    expected_count = max(claimed_count, indexed_count)
    if good_count < expected_count:
        message = f"{reader.path} has a damaged tail: {good_count} frames are good, of about {expected_count}."
        warnings.warn(message, stacklevel=2)
    return good_count


def _chunk_lengths(key_frames: list[int], count: int, frame_bytes: int) -> tuple[int, ...]:
    """Start a chunk at every key frame, and between them as often as the limits on its size require."""
    max_length = int(np.clip(_MAX_CHUNK_BYTES // frame_bytes, 1, _MAX_CHUNK_FRAMES))
    starts: list[int] = []
    for key_frame, next_key_frame in pairwise([*key_frames, count]):
        starts += range(key_frame, next_key_frame, max_length)
    return tuple(stop - start for start, stop in pairwise([*starts, count]))


def _stays_grey(reader: FrameReader, key_frames: list[int], count: int) -> bool:
    """A film may start in grey, so look at its middle and its end too. Key frames are the quickest to reach."""
    candidates = key_frames if len(key_frames) > 2 else range(count)
    middle = candidates[len(candidates) // 2]
    for number in {middle, candidates[-1]}:
        frame = next(reader.decode(number), None)
        if frame is not None and has_color(frame):
            return False
    return True


def _choose_pixel_format(frame: VideoFrame, is_grey: bool) -> str:
    """Choose what to decode to, so that grey stays grey and more than 8 bits stay more."""
    stored_format = frame.format
    if stored_format.name.startswith("gray"):
        return stored_format.name.replace("be", "le")
    if stored_format.has_palette:
        _, argb_palette = frame.to_ndarray()
        palette = argb_palette[:, 1:]
        has_grey_palette = (palette == palette[:, :1]).all()
        return "gray" if has_grey_palette else "rgb24"
    bit_depth = max(component.bits for component in stored_format.components)
    if is_grey:
        return "gray16le" if bit_depth > 8 else "gray"
    return "rgb48le" if bit_depth > 8 else "rgb24"
