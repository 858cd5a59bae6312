"""Reading SER, the uncompressed video of astronomy cameras."""

import struct
import warnings
from functools import partial
from pathlib import Path

import numpy as np

from napari_blurkit._arrays.units import SECOND
from napari_blurkit._core.errors import FileError
from napari_blurkit._core.typing import Array
from napari_blurkit.io.raw import RawArray
from napari_blurkit.io.series import Index, Series

_HEADER = struct.Struct("<14x7i136x")
_MONO, _RGB, _BGR = 0, 100, 101
_BAYER = {8: "RGGB", 9: "GRBG", 10: "GBRG", 11: "BGGR"}
_TICKS_PER_SECOND = 1e7
_SAMPLED_PIXELS = 1 << 16


def open_ser(path: Path) -> list[Series]:
    """Describe the video. Bayer frames become RGB, and the mosaic as recorded is a second series."""
    with path.open("rb") as file:
        header = file.read(_HEADER.size)
    if len(header) < _HEADER.size:
        raise FileError(f"{path} is truncated: it has {len(header)} bytes, and the header alone has {_HEADER.size}.")
    _, colour, _, width, height, bits, claimed = _HEADER.unpack(header)
    if colour not in (_MONO, _RGB, _BGR, *_BAYER) or not 1 <= bits <= 16 or min(width, height) < 1 or claimed < 0:
        found = f"colour id {colour}, {bits} bits, {claimed} frames of the size {height} x {width}"
        raise FileError(f"{path} has a damaged header, or one of an unknown kind: {found}.")

    frame = (height, width, 3 if colour in (_RGB, _BGR) else 1)
    frame_bytes = height * width * frame[2] * (2 if bits > 8 else 1)
    count = _frame_count(path, claimed, frame_bytes)
    raw = RawArray(
        path, _HEADER.size, (count, *frame), _byte_order(path, count, frame_bytes) if bits > 8 else np.dtype("u1")
    )
    steps = _frame_interval(path, count, frame_bytes) if count == claimed else {}
    recorded = Series(
        path, "TYXS", raw.shape, raw.dtype, partial(_blue_last, raw) if colour == _BGR else raw, steps=steps
    )
    if colour not in _BAYER or min(width, height) < 3:
        return [recorded]
    recorded.name, demosaic = f"Bayer {_BAYER[colour]}", partial(_demosaic, raw, _BAYER[colour])
    return [Series(path, "TYXS", (count, height, width, 3), raw.dtype, demosaic, name="RGB", steps=steps), recorded]


def _frame_count(path: Path, claimed: int, frame_bytes: int) -> int:
    """Count the whole frames. A recording that was cut off may claim too many, or still claim none."""
    size = path.stat().st_size
    present = (size - _HEADER.size) // frame_bytes
    if not present:
        raise FileError(
            f"{path} is truncated: one frame needs a size of {frame_bytes:,} bytes, but the file has {size:,}."
        )
    if present < claimed or not claimed:
        warnings.warn(
            f"{path} has a damaged tail: {present} frames are good, and its header lists {claimed}.", stacklevel=2
        )
    return min(present, claimed or present)


def _byte_order(path: Path, count: int, frame_bytes: int) -> np.dtype[np.uint16]:
    """Most programs set the header's flag against the specification. In the right order, neighbours are alike."""
    roughness = {"<": 0.0, ">": 0.0}
    pixels = min(frame_bytes // 2, _SAMPLED_PIXELS)
    middle = (frame_bytes // 2 - pixels) // 2 * 2
    for frame in {0, count // 2, count - 1}:
        data = np.fromfile(path, "u1", 2 * pixels, offset=_HEADER.size + frame * frame_bytes + middle)
        for order in roughness:
            values = data.view(f"{order}u2").astype(float)
            # The level settles it for flat frames: 12 bits in the wrong order are mostly large.
            roughness[order] += np.abs(np.diff(values)).sum() + 1e-6 * values.mean()
    return np.dtype(f"{min(roughness, key=roughness.__getitem__)}u2")


def _frame_interval(path: Path, count: int, frame_bytes: int) -> dict[str, tuple[float, str]]:
    stamps = np.fromfile(path, "<i8", count, offset=_HEADER.size + count * frame_bytes)
    if len(stamps) < max(count, 2) or stamps[-1] <= stamps[0]:
        return {}
    return {"T": ((int(stamps[-1]) - int(stamps[0])) / (count - 1) / _TICKS_PER_SECOND, SECOND)}


def _blue_last(raw: RawArray, index: Index) -> Array:
    return raw(index)[..., ::-1]


def _demosaic(raw: RawArray, pattern: str, index: Index) -> Array:
    import cv2

    mosaic = raw((*index[:3], slice(0, 1)))[0, ..., 0].astype(raw.dtype.newbyteorder("="))
    return cv2.cvtColor(mosaic, getattr(cv2, f"COLOR_Bayer{pattern}2RGB"))
