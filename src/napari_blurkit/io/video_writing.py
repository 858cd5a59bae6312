"""Writing video. Matroska and AVI are lossless (FFV1). MP4 and MOV (H.264) and WebM (VP9) are for showing."""

from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple, cast

import av
import numpy as np
import xarray as xr

from napari_blurkit._arrays.calibration import physical_step, positions
from napari_blurkit._arrays.photo import TRANSFER_CURVE
from napari_blurkit._arrays.units import SECOND
from napari_blurkit._core.errors import FileError, InputError
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.provenance import RECORD
from napari_blurkit.io.note import encode_note
from napari_blurkit.io.raw import RawArray
from napari_blurkit.io.transfer_curves import CODES


class _Codec(NamedTuple):
    name: str
    options: dict[str, str]
    container_options: dict[str, str]
    is_lossy: bool


# A lower constant rate factor (crf) keeps more detail, in a larger file. With g = 1, every frame is a key frame.
_H264 = _Codec("libx264", {"crf": "14"}, {"movflags": "use_metadata_tags+faststart"}, is_lossy=True)
_VP9 = _Codec("libvpx-vp9", {"crf": "15", "b": "0"}, {}, is_lossy=True)
_FFV1 = _Codec("ffv1", {"g": "1"}, {}, is_lossy=False)
_CODECS = {".mp4": _H264, ".mov": _H264, ".m4v": _H264, ".webm": _VP9}
"""By ending. Any other is FFV1."""

_PIXEL_FORMATS = {
    ("uint8", False): ("gray", "gray"),
    ("uint8", True): ("rgb24", "bgr0"),
    ("uint16", False): ("gray16le", "gray16le"),
    ("uint16", True): ("rgb48le", "gbrp16le"),
}
"""By dtype and colour: the array's, and the one that FFV1 keeps it in."""

_MIN_INTERVAL = 1e-3
_MAX_INTERVAL = 1
"""In seconds. Frames whose interval is between these are played in real time."""
_DEFAULT_FRAME_RATE = 25
_MAX_RATE_DENOMINATOR = 1001
"""Enough for the rates of NTSC, such as 30000 / 1001."""
_TICK = Fraction(1, 1000)
"""The unit of uneven time stamps, in seconds. Matroska has none finer."""

# As FFmpeg numbers them.
_BT601_MATRIX = 6
_LIMITED_RANGE = 1


@contextmanager
def video_writer(path: Path, array: xr.DataArray) -> Iterator[tuple[xr.DataArray, RawArray]]:
    """Write frames. Chunks finish in any order, so they wait in a raw file beside the draft."""
    single_axes = [axis for axis, size in array.sizes.items() if size == 1 and axis not in ("T", "Y", "X")]
    array = array.squeeze(single_axes)
    frame_axes = [axis for axis in array.dims if axis not in ("Y", "X", "S")]
    if len(frame_axes) != 1 or array.sizes.get("S", 3) != 3:
        raise InputError(f"A video holds one run of grey or RGB frames, not {dict(array.sizes)}. Save it as .ome.tif.")
    codec = _CODECS.get(path.suffix.lower(), _FFV1)
    dtypes = (np.uint8,) if codec.is_lossy else (np.uint8, np.uint16)
    if array.dtype not in dtypes:
        remedy = ".mkv" if array.dtype == np.uint16 else ".ome.tif"
        raise InputError(f"A {path.suffix} video cannot hold {array.dtype}. Save it as {remedy} to keep its values.")

    array = array.transpose(*frame_axes, "Y", "X", ...)
    raw_frames = RawArray(path.with_name("frames.raw"), 0, array.shape, array.dtype)
    with raw_frames.path.open("wb") as file:
        file.truncate(array.nbytes)
    yield array, raw_frames

    try:
        _encode(path, array, raw_frames, codec)
    except av.FFmpegError as error:
        raise FileError(f"{path.name} could not be encoded: {error.strerror}.") from error


def _encode(path: Path, array: xr.DataArray, raw_frames: RawArray, codec: _Codec) -> None:
    """Encode the pixels of `raw_frames`, with the metadata of `array`."""
    count, height, width = array.shape[:3]
    array_format, stream_format = _PIXEL_FORMATS[array.dtype.name, "S" in array.dims]
    if codec.is_lossy:
        # Halved chroma planes play everywhere, but need even sides.
        stream_format = "yuv444p" if height % 2 or width % 2 else "yuv420p"
    # AVI has only a fixed set of tags.
    is_avi = path.suffix.lower() == ".avi"
    note_tag = "comment" if is_avi else RECORD
    timestamps = None if is_avi else _uneven_timestamps(array)
    whole_frame = [slice(0, size) for size in array.shape[1:]]

    with av.open(str(path), "w", container_options=dict(codec.container_options)) as container:
        container.metadata[note_tag] = encode_note(array)
        new_stream = container.add_stream(codec.name, rate=_frame_rate(array), options=codec.options)
        stream = cast("av.VideoStream", new_stream)
        stream.height = height
        stream.width = width
        stream.pix_fmt = stream_format
        _tag_colors(stream, array, codec)
        if timestamps:
            stream.codec_context.time_base = _TICK
        for t in range(count):
            checkpoint()
            pixels = raw_frames((slice(t, t + 1), *whole_frame))[0]
            frame = av.VideoFrame.from_ndarray(pixels, format=array_format)
            if timestamps:
                frame.pts = timestamps[t]
                frame.time_base = _TICK
            container.mux(stream.encode(frame))
        container.mux(stream.encode())  # The frames that the encoder still holds.


def _tag_colors(stream: av.VideoStream, array: xr.DataArray, codec: _Codec) -> None:
    """State the transfer curve, and the matrix that FFmpeg converts by. Players would guess another for HD."""
    if (curve := array.attrs.get(TRANSFER_CURVE)) in CODES:
        stream.codec_context.color_trc = CODES[curve]
    if codec.is_lossy:
        stream.codec_context.colorspace = _BT601_MATRIX
        stream.codec_context.color_range = _LIMITED_RANGE


def _uneven_timestamps(array: xr.DataArray) -> list[int] | None:
    """Return each frame's time in ticks, if they are played in real time but not at a steady rate."""
    interval = physical_step(array, "T", SECOND) or 0
    calibration = positions(array, "T")
    if calibration is None or not _MIN_INTERVAL <= interval <= _MAX_INTERVAL:
        return None
    times, _ = calibration
    ticks = np.rint((times - times[0]) / float(_TICK))
    gaps = np.diff(ticks)
    return [int(tick) for tick in ticks] if gaps.min() > 0 and np.ptp(gaps) > 1 else None


def _frame_rate(array: xr.DataArray) -> Fraction:
    """Choose the rate to play at. A time-lapse is not played in real time, and the note keeps its true interval."""
    interval = abs(physical_step(array, "T", SECOND) or 0)
    if _MIN_INTERVAL <= interval <= _MAX_INTERVAL:
        return Fraction(1 / interval).limit_denominator(_MAX_RATE_DENOMINATOR)
    return Fraction(_DEFAULT_FRAME_RATE)
