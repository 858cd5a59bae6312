"""Reading video, with an exact frame count and exact random access."""

import warnings
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import dropwhile, islice, pairwise, takewhile
from pathlib import Path
from typing import Any

import av
import numpy as np

from napari_blurkit._arrays.units import SECOND
from napari_blurkit._core.errors import FileError
from napari_blurkit._core.provenance import RECORD
from napari_blurkit._core.typing import Array
from napari_blurkit.io.series import Index, Series

_CHUNK_BYTES, _CHUNK_FRAMES = 48 << 20, 32
_GREY_TOLERANCE = 2
_ORIENTATIONS = {90: 8, 180: 3, 270: 6}
"""From a counter-clockwise rotation to EXIF's number for it."""
_DEMUXERS = "avi,mov,matroska"
"""Others, such as playlists, can make FFmpeg open further files and addresses."""


def open_video(path: Path) -> list[Series]:
    """Index the first video stream by demuxing it, since the count in a header can be absent or wrong."""
    with _open(path) as container:
        if not container.streams.video:
            raise FileError(f"{path} holds no video stream.")
        stream = container.streams.video[0]
        frames, suspect = _index(path, container, stream)
        rate = stream.average_rate or stream.guessed_rate
        claimed = _claimed_frames(container, stream, rate)
        tags = {key.lower(): value for key, value in container.metadata.items()}
    stored = next((tags[key] for key in (RECORD, "comment") if tags.get(key, "").startswith('{"format"')), None)

    first = next(frames.decode(0), None) if frames.times else None
    if first is None:
        raise FileError(f"{path} is damaged or truncated: not one frame can be decoded.")
    count = len(frames.times)
    if suspect or count < claimed:
        count = frames.count_good()
        if count < max(claimed, len(frames.times)):
            total = max(claimed, len(frames.times))
            warnings.warn(f"{path} has a damaged tail: {count} frames are good, of about {total}.", stacklevel=2)

    frames.pixel_format = _pixel_format(first, _is_grey(frames, first, count, stored))
    example = frames.convert(first)
    most = int(np.clip(_CHUNK_BYTES // example.nbytes, 1, _CHUNK_FRAMES))
    starts = [n for a, b in pairwise([*(k for k in frames.keys if k < count), count]) for n in range(a, b, most)]
    chunks: dict[str, Any] = {"T": tuple(np.diff([*starts, count]).tolist())}
    series = Series(
        path, "TYXS"[: example.ndim + 1], (count, *example.shape), example.dtype, frames, chunks, stored=stored
    )
    series.steps["T"] = 1 / float(rate or np.inf), SECOND
    series.turn_upright(_ORIENTATIONS.get(round(first.rotation) % 360, 1))
    return [series]


def _open(path: Path) -> Any:
    return av.open(str(path), container_options={"format_whitelist": _DEMUXERS}, metadata_errors="replace")


@dataclass
class _Frames:
    """Reads frames by number."""

    path: Path
    times: list[int]
    """Each frame's time stamp, in the order shown."""
    keys: list[int]
    """The frames that decoding can start from."""
    seeks: list[int]
    """For each of those, a time stamp that seeks to it or to before it."""
    by_count: bool
    """AVI stamps frames in the order decoded, so there they are counted off from a key frame."""
    pixel_format: str = ""

    def __dask_tokenize__(self) -> object:
        return str(self.path), len(self.times)

    def __call__(self, index: Index) -> Array:
        wanted = range(index[0].start, index[0].stop)
        planes = [self.convert(frame) for _, frame in zip(wanted, self.decode(wanted.start), strict=False)]
        if len(planes) < len(wanted):
            raise FileError(f"{self.path} is damaged: frame {wanted.start + len(planes)} cannot be decoded.")
        return np.stack(planes)

    def convert(self, frame: Any) -> Array:
        """Return a frame's pixels."""
        if self.pixel_format.startswith("gray") and _has_colour(frame):
            warnings.warn(f"{self.path} was opened as grey, but a few frames have colour, which is lost.", stacklevel=2)
        return frame.to_ndarray(format=self.pixel_format)  # type: ignore[no-any-return]

    def count_good(self) -> int:
        """Decode the last frames, going further back until some are good."""
        for key in reversed(self.keys):
            if good := sum(1 for _ in self.decode(key)):
                return key + good
        return 0

    def decode(self, start: int) -> Iterator[Any]:
        """Yield the frames from number `start` on, up to the first that is missing or damaged."""
        key = bisect_right(self.keys, start) - 1
        with _open(self.path) as container, suppress(av.FFmpegError):
            stream = container.streams.video[0]
            frames = self._counted(stream, key, start) if self.by_count else self._stamped(stream, key, start)
            yield from takewhile(lambda frame: not frame.is_corrupt, islice(frames, len(self.times) - start))

    def _stamped(self, stream: Any, key: int, start: int) -> Iterator[Any]:
        frames = dropwhile(lambda frame: (frame.pts or 0) < self.times[start], self._play(stream, key))
        for frame, time in zip(frames, islice(self.times, start, None), strict=False):
            if frame.pts != time:
                return
            yield frame

    def _counted(self, stream: Any, key: int, start: int) -> Iterator[Any]:
        """Count from a key frame's packet. The frames stored just after it may need the key frame before."""
        frames = self._play(stream, max(0, key - stream.codec_context.has_b_frames))
        return islice((frame for frame in frames if frame.pts >= self.seeks[key]), start - self.keys[key], None)

    def _play(self, stream: Any, key: int) -> Iterator[Any]:
        if key:
            stream.container.seek(self.seeks[key], stream=stream)
        for packet in stream.container.demux(stream):
            # A cut packet would decode to a smeared frame.
            if packet.is_corrupt:
                yield from () if self.by_count else stream.codec_context.decode(None)
                return
            if self.by_count:
                packet.pts = packet.dts
            yield from packet.decode()


def _time_of(packet: Any, by_count: bool) -> Any:
    return packet.dts if by_count or packet.pts is None else packet.pts


def _index(path: Path, container: Any, stream: Any) -> tuple[_Frames, bool]:
    """List the frames without decoding them, and say whether the end looks damaged."""
    by_count, suspect = container.format.name == "avi", False
    times, keys, last = [], [], None
    try:
        for packet in container.demux(stream):
            if packet.size and (time := _time_of(packet, by_count)) is not None:
                suspect, last = suspect or packet.is_corrupt, packet
                if not packet.is_discard:
                    times.append(time)
                    if packet.is_keyframe:
                        keys.append(time)
    except av.FFmpegError:
        suspect = True
    # A file that was given its size in advance ends in zeros.
    suspect = suspect or (last is not None and not any(bytes(last)[-16:]))
    times.sort()
    seeks = sorted({*times[:1], *keys})
    return _Frames(path, times, [bisect_right(times, time) - 1 for time in seeks], seeks, by_count), suspect


def _claimed_frames(container: Any, stream: Any, rate: Any) -> int:
    """Return how many frames the header promises, as far as that is a sign of damage."""
    if container.format.name == "avi" or stream.frames:
        # Edit lists and dropped frames make honest headers overstate, so the claim counts only if the file is short.
        entries = stream.index_entries
        is_whole = len(entries) >= stream.frames and entries[-1].pos + entries[-1].size <= container.size
        return 0 if is_whole or _riff_is_whole(container) else int(stream.frames)
    return (
        round(container.duration / av.time_base * rate)
        if container.duration and rate and _ebml_is_cut(container)
        else 0
    )


def _riff_is_whole(container: Any) -> bool:
    with Path(container.name).open("rb") as file:
        end = 0
        while (header := file.read(8)).startswith(b"RIFF"):
            end = file.seek(int.from_bytes(header[4:], "little"), 1)
    return 0 < end <= container.size


def _ebml_is_cut(container: Any) -> bool:
    """Compare the size that a Matroska file gives for its segment with its own."""
    with Path(container.name).open("rb") as file:
        head = file.read(256)
    if (at := head.find(b"\x18\x53\x80\x67") + 4) < 4:
        return False
    width = 9 - head[at].bit_length()
    size = int.from_bytes(head[at : at + width]) & (unknown := (1 << 7 * width) - 1)
    return size != unknown and at + width + size > container.size


def _is_grey(frames: _Frames, first: Any, count: int, stored: str | None) -> bool:
    """Most codecs store grey with empty colour planes. A film may start in grey, so later frames are asked too."""
    if stored:
        return '"name": "S"' not in stored
    keys = [key for key in frames.keys if key < count]
    numbers = {keys[len(keys) // 2], keys[-1]} if len(keys) > 2 else {count // 2, count - 1}
    return not _has_colour(first) and not any(_has_colour(f) for n in numbers for f in islice(frames.decode(n), 1))


def _has_colour(frame: Any) -> bool:
    if not (frame.format.name.startswith("yuv") and frame.format.is_planar):
        return not frame.format.name.startswith("gray") and not frame.format.has_palette
    bits = frame.format.components[0].bits
    dtype = np.dtype("u1" if bits <= 8 else ">u2" if frame.format.is_big_endian else "<u2")
    planes = (np.frombuffer(p, dtype).reshape(p.height, -1)[:, : p.width] for p in frame.planes[1:3])
    return any(np.abs(plane / 2 ** (bits - 8) - 128).max() > _GREY_TOLERANCE for plane in planes)


def _pixel_format(frame: Any, grey: bool) -> str:
    """Choose what to decode to, so that grey stays grey and more than 8 bits stay more."""
    own = frame.format
    deep = max(component.bits for component in own.components) > 8
    if own.name.startswith("gray"):
        return own.name.replace("be", "le")  # type: ignore[no-any-return]
    if own.has_palette:
        palette = frame.to_ndarray()[1][:, 1:]
        return "gray" if (palette == palette[:, :1]).all() else "rgb24"
    if grey:
        return "gray16le" if deep else "gray"
    return "rgb48le" if deep else "rgb24"
