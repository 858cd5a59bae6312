"""Writing video. Matroska and AVI are lossless; MP4, MOV and WebM are for showing."""

from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
import xarray as xr

from napari_blurkit._arrays.calibration import physical_step
from napari_blurkit._arrays.units import SECOND
from napari_blurkit._core.errors import FileError, InputError
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.provenance import RECORD
from napari_blurkit.io.raw import RawArray
from napari_blurkit.io.stored import describe

_LOSSY = {
    **dict.fromkeys((".mp4", ".mov", ".m4v"), ("libx264", {"crf": "14"})),
    ".webm": ("libvpx-vp9", {"crf": "15", "b": "0"}),
}
_PIXEL_FORMATS = {
    ("uint8", False): ("gray", "gray"),
    ("uint8", True): ("rgb24", "bgr0"),
    ("uint16", False): ("gray16le", "gray16le"),
    ("uint16", True): ("rgb48le", "gbrp16le"),
}
"""By dtype and colour: the array's, and the one that FFV1 keeps it in."""
_DEFAULT_RATE = 25


@contextmanager
def video_writer(path: Path, array: xr.DataArray) -> Iterator[tuple[xr.DataArray, Any]]:
    """Write frames. Chunks finish in any order, so they wait in a raw file beside the draft."""
    array = array.squeeze([axis for axis, size in array.sizes.items() if size == 1 and axis not in ("T", "Y", "X")])
    along = [axis for axis in array.dims if axis not in ("Y", "X", "S")]
    if len(along) != 1 or array.sizes.get("S", 3) != 3:
        raise InputError(f"A video holds one run of grey or RGB frames, not {dict(array.sizes)}. Save it as .ome.tif.")
    lossy = _LOSSY.get(path.suffix.lower())
    if array.dtype not in ((np.uint8,) if lossy else (np.uint8, np.uint16)):
        remedy = ".mkv" if array.dtype == np.uint16 else ".ome.tif"
        raise InputError(f"A {path.suffix} video cannot hold {array.dtype}. Save it as {remedy} to keep its values.")
    array = array.transpose(*along, "Y", "X", ...)
    spool = RawArray(path.with_name("frames.raw"), 0, array.shape, array.dtype)
    with spool.path.open("wb") as file:
        file.truncate(array.nbytes)
    yield array, spool

    try:
        _encode(path, array, spool, lossy)
    except av.FFmpegError as error:
        raise FileError(f"{path.name} could not be encoded: {error.strerror}.") from error


def _encode(path: Path, array: xr.DataArray, spool: RawArray, lossy: tuple[str, dict[str, str]] | None) -> None:
    given, kept = _PIXEL_FORMATS[array.dtype.name, "S" in array.dims]
    interval = abs(physical_step(array, "T", SECOND) or 0)
    # A time-lapse is not played in real time. The note keeps its true interval.
    rate = Fraction(1 / interval).limit_denominator(1001) if 1e-3 <= interval <= 1 else Fraction(_DEFAULT_RATE)
    with av.open(
        str(path),
        "w",
        container_options={"movflags": "use_metadata_tags+faststart"} if lossy and lossy[0] == "libx264" else {},
    ) as container:
        # AVI has only a fixed set of tags.
        container.metadata["comment" if path.suffix.lower() == ".avi" else RECORD] = describe(array)
        codec, options = lossy or ("ffv1", {"g": "1"})
        stream: Any = container.add_stream(codec, rate=rate, options=options)
        stream.height, stream.width = array.shape[1:3]
        # Halved colour planes play everywhere, but need even sides.
        stream.pix_fmt = ("yuv444p" if stream.height % 2 or stream.width % 2 else "yuv420p") if lossy else kept
        for t in range(len(array)):
            checkpoint()
            pixels = spool((slice(t, t + 1), *(slice(0, side) for side in array.shape[1:])))[0]
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, format=given)))
        container.mux(stream.encode())
