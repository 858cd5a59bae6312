"""Writing PNG and JPEG. A photograph keeps its profile and its EXIF, and is rounded to their integers."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import imagecodecs
import numpy as np
import xarray as xr
from PIL import Image, PngImagePlugin

from napari_blurkit._arrays.calibration import physical_step
from napari_blurkit._arrays.dtypes import as_dtype
from napari_blurkit._arrays.photo import HLG, PQ, SRGB, TRANSFER_CURVE, WHITE_LEVEL, gamma_of, white_level_of
from napari_blurkit._arrays.units import MICRON
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.provenance import RECORD
from napari_blurkit._core.typing import Array
from napari_blurkit.io.bitmap import JPEG_NOTE_PREFIX
from napari_blurkit.io.exif import JPEG_PREFIX, encode_exif
from napari_blurkit.io.note import encode_note
from napari_blurkit.io.photo_metadata import exif_to_write, profile_to_write, standard_profile
from napari_blurkit.io.transfer_curves import CODES

_PNG_HEADER_END = 33
"""A PNG starts with this many bytes of its signature and its IHDR chunk."""
_PNG_UNIT_METRE = b"\1"
_PNG_MAX_INTEGER = 2**31 - 1
_PNG_GAMMA_UNIT = 100_000
_PNG_COMPRESSION_LEVEL = 1
"""The fastest level takes a sixth of the time, and a photograph comes out only a fourteenth larger."""
_BT709_PRIMARIES = 1
_BT2020_PRIMARIES = 9

_JPEG_QUALITY = 95
_JPEG_MAX_SIDE = 65500
_JPEG_COMMENT = b"\xff\xfe"
_JPEG_COMMENT_BYTES = 65000
"""A segment holds a little more than this."""


@contextmanager
def png_writer(path: Path, array: xr.DataArray) -> Iterator[tuple[xr.DataArray, Array]]:
    """Write one plane of 8 or 16 bits."""
    array = _one_plane(array, "PNG", sample_counts=(3, 4))
    white = white_level_of(array)
    if array.dtype not in (np.uint8, np.uint16) and not (white and array.dtype.kind == "f"):
        raise InputError(f"A PNG holds uint8 or uint16, not {array.dtype}. Save it as .ome.tif to keep its values.")
    pixels = np.empty(array.shape, array.dtype)
    yield array, pixels

    if white and pixels.dtype.kind == "f":
        pixels = _rounded(pixels, white, new_white=white)
    encoded = imagecodecs.png_encode(pixels, level=_PNG_COMPRESSION_LEVEL, filter=imagecodecs.PNG.FILTER.PAETH)
    with path.open("wb") as file:
        file.write(encoded[:_PNG_HEADER_END])
        for name, content in _png_metadata(array).items():
            PngImagePlugin.putchunk(file, name, content)
        file.write(encoded[_PNG_HEADER_END:])


@contextmanager
def jpeg_writer(path: Path, array: xr.DataArray) -> Iterator[tuple[xr.DataArray, Array]]:
    """Write one plane of 8 bits, with its colour at full resolution."""
    array = _one_plane(array, "JPEG", sample_counts=(3,))
    white = white_level_of(array)
    if array.dtype != np.uint8 and not white:
        raise InputError(
            f"A JPEG holds uint8, not {array.dtype}, and only a photograph is scaled to that. "
            "Save it as .ome.tif to keep its values."
        )
    if max(array.shape) > _JPEG_MAX_SIDE:
        raise InputError(f"A JPEG's sides end at {_JPEG_MAX_SIDE} pixels, not {max(array.shape)}. Save it as .ome.tif.")
    pixels = np.empty(array.shape, array.dtype)
    yield array, pixels

    if white and pixels.dtype != np.uint8:
        pixels = _rounded(pixels, white, new_white=255)
        array = array.assign_attrs({WHITE_LEVEL: 255})
    exif = exif_to_write(array)
    Image.fromarray(pixels).save(
        path,
        "JPEG",
        quality=_JPEG_QUALITY,
        subsampling="4:4:4",
        icc_profile=profile_to_write(array) or _profile_for_curve(array),
        exif=JPEG_PREFIX + encode_exif(exif) if exif else b"",
        extra=_jpeg_comments(encode_note(array)),
    )


def _one_plane(array: xr.DataArray, format_name: str, sample_counts: tuple[int, ...]) -> xr.DataArray:
    single_axes = [axis for axis, size in array.sizes.items() if size == 1 and axis not in ("Y", "X")]
    array = array.squeeze(single_axes)
    is_one_plane = set(array.dims).issubset("YXS")
    if not is_one_plane or array.sizes.get("S", 3) not in sample_counts:
        raise InputError(f"A {format_name} holds one grey or RGB plane, not {dict(array.sizes)}. Save it as .ome.tif.")
    return array.transpose("Y", "X", ...)


def _rounded(pixels: Array, white: float, new_white: float) -> Array:
    """Convert a photograph to integers. What a restoration has pushed beyond black or white is clipped."""
    values = np.nan_to_num(pixels.astype(np.float32, copy=False), copy=False, posinf=white, neginf=0)
    # Arithmetic keeps an array's attrs, so they may describe the scale that it had before.
    is_normalized = pixels.dtype.kind == "f" and 0 < values.max() < 2 < white
    if is_normalized or values.mean(dtype=float) > 1.1 * white:
        raise InputError(
            f"This photograph's values reach {values.max():g}, but its {WHITE_LEVEL} is {white:g}. "
            f"Correct that attr, or save it as .ome.tif."
        )
    values *= new_white / white
    values.clip(0, new_white, out=values)
    return as_dtype(values, np.dtype("uint8" if new_white <= 255 else "uint16"))


def _png_metadata(array: xr.DataArray) -> dict[bytes, bytes]:
    chunks = _png_color_chunks(array)
    if resolution := _pixels_per_metre(array):
        chunks[b"pHYs"] = np.array(resolution, ">u4").tobytes() + _PNG_UNIT_METRE
    if exif := exif_to_write(array):
        chunks[b"eXIf"] = encode_exif(exif)
    chunks[b"tEXt"] = f"{RECORD}\0{encode_note(array)}".encode()
    return chunks


def _png_color_chunks(array: xr.DataArray) -> dict[bytes, bytes]:
    """State the profile or, failing that, the transfer curve."""
    curve = array.attrs.get(TRANSFER_CURVE)
    if profile := profile_to_write(array):
        return {b"iCCP": b"ICC profile\0\0" + zlib.compress(profile)}
    if curve == SRGB:
        return {b"sRGB": b"\0"}
    if gamma := gamma_of(curve):
        return {b"gAMA": struct.pack(">I", round(_PNG_GAMMA_UNIT / gamma))}
    if curve in CODES:
        primaries = _BT2020_PRIMARIES if curve in (PQ, HLG) else _BT709_PRIMARIES
        return {b"cICP": bytes([primaries, CODES[curve], 0, 1])}  # The last two say RGB, of full range.
    return {}


def _pixels_per_metre(array: xr.DataArray) -> list[int] | None:
    """Return the resolution along X and Y, if both are known and a PNG can hold them."""
    pixel_sizes = [physical_step(array, axis, MICRON) for axis in "XY"]
    resolution = [round(1e6 / abs(size)) for size in pixel_sizes if size]
    if len(resolution) < 2 or max(resolution) > _PNG_MAX_INTEGER:
        return None
    return resolution


def _profile_for_curve(array: xr.DataArray) -> bytes | None:
    """Make a profile for a power law, since a JPEG without one is shown as sRGB."""
    gamma = gamma_of(array.attrs.get(TRANSFER_CURVE))
    return standard_profile("rgb" if "S" in array.dims else "gray", gamma) if gamma else None


def _jpeg_comments(note: str) -> bytes:
    segments = b""
    for start in range(0, len(note), _JPEG_COMMENT_BYTES):
        content = JPEG_NOTE_PREFIX + note[start : start + _JPEG_COMMENT_BYTES].encode()
        segments += _JPEG_COMMENT + struct.pack(">H", 2 + len(content)) + content
    return segments
