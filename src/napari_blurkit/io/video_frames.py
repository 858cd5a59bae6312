"""Exact random access to a video's frames: seek to the key frame before the one that is needed, and decode from there.

A container holds a packet of compressed data for each frame, in the order of decoding, with the time stamp at which it
is decoded (dts) and the one at which it is shown (pts). The two orders differ where there are B-frames.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import dropwhile, islice, pairwise
from pathlib import Path
from typing import cast

import av
import numpy as np
from av import VideoFrame, VideoStream
from av.container import InputContainer

from napari_blurkit._core.errors import FileError
from napari_blurkit._core.progress import warn
from napari_blurkit._core.typing import Array
from napari_blurkit.io.indexing import Index

_DEMUXERS = "avi,mov,matroska"
"""Others, such as playlists, can make FFmpeg open further files and addresses."""
_NEUTRAL_CHROMA = 128
_CHROMA_TOLERANCE = 2
"""In 8-bit levels. More lets a noisier codec's grey pass as grey, and loses fainter colour."""
_ZERO_TAIL_BYTES = 16
"""A last packet that ends in this many zeros was probably never written to its end."""


def open_container(path: Path) -> InputContainer:
    """Open a video file for reading."""
    try:
        return av.open(str(path), "r", container_options={"format_whitelist": _DEMUXERS}, metadata_errors="replace")
    except (av.InvalidDataError, av.error.MemoryError):
        raise FileError(
            f"{path} is damaged or truncated: its header or its index cannot be read. "
            "An MP4 or MOV has no index if its recording was cut off."
        ) from None


@dataclass
class FrameReader:
    """Reads frames by number."""

    path: Path
    timestamps: list[int]
    """Each frame's time stamp, in the order shown."""
    key_frames: list[int]
    """The numbers of the frames that decoding can start from."""
    key_timestamps: list[int]
    """For each of those, a time stamp that seeks to it or to before it."""
    is_avi: bool
    """AVI stamps frames in the order decoded, so there they are counted off from a key frame."""
    pixel_format: str = ""
    """What frames are converted to, as FFmpeg names it."""
    plane: tuple[int, int] = (0, 0)
    """The height and width of the first frame."""

    def __dask_tokenize__(self) -> object:
        return str(self.path), len(self.timestamps)

    def __call__(self, index: Index) -> Array:
        """Read a run of whole frames."""
        start = index[0].start
        length = index[0].stop - start
        planes = [self.to_array(frame) for frame in islice(self.decode(start), length)]
        if len(planes) < length:
            raise FileError(f"{self.path} is damaged: frame {start + len(planes)} cannot be decoded.")
        return np.stack(planes)

    def to_array(self, frame: VideoFrame) -> Array:
        """Return a frame's pixels."""
        if (frame.height, frame.width) != self.plane:
            sizes = f"{self.plane[0]} x {self.plane[1]} to {frame.height} x {frame.width}"
            raise FileError(f"{self.path} changes its size from {sizes}. Use only the frames before that.")
        if self.pixel_format.startswith("gray") and has_color(frame):
            warn(f"{self.path} was opened as grey, but a few frames have colour, which is lost.")
        return frame.to_ndarray(format=self.pixel_format)

    def count_decodable(self) -> int:
        """Count the frames before a damaged tail. Decode the last ones, going further back until some are good."""
        for key_frame in reversed(self.key_frames):
            good_count = sum(1 for _ in self.decode(key_frame))
            if good_count:
                return key_frame + good_count
        return 0

    def decode(self, start: int) -> Iterator[VideoFrame]:
        """Yield the frames from number `start` on, up to the first that is missing or damaged."""
        key_index = bisect_right(self.key_frames, start) - 1
        remaining = len(self.timestamps) - start
        decode_from = self._decode_by_count if self.is_avi else self._decode_by_timestamp
        with open_container(self.path) as container, suppress(av.FFmpegError):
            for frame in islice(decode_from(container, key_index, start), remaining):
                if frame.is_corrupt:
                    return
                yield frame

    def _decode_by_timestamp(self, container: InputContainer, key_index: int, start: int) -> Iterator[VideoFrame]:
        """Skip to the time stamp of frame `start`, and go on while each frame has the one that the index expects."""
        frames = self._decode_from_key_frame(container, key_index)
        frames = dropwhile(lambda frame: (frame.pts or 0) < self.timestamps[start], frames)
        # Above 1000 frames a second, several of Matroska's frames share a stamp.
        frames = islice(frames, start - bisect_left(self.timestamps, self.timestamps[start]), None)
        expected_timestamps = islice(self.timestamps, start, None)
        for frame, timestamp in zip(frames, expected_timestamps, strict=False):
            if frame.pts != timestamp:
                return
            yield frame

    def _decode_by_count(self, container: InputContainer, key_index: int, start: int) -> Iterator[VideoFrame]:
        """Count from a key frame's packet. The frames stored just after it may need the key frame before."""
        has_b_frames = container.streams.video[0].codec_context.has_b_frames
        seek_index = max(0, key_index - 1) if has_b_frames else key_index
        frames = self._decode_from_key_frame(container, seek_index)
        key_timestamp = self.key_timestamps[key_index]
        from_key_frame = (frame for frame in frames if cast("int", frame.pts) >= key_timestamp)
        return islice(from_key_frame, start - self.key_frames[key_index], None)

    def _decode_from_key_frame(self, container: InputContainer, key_index: int) -> Iterator[VideoFrame]:
        stream = container.streams.video[0]
        if key_index:
            container.seek(self.key_timestamps[key_index], stream=stream)
        for packet in container.demux(stream):
            # A cut packet would decode to a smeared frame.
            if packet.is_corrupt:
                if not self.is_avi:
                    yield from stream.codec_context.decode(None)  # The good frames that the decoder still holds.
                return
            if self.is_avi:
                packet.pts = packet.dts
            yield from packet.decode()


