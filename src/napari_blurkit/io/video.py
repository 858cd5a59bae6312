"""Reading video through FFmpeg, with an exact frame count and exact random access."""

from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import numpy as np
from av import VideoFormat, VideoFrame, VideoStream

from napari_blurkit._arrays.photo import COMPRESSION_ERROR, TRANSFER_CURVE, WHITE_LEVEL
from napari_blurkit._arrays.units import SECOND
from napari_blurkit._core.errors import FileError
from napari_blurkit._core.progress import warn
from napari_blurkit._core.provenance import RECORD
from napari_blurkit._core.typing import Array
from napari_blurkit.io.note import noted_shape
from napari_blurkit.io.orientation import UPRIGHT
from napari_blurkit.io.series import Chunks, Series, check_plane_fits
from napari_blurkit.io.transfer_curves import CURVES_BY_CODE
from napari_blurkit.io.video_boxes import check_mp4_frame_counts
from napari_blurkit.io.video_frames import FrameReader, has_color, index_frames, open_container
from napari_blurkit.io.video_truncation import claimed_frame_count, is_unfilled_avi

_MAX_CHUNK_BYTES = 48 * 2**20
_MAX_CHUNK_FRAMES = 32
"""Each chunk is decoded from the key frame before it. Longer chunks repeat less of that, and take more memory."""
_MAX_PIXELS_PER_BYTE = 256
"""Of one frame, to the whole file. Only a blank video is smaller."""
_ORIENTATIONS = {
    (-1, 0, 0, 1): 2,
    (-1, 0, 0, -1): 3,
    (1, 0, 0, -1): 4,
    (0, 1, 1, 0): 5,
    (0, 1, -1, 0): 6,
    (0, -1, -1, 0): 7,
    (0, -1, 1, 0): 8,
}
"""From the signs of a display matrix's rotation and mirroring to EXIF's number for them."""

_USUAL_COMPRESSION_ERROR = 2 / 255
"""As a share of white. Few codecs state theirs. Five, at their usual settings, left 1.4 to 2.7 levels of 255."""
_LOSSLESS_PROFILES = ("High 4:4:4 Predictive", "Rext")


def open_video(path: Path) -> list[Series]:
    """Index the first video stream by demuxing it, since the count in a header can be absent or wrong."""
    check_mp4_frame_counts(path)
    with open_container(path) as container:
        if not container.streams.video:
            raise FileError(f"{path} holds no video stream.")
        stream = container.streams.video[0]
        if stream.codec_context is None:
            raise FileError(f"{path} is in a codec that FFmpeg cannot decode.")
        check_plane_fits(path, (stream.height, stream.width), _MAX_PIXELS_PER_BYTE)
        reader, looks_damaged = index_frames(path, container, stream)
        frame_rate = stream.average_rate or stream.guessed_rate
        claimed_count = claimed_frame_count(path, container, stream, frame_rate)
        if is_unfilled_avi(path, stream, reader):
            claimed_count = stream.frames
            if looks_damaged:
                del reader.timestamps[-1]  # The zeros start within this frame.
        tick = stream.time_base
        pixel_aspect = float(stream.sample_aspect_ratio or 1)
        curve = CURVES_BY_CODE.get(stream.codec_context.color_trc)
        is_lossy = _is_lossy(stream)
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
    reader.plane = (first_frame.height, first_frame.width)
    pixels = reader.to_array(first_frame)
    axes = "TYXS" if pixels.ndim == 3 else "TYX"
    chunks: Chunks = {"T": _chunk_lengths(key_frames, count, pixels.nbytes)}

    series = Series(path, axes, (count, *pixels.shape), pixels.dtype, reader, chunks, note=note)
    series.pixel_aspect = pixel_aspect
    if curve:
        series.attrs = {TRANSFER_CURVE: curve, WHITE_LEVEL: _white_level(reader.pixel_format)}
    if is_lossy:
        series.attrs[COMPRESSION_ERROR] = _USUAL_COMPRESSION_ERROR * _white_level(reader.pixel_format)
    series.apply_orientation(_orientation_of(first_frame))
    # A time-lapse is not played in real time, and its note has the true times.
    if tick and noted_shape(note) != series.shape:
        series.positions["T"] = (_frame_times(reader.timestamps[:count], tick, frame_rate), SECOND)
    return [series]


def _is_lossy(stream: VideoStream) -> bool:
    """Say whether the codec has changed the pixels. H.264 and H.265 can spare them only in their 4:4:4 profiles."""
    codec = stream.codec_context.codec
    if not codec.lossless:
        return bool(codec.lossy)
    return bool(codec.lossy) and stream.profile not in (None, *_LOSSLESS_PROFILES)


def _frame_times(timestamps: list[int], tick: Fraction, frame_rate: Fraction | None) -> Array:
    """Return the seconds since the first frame: by the frame rate, if the stamps are only that rounded to ticks."""
    ticks = np.subtract(timestamps, timestamps[0])
    stamped: Array = ticks * float(tick)
    if not frame_rate:
        return stamped
    numbers = np.arange(len(ticks))
    ticks_per_frame = float(1 / (frame_rate * tick))
    gaps = np.diff(ticks)
    is_steady = np.ptp(ticks - ticks_per_frame * numbers) < 1 and (gaps < 1.5 * ticks_per_frame).all()
    is_clock_too_coarse = ticks_per_frame < 1
    return numbers / float(frame_rate) if is_steady or is_clock_too_coarse else stamped


def _orientation_of(frame: VideoFrame) -> int:
    """Read the display matrix. Its angle alone would take a mirrored video for one that is upside down."""
    side_data = frame.side_data.get("DISPLAYMATRIX")
    if side_data is None:
        return UPRIGHT
    matrix = np.frombuffer(bytes(side_data), np.int32).reshape(3, 3)[:2, :2].astype(float)
    signs = np.sign(matrix) * (np.abs(matrix) > 0.01 * np.abs(matrix).max())
    return _ORIENTATIONS.get(tuple(signs.ravel().tolist()), UPRIGHT)


def _white_level(pixel_format: str) -> int:
    bit_depth: int = VideoFormat(pixel_format).components[0].bits
    return (1 << bit_depth) - 1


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
        warn(message)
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
