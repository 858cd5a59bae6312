"""The everyday formats of one plane: reading PNG, JPEG, BMP and WebP, and writing PNG."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import imagecodecs
import numpy as np
import xarray as xr
from PIL import BmpImagePlugin, ExifTags, Image, JpegImagePlugin, PngImagePlugin, WebPImagePlugin

from napari_blurkit._arrays.calibration import physical_step
from napari_blurkit._arrays.photo import SRGB
from napari_blurkit._arrays.units import MICRON
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.provenance import RECORD
from napari_blurkit._core.typing import Array
from napari_blurkit.io.exif import integer_in, read_exif
from napari_blurkit.io.indexing import Index
from napari_blurkit.io.note import encode_note
from napari_blurkit.io.orientation import UPRIGHT
from napari_blurkit.io.photo_metadata import photo_attrs
from napari_blurkit.io.series import Series

# Not `Image.open`, whose guard against huge images would refuse real mosaics. `Series` has its own limits.
_OPENERS: dict[bytes, Callable[[Path], Image.Image]] = {
    b"\x89P": PngImagePlugin.PngImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
    b"RI": WebPImagePlugin.WebPImageFile,
}
"""By a file's first two bytes, since its ending may be another format's. Any other file is a JPEG."""

# A PNG starts with its signature and its IHDR chunk. These are positions in the file, in bytes.
_PNG_BIT_DEPTH = 24
_PNG_COLOR_TYPE = 25
_PNG_HEADER_END = 33

_PNG_SAMPLES = {0: 1, 2: 3, 4: 2, 6: 4}
"""For each colour type: grey, RGB, grey with alpha, and RGBA."""
_PNG_UNIT_METRE = b"\1"
_PNG_MAX_INTEGER = 2**31 - 1
_PNG_COMPRESSION_LEVEL = 1
"""The fastest level takes a sixth of the time, and a photograph comes out only a fourteenth larger."""


def open_bitmap(path: Path) -> list[Series]:
    """Describe an image from its header."""
    with _open(path) as image:
        exif = read_exif(image.info.get("exif", b""))
        attrs = photo_attrs(image.info.get("icc_profile"), exif, SRGB if image.format in ("JPEG", "WEBP") else None)
        mode = _output_mode(image)
        width, height = image.size
        note = image.info.get(RECORD)
    with path.open("rb") as file:
        header = file.read(_PNG_HEADER_END)

    # Pillow would cut 16-bit colour down to 8 bits.
    is_16_bit_png = header.startswith(b"\x89PNG") and header[_PNG_BIT_DEPTH] == 16
    if is_16_bit_png:
        samples = _PNG_SAMPLES[header[_PNG_COLOR_TYPE]]
        read = partial(_read_16_bit_png, path, samples)
    else:
        samples = len(mode)
        read = partial(_read_8_bit, path, mode)
    dtype = np.dtype("uint16" if is_16_bit_png else "uint8")

    series = Series(path, "YXS", (height, width, samples), dtype, read, note=note, attrs=attrs)
    if samples == 2:
        # Grey and alpha are not colours, so they are two channels.
        series.axes = "YXC"
        series.chunks = {"C": 2}
    series.apply_orientation(integer_in(exif, ExifTags.Base.Orientation) or UPRIGHT)
    return [series]


def _open(path: Path) -> Image.Image:
    with path.open("rb") as file:
        signature = file.read(2)
    opener = _OPENERS.get(signature, JpegImagePlugin.JpegImageFile)
    return opener(path)


def _output_mode(image: Image.Image) -> str:
    """Choose the Pillow mode to decode to, which has a letter for each sample. A grey palette gives grey."""
    if image.mode == "P" and image.palette is not None:
        entry_bytes = len(image.palette.rawmode or "RGB")
        colors = np.frombuffer(bytes(image.palette.palette), np.uint8).reshape(-1, entry_bytes)
        is_grey = (colors[:, :3] == colors[:, :1]).all()
        return "L" if is_grey else "RGB"
    if image.mode in ("L", "LA", "RGBA"):
        return image.mode
    return "L" if image.mode == "1" else "RGB"


def _read_8_bit(path: Path, mode: str, index: Index) -> Array:
    with _open(path) as image:
        return np.asarray(image if image.mode == mode else image.convert(mode))


def _read_16_bit_png(path: Path, samples: int, index: Index) -> Array:
    pixels = imagecodecs.png_decode(path.read_bytes())
    return np.atleast_3d(pixels)[..., :samples]


@contextmanager
def png_writer(path: Path, array: xr.DataArray) -> Iterator[tuple[xr.DataArray, Array]]:
    """Write one plane of 8 or 16 bits."""
    single_axes = [axis for axis, size in array.sizes.items() if size == 1 and axis not in ("Y", "X")]
    array = array.squeeze(single_axes)
    is_one_plane = set(array.dims).issubset("YXS")
    if not is_one_plane or array.sizes.get("S", 3) not in (3, 4):
        raise InputError(f"A PNG holds one grey or RGB plane, not {dict(array.sizes)}. Save it as .ome.tif.")
    if array.dtype not in (np.uint8, np.uint16):
        raise InputError(f"A PNG holds uint8 or uint16, not {array.dtype}. Save it as .ome.tif to keep its values.")
    array = array.transpose("Y", "X", ...)
    pixels = np.empty(array.shape, array.dtype)
    yield array, pixels

    encoded = imagecodecs.png_encode(pixels, level=_PNG_COMPRESSION_LEVEL, filter=imagecodecs.PNG.FILTER.PAETH)
    resolution = _pixels_per_metre(array)
    with path.open("wb") as file:
        file.write(encoded[:_PNG_HEADER_END])
        if resolution:
            PngImagePlugin.putchunk(file, b"pHYs", np.array(resolution, ">u4").tobytes(), _PNG_UNIT_METRE)
        PngImagePlugin.putchunk(file, b"tEXt", f"{RECORD}\0{encode_note(array)}".encode())
        file.write(encoded[_PNG_HEADER_END:])


def _pixels_per_metre(array: xr.DataArray) -> list[int] | None:
    """Return the resolution along X and Y, if both are known and a PNG can hold them."""
    pixel_sizes = [physical_step(array, axis, MICRON) for axis in "XY"]
    resolution = [round(1e6 / abs(size)) for size in pixel_sizes if size]
    if len(resolution) < 2 or max(resolution) > _PNG_MAX_INTEGER:
        return None
    return resolution