def index_frames(path: Path, container: InputContainer, stream: VideoStream) -> tuple[FrameReader, bool]:
    """List the frames without decoding them, and say whether the end looks damaged."""
    is_avi = container.format.name == "avi"
    timestamps = []
    key_timestamps = []
    last_packet = None
    looks_damaged = False
    try:
        for packet in container.demux(stream):
            timestamp = packet.dts if is_avi or packet.pts is None else packet.pts
            if not packet.size or timestamp is None:
                continue
            last_packet = packet
            if packet.is_corrupt:
                looks_damaged = True
            if packet.is_discard:
                continue
            timestamps.append(timestamp)
            if packet.is_keyframe:
                key_timestamps.append(timestamp)
    except av.FFmpegError:
        looks_damaged = True
    # A file that was given its size in advance ends in zeros.
    if last_packet is not None and not any(bytes(last_packet)[-_ZERO_TAIL_BYTES:]):
        looks_damaged = True

    timestamps.sort()
    # Decoding can always start from the first frame. A seek to a stamp that frames share may find any of them.
    shared = {timestamp for timestamp, following in pairwise(timestamps) if timestamp == following}
    key_timestamps = sorted({*timestamps[:1], *set(key_timestamps) - shared})
    key_frames = [bisect_left(timestamps, timestamp) for timestamp in key_timestamps]
    return FrameReader(path, timestamps, key_frames, key_timestamps, is_avi), looks_damaged


def has_color(frame: VideoFrame) -> bool:
    """Say whether a frame has colour. Most codecs store grey as YUV with neutral chroma planes."""
    pixel_format = frame.format
    is_planar_yuv = pixel_format.name.startswith("yuv") and pixel_format.is_planar
    if not is_planar_yuv:
        return not pixel_format.name.startswith("gray") and not pixel_format.has_palette

    bit_depth = pixel_format.components[0].bits
    byte_order = ">" if pixel_format.is_big_endian else "<"
    dtype = np.dtype("u1" if bit_depth <= 8 else f"{byte_order}u2")
    for plane in frame.planes[1:3]:
        padded_rows = np.frombuffer(cast("memoryview", plane), dtype).reshape(plane.height, -1)
        chroma = padded_rows[:, : plane.width]
        deviation = np.abs(chroma / 2 ** (bit_depth - 8) - _NEUTRAL_CHROMA).max()
        if deviation > _CHROMA_TOLERANCE:
            return True
    return False
