"""Reading and writing single pictures: PNG, JPEG, BMP and WebP."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import xarray as xr
from PIL import BmpImagePlugin, ExifTags, Image, JpegImagePlugin, PngImagePlugin, WebPImagePlugin

from napari_blurkit._arrays.calibration import physical_step
from napari_blurkit._arrays.units import MICRON
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.provenance import RECORD
from napari_blurkit._core.typing import Array
from napari_blurkit.io.series import Index, Series
from napari_blurkit.io.stored import describe

# Not `Image.open`, whose guard against huge pictures would refuse real mosaics. `Series` has its own limits.
_OPENERS: dict[bytes, Any] = {
    b"\x89P": PngImagePlugin.PngImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
    b"RI": WebPImagePlugin.WebPImageFile,
}
"""By a file's first two bytes, since its ending may be another format's. Any other picture is a JPEG."""
_PNG_SAMPLES = {0: 1, 2: 3, 4: 2, 6: 4}
"""For each colour type in a PNG's header."""


def open_picture(path: Path) -> list[Series]:
    """Describe a picture from its header."""
    with _open(path) as image:
        exif = Image.Exif()
        exif.load(image.info.get("exif", b""))
        mode, size, stored = _plain_mode(image), image.size, image.info.get(RECORD)
    with path.open("rb") as file:
        header = file.read(26)
    dtype: np.dtype[Any]
    # Pillow would cut 16-bit colour down to 8 bits.
    if header.startswith(b"\x89PNG") and header[24] == 16:
        samples, dtype = _PNG_SAMPLES[header[25]], np.dtype(np.uint16)
        read = partial(_read_deep_png, path, samples)
    else:
        samples, dtype, read = len(mode), np.dtype(np.uint8), partial(_read, path, mode)
    axes, chunks = ("YXC", {"C": 2}) if samples == 2 else ("YXS", {})
    series = Series(path, axes, (size[1], size[0], samples), dtype, read, dict(chunks), stored=stored)
    series.turn_upright(exif.get(ExifTags.Base.Orientation, 1))
    return [series]


@contextmanager
def png_writer(path: Path, array: xr.DataArray) -> Iterator[tuple[xr.DataArray, Any]]:
    """Write one plane of 8 or 16 bits."""
    array = array.squeeze([axis for axis, size in array.sizes.items() if size == 1 and axis not in ("Y", "X")])
    if set(array.dims) - set("YXS") or array.sizes.get("S", 3) not in (3, 4):
        raise InputError(f"A PNG holds one grey or RGB plane, not {dict(array.sizes)}. Save it as .ome.tif.")
    if array.dtype not in (np.uint8, np.uint16):
        raise InputError(f"A PNG holds uint8 or uint16, not {array.dtype}. Save it as .ome.tif to keep its values.")
    array = array.transpose("Y", "X", ...)
    pixels = np.empty(array.shape, array.dtype)
    yield array, pixels

    # The fastest level takes a sixth of the time, and a photograph comes out only a fourteenth larger.
    encoded, after_header = imagecodecs.png_encode(pixels, level=1, filter=imagecodecs.PNG.FILTER.PAETH), 33
    with path.open("wb") as file:
        file.write(encoded[:after_header])
        steps = [physical_step(array, axis, MICRON) for axis in "XY"]
        per_metre = [round(1e6 / abs(step)) for step in steps if step]
        if len(per_metre) == 2 and max(per_metre) < 2**31:
            PngImagePlugin.putchunk(file, b"pHYs", np.array(per_metre, ">u4").tobytes(), b"\1")
        PngImagePlugin.putchunk(file, b"tEXt", f"{RECORD}\0{describe(array)}".encode())
        file.write(encoded[after_header:])


def _open(path: Path) -> Any:
    with path.open("rb") as file:
        signature = file.read(2)
    return _OPENERS.get(signature, JpegImagePlugin.JpegImageFile)(path)


def _plain_mode(image: Any) -> str:
    if image.mode == "P":
        colors = np.frombuffer(image.palette.palette, np.uint8).reshape(-1, len(image.palette.rawmode or "RGB"))
        return "L" if (colors[:, :3] == colors[:, :1]).all() else "RGB"
    return image.mode if image.mode in ("L", "LA", "RGBA") else "L" if image.mode == "1" else "RGB"


def _read(path: Path, mode: str, index: Index) -> Array:
    with _open(path) as image:
        return np.asarray(image if image.mode == mode else image.convert(mode))


def _read_deep_png(path: Path, samples: int, index: Index) -> Array:
    return np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))[..., :samples]
