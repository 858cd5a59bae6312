"""Reading SER, the uncompressed video of astronomy cameras: a header, the frames, and perhaps a time stamp for each."""

import struct
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_blurkit._arrays.units import SECOND
from napari_blurkit._core.errors import FileError
from napari_blurkit._core.progress import warn
from napari_blurkit._core.typing import Array
from napari_blurkit.io.frame_times import apply_frame_times
from napari_blurkit.io.indexing import ChunkReader, Index
from napari_blurkit.io.raw import RawArray
from napari_blurkit.io.series import Series

_HEADER = struct.Struct("<14x7i136x")
"""The signature, the seven numbers of `_Header`, and text and dates that are not needed."""

# The values of the header's ColorID.
_MONO = 0
_BAYER_PATTERNS = {8: "RGGB", 9: "GRBG", 10: "GBRG", 11: "BGGR"}
_CMY_PATTERNS = {16: "CYYM", 17: "YCMY", 18: "YMCY", 19: "MYYC"}
_RGB = 100
_BGR = 101

_TICKS_PER_SECOND = 1e7
_SAME_COLOR_LAG = 6
"""Samples this far apart have the same colour, in RGB and in a mosaic."""
_MIN_DEMOSAIC_SIDE = 3
_SAMPLED_PIXELS = 2**16
"""Of a frame, to find the byte order from. More is surer, and slower to open."""
_LEVEL_WEIGHT = 1e-6
"""So small that the mean level decides the byte order only where the total variation does not."""


class _Header(NamedTuple):
    camera_id: int
    color_id: int
    little_endian: int
    width: int
    height: int
    bit_depth: int
    frame_count: int


def open_ser(path: Path) -> list[Series]:
    """Describe the video. Bayer frames become RGB, and the mosaic as recorded is a second series."""
    header = _read_header(path)
    samples = 3 if header.color_id in (_RGB, _BGR) else 1
    sample_bytes = 2 if header.bit_depth > 8 else 1
    frame_bytes = header.height * header.width * samples * sample_bytes
    count = _count_frames(path, header.frame_count, frame_bytes)
    dtype = _guess_byte_order(path, count, frame_bytes, header.bit_depth) if sample_bytes == 2 else np.dtype(np.uint8)

    raw = RawArray(path, _HEADER.size, (count, header.height, header.width, samples), dtype)
    read: ChunkReader = partial(_read_bgr, raw) if header.color_id == _BGR else raw
    recorded = Series(path, "TYXS", raw.shape, dtype, read, name=_CMY_PATTERNS.get(header.color_id, ""))
    # The time stamps follow the last frame, so a recording that was cut off has none.
    if count == header.frame_count:
        apply_frame_times(recorded, _read_time_stamps(path, count, frame_bytes), SECOND)
    pattern = _BAYER_PATTERNS.get(header.color_id)
    if pattern is None or min(header.width, header.height) < _MIN_DEMOSAIC_SIDE:
        return [recorded]

    recorded.name = f"Bayer {pattern}"
    rgb_shape = (count, header.height, header.width, 3)
    rgb = replace(recorded, shape=rgb_shape, read=partial(_demosaic, raw, pattern), name="RGB")
    return [rgb, recorded]


def _read_header(path: Path) -> _Header:
    with path.open("rb") as file:
        content = file.read(_HEADER.size)
    if len(content) < _HEADER.size:
        raise FileError(f"{path} is truncated: it has {len(content)} bytes, and the header alone has {_HEADER.size}.")
    header = _Header(*_HEADER.unpack(content))
    is_valid = (
        header.color_id in (_MONO, _RGB, _BGR, *_BAYER_PATTERNS, *_CMY_PATTERNS)
        and 1 <= header.bit_depth <= 16
        and min(header.width, header.height) >= 1
        and header.frame_count >= 0
    )
    if not is_valid:
        raise FileError(
            f"{path} has a damaged header, or one of an unknown kind: colour id {header.color_id}, "
            f"{header.bit_depth} bits, {header.frame_count} frames of the size {header.height} x {header.width}."
        )
    return header


def _count_frames(path: Path, claimed: int, frame_bytes: int) -> int:
    """Count the whole frames. A recording that was cut off may claim too many, or still claim none."""
    file_bytes = path.stat().st_size
    present = (file_bytes - _HEADER.size) // frame_bytes
    if not present:
        raise FileError(
            f"{path} is truncated: one frame needs a size of {frame_bytes:,} bytes, but the file has {file_bytes:,}."
        )
    if 0 < claimed <= present:
        return claimed
    message = f"{path} has a damaged tail: {present} frames are good, and its header lists {claimed}."
    warn(message)
    return present


def _guess_byte_order(path: Path, count: int, frame_bytes: int, bit_depth: int) -> np.dtype[Any]:
    """Return the 16-bit dtype in which the middles of three frames have the least total variation.

    Most programs set the header's flag against the specification. In the right order, neighbours are alike.
    """
    frame_pixels = frame_bytes // 2
    sampled_pixels = min(frame_pixels, _SAMPLED_PIXELS)
    first_pixel = (frame_pixels - sampled_pixels) // 2
    offsets = [_HEADER.size + frame * frame_bytes + 2 * first_pixel for frame in {0, count // 2, count - 1}]
    content = np.stack([np.fromfile(path, np.uint8, 2 * sampled_pixels, offset=offset) for offset in offsets])
    # A camera of 8 bits fills only the upper byte of 16. That would be smoother still if it were the lower.
    if bit_depth == 16 and not content[:, ::2].any():
        return np.dtype("<u2")
    costs = {}
    for dtype in ("<u2", ">u2"):
        values = content.view(dtype).astype(float)
        total_variation = np.abs(values[:, _SAME_COLOR_LAG:] - values[:, :-_SAME_COLOR_LAG]).sum()
        # The level settles it for flat frames: 12 bits in the wrong order are mostly large.
        costs[dtype] = total_variation + _LEVEL_WEIGHT * values.mean()
    return np.dtype(min(costs, key=lambda dtype: costs[dtype]))


def _read_time_stamps(path: Path, count: int, frame_bytes: int) -> Array:
    """Return the time stamps that there are, in seconds after the first."""
    ticks = np.fromfile(path, "<i8", count, offset=_HEADER.size + count * frame_bytes)
    seconds: Array = (ticks - ticks[:1]) / _TICKS_PER_SECOND
    return seconds


def _read_bgr(raw: RawArray, index: Index) -> Array:
    return raw(index)[..., ::-1]


def _demosaic(raw: RawArray, pattern: str, index: Index) -> Array:
    import cv2

    frames, rows, cols, _ = index
    mosaic = raw((frames, rows, cols, slice(0, 1)))[0, ..., 0]
    mosaic = mosaic.astype(raw.dtype.newbyteorder("="))
    conversion = getattr(cv2, f"COLOR_Bayer{pattern}2RGB")
    return cv2.cvtColor(mosaic, conversion)
