"""Reading the everyday formats: PNG, JPEG, BMP and WebP, with one picture or several."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from io import BytesIO
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, ExifTags, Image, ImageCms, JpegImagePlugin, PngImagePlugin, WebPImagePlugin

from napari_blurkit._arrays.photo import COMPRESSION_ERROR, SRGB, gamma_curve
from napari_blurkit._arrays.units import SECOND
from napari_blurkit._core.progress import warn
from napari_blurkit._core.provenance import RECORD
from napari_blurkit._core.typing import Array
from napari_blurkit.io.bitmap_frames import Frames, list_frames
from napari_blurkit.io.exif import Directory, child_of, integer_in, read_exif
from napari_blurkit.io.indexing import Index
from napari_blurkit.io.orientation import UPRIGHT
from napari_blurkit.io.photo_metadata import photo_attrs, standard_profile
from napari_blurkit.io.png_chunks import PngHeader
from napari_blurkit.io.series import Series, check_plane_fits
from napari_blurkit.io.transfer_curves import CURVES_BY_CODE

JPEG_NOTE_PREFIX = f"{RECORD}:".encode()
"""Starts each of the comments that a JPEG's note is divided among."""

# Not `Image.open`, whose guard against huge images would refuse real mosaics.
_OPENERS: dict[bytes, Callable[[Path], Image.Image]] = {
    b"\x89P": PngImagePlugin.PngImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
    b"RI": WebPImagePlugin.WebPImageFile,
}
"""By a file's first two bytes, since its ending may be another format's. Any other file is a JPEG."""

_END_OF_JPEG = b"\xff\xd9"
_DEFLATE_MAX_RATIO = 1032
_MAX_PIXELS_PER_BYTE = {"JPEG": 512, "MPO": 512, "BMP": 128, "WEBP": 4096}
"""JPEG spends a bit or more on 8 x 8 pixels, and BMP two bytes on a run of 255. Only a blank WebP is smaller."""
_ANIMATION_CHUNK_BYTES = 48 * 2**20
"""Each chunk is decoded from the first frame on. Longer chunks repeat less of that, and take more memory."""
_LOW_FREQUENCIES = 4
"""The greatest sum of a coefficient's two indices. A blurred picture has next to nothing to round at higher ones."""
_LEAST_JPEG_ERROR = 1.0
"""In levels of 255. Even the finest JPEG rounds its colours, and hides the grain by which noise is measured."""
_INTEROPERABILITY_INDEX = 1
_ADOBE_RGB_INDEX = b"R03"
"""How a camera marks a JPEG as Adobe RGB, without embedding that profile."""


def open_bitmap(path: Path) -> list[Series]:
    """Describe an image from its header."""
    with _open(path) as image:
        png = PngHeader.read(path) if image.format == "PNG" else None
        _check_claimed_size(path, image, png)
        exif = read_exif(image.info.get("exif", b""))
        attrs = photo_attrs(_profile_of(image, exif), exif, _stated_curve(image, png))
        if isinstance(image, JpegImagePlugin.JpegImageFile) and image.quantization:
            attrs[COMPRESSION_ERROR] = _quantization_error(image.quantization)
        note = _note_of(image)
        width, height = image.size
        mode = _output_mode(image)
        frames = list_frames(path, image)

    if png and png.bit_depth == 16:  # Pillow would cut 16-bit colour down to 8 bits.
        samples, dtype = png.samples, "uint16"
        decode = partial(_read_16_bit_png, samples, png.is_animated)
    else:
        samples, dtype = len(mode), "uint8"
        decode = partial(_read_8_bit, mode)
    reader = _Reader(path, frames.numbers, decode)

    series = Series(path, "YXS", (height, width, samples), np.dtype(dtype), reader.read_first, note=note, attrs=attrs)
    if samples == 2:
        # Grey and alpha are not colours, so they are two channels.
        series.axes = "YXC"
        series.chunks = {"C": 2}
    _add_frame_axis(series, reader, frames)
    series.apply_orientation(integer_in(exif, ExifTags.Base.Orientation) or UPRIGHT)
    return [series]


def _open(path: Path) -> Image.Image:
    with path.open("rb") as file:
        signature = file.read(2)
    if signature in _OPENERS:
        return _OPENERS[signature](path)
    return JpegImagePlugin.jpeg_factory(path)  # type: ignore[arg-type]


def _check_claimed_size(path: Path, image: Image.Image, png: PngHeader | None) -> None:
    plane = (image.height, image.width)
    if png:
        check_plane_fits(path, plane, _DEFLATE_MAX_RATIO * 8 / (png.bit_depth * png.samples))
    elif image.format in _MAX_PIXELS_PER_BYTE:
        check_plane_fits(path, plane, _MAX_PIXELS_PER_BYTE[image.format])


def _profile_of(image: Image.Image, exif: Directory) -> bytes | None:
    interoperability = child_of(child_of(exif, ExifTags.IFD.Exif), ExifTags.IFD.Interop)
    index = getattr(interoperability.get(_INTEROPERABILITY_INDEX), "data", b"")
    embedded: bytes | None = image.info.get("icc_profile")
    if not embedded and index.startswith(_ADOBE_RGB_INDEX):
        return standard_profile("adobergb")
    return embedded


def _quantization_error(tables: dict[int, list[int]]) -> float:
    """Return the error of rounding a JPEG's low frequencies. Rounding to a step q has a variance of q² / 12."""
    luma_steps = np.reshape(tables[min(tables)], (8, 8))
    is_low = np.add.outer(range(8), range(8)) <= _LOW_FREQUENCIES
    variance = np.mean(luma_steps[is_low] ** 2) / 12 + _LEAST_JPEG_ERROR**2
    return round(float(np.sqrt(variance)), 2)


def _stated_curve(image: Image.Image, png: PngHeader | None) -> str | None:
    """Return the transfer curve that the file states other than by a profile."""
    if png is None:
        return None if image.format == "BMP" else SRGB
    if png.transfer_code in CURVES_BY_CODE:
        return CURVES_BY_CODE[png.transfer_code]
    if "srgb" in image.info:
        return SRGB
    encoding_gamma = image.info.get("gamma")
    return gamma_curve(1 / encoding_gamma) if encoding_gamma else None


def _note_of(image: Image.Image) -> str | None:
    if not isinstance(image, JpegImagePlugin.JpegImageFile):
        return image.info.get(RECORD)
    comments = [content for marker, content in image.applist if marker == "COM"]
    parts = [comment.removeprefix(JPEG_NOTE_PREFIX) for comment in comments if comment.startswith(JPEG_NOTE_PREFIX)]
    return b"".join(parts).decode("ascii", "replace") or None


def _output_mode(image: Image.Image) -> str:
    """Choose the Pillow mode to decode to, which has a letter for each sample. A grey palette gives grey."""
    if image.mode == "P" and image.palette is not None:
        entry_bytes = len(image.palette.rawmode or "RGB")
        colors = np.frombuffer(bytes(image.palette.palette), np.uint8).reshape(-1, entry_bytes)
        if (colors[:, :3] == colors[:, :1]).all():
            return "L"
        return "RGBA" if image.has_transparency_data else "RGB"
    if image.mode in ("L", "LA", "RGBA"):
        return image.mode
    return "L" if image.mode == "1" else "RGB"


@dataclass(frozen=True)
class _Reader:
    """Reads whole frames."""

    path: Path
    numbers: list[int]
    decode: Callable[[Path, list[int]], Array]

    def __call__(self, index: Index) -> Array:
        return self.decode(self.path, self.numbers[index[0]])

    def read_first(self, index: Index) -> Array:
        return self.decode(self.path, self.numbers[:1])


def _add_frame_axis(series: Series, reader: _Reader, frames: Frames) -> None:
    """Extend the description of the first frame to all of them, if there are several."""
    count = _count_whole_frames(reader, frames)
    if count == 1:
        return
    if series.dtype == np.uint16:
        series.chunks["T"] = count  # imagecodecs decodes them all at once.
    elif frames.axis == "T":
        series.chunks["T"] = max(1, _ANIMATION_CHUNK_BYTES // math.prod(series.shape))
    if frames.times:
        series.positions["T"] = (frames.times[:count], SECOND)
    series.axes = frames.axis + series.axes
    series.shape = (count, *series.shape)
    series.read = reader


def _count_whole_frames(reader: _Reader, frames: Frames) -> int:
    """Warn if frames are missing. The last one that is there may then be cut, which only decoding it shows."""
    count = len(frames.numbers)
    if not frames.is_cut:
        return count
    try:
        reader((slice(count - 1, count),))
    except (OSError, RuntimeError, SyntaxError):
        if count == 1:
            raise
        count -= 1
    if count < frames.claimed_count:
        message = f"{reader.path} has a damaged tail: {count} frames are good, of {frames.claimed_count}."
        warn(message)
    return count


def _read_8_bit(mode: str, path: Path, numbers: list[int]) -> Array:
    planes = []
    with _open(path) as image:
        if image.format == "JPEG" and image.mode == mode and (pixels := _read_whole_jpeg(path, mode)) is not None:
            return pixels
        for number in numbers:
            image.seek(number)
            planes.append(np.asarray(_converted(image, mode)))
    return planes[0] if len(planes) == 1 else np.stack(planes)


def _read_whole_jpeg(path: Path, mode: str) -> Array | None:
    """Decode straight into an array, which halves Pillow's time. Only Pillow refuses a file that is cut short."""
    content = path.read_bytes()
    if not content.endswith(_END_OF_JPEG):
        return None
    try:
        return imagecodecs.jpeg8_decode(content, outcolorspace="GRAYSCALE" if mode == "L" else mode)
    except imagecodecs.Jpeg8Error:
        return None


def _converted(image: Image.Image, mode: str) -> Image.Image:
    if image.mode == "CMYK" and (profile := image.info.get("icc_profile", b""))[16:20] == b"CMYK":
        srgb = ImageCms.createProfile("sRGB")
        inks = ImageCms.ImageCmsProfile(BytesIO(profile))
        return ImageCms.buildTransform(inks, srgb, "CMYK", mode).apply(image)
    if image.mode == "P" and image.has_transparency_data:
        image = image.convert("RGBA")
    return image if image.mode == mode else image.convert(mode)


def _read_16_bit_png(samples: int, is_animated: bool, path: Path, numbers: list[int]) -> Array:
    content = path.read_bytes()
    frames = imagecodecs.apng_decode(content)[numbers] if is_animated else imagecodecs.png_decode(content)[np.newaxis]
    # A transparent colour is decoded as one more sample.
    return frames.reshape((*frames.shape[:3], -1))[..., :samples]
