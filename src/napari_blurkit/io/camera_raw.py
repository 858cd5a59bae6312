"""Developing camera RAW with LibRaw, through rawpy: to 16 bits of sRGB, in which white is the sensor's saturation.

Nothing adapts to a picture's content, so frames that were exposed alike come out alike.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL.ExifTags import IFD, Base

from napari_blurkit._arrays.photo import SRGB
from napari_blurkit._core.errors import FileError
from napari_blurkit._core.typing import Array
from napari_blurkit.io.errors import explain_read_errors
from napari_blurkit.io.exif import JPEG_PREFIX, Directory, Field, child_of, read_exif
from napari_blurkit.io.indexing import Index
from napari_blurkit.io.orientation import UPRIGHT
from napari_blurkit.io.photo_metadata import photo_attrs, standard_profile
from napari_blurkit.io.series import Series, check_plane_fits

_SRGB_POWER_AND_SLOPE = (2.4, 12.92)
_ORIENTATIONS = {1: 2, 2: 4, 3: 3, 4: 5, 5: 8, 6: 6, 7: 7}
"""From LibRaw's number for it to EXIF's."""
_MAX_PIXELS_PER_BYTE = 64
"""A lossless file has at most 8. A lossy DNG of a blank scene may come near this."""
_EXIF_SEARCH_BYTES = 2**18
_CR3_BOXES = {IFD.Exif: b"CMT2", IFD.GPSInfo: b"CMT4"}
"""Canon keeps each directory in a box of its own, as a small TIFF. The first is in CMT1."""
_EXIF_SRGB = 1


@dataclass
class RawDeveloper:
    """Reads the whole picture, as the sensor lay."""

    path: Path
    white_balance_from: Path
    """The file whose white balance, as the camera set it, is used."""

    def __call__(self, index: Index = ()) -> Array:
        """Develop the picture."""
        source = self.white_balance_from
        with _open(self.path) as raw:
            gains = _gains_of(raw) if source == self.path else _read_gains(source, source.stat().st_mtime_ns)
            pixels: Array = raw.postprocess(
                user_wb=list(gains),
                no_auto_bright=True,
                adjust_maximum_thr=0,  # Or else the brightest pixel of each frame would become its white.
                gamma=_SRGB_POWER_AND_SLOPE,
                output_bps=16,
                user_flip=0,
            )
        return pixels


def open_camera_raw(path: Path) -> list[Series]:
    """Describe a picture from its header."""
    with _open(path) as raw:
        sizes = raw.sizes
        samples = 1 if raw.num_colors == 1 else 3
    check_plane_fits(path, (sizes.raw_height, sizes.raw_width), _MAX_PIXELS_PER_BYTE)

    developer = RawDeveloper(path, path)
    # LibRaw resamples oblong pixels, and Fuji's diagonal ones, to a size that it does not tell in advance.
    is_resampled = sizes.pixel_aspect != 1 or sizes.height == sizes.width - 1
    plane = developer().shape[:2] if is_resampled else (sizes.height, sizes.width)
    profile = standard_profile("srgb") if samples == 3 else None
    attrs = photo_attrs(profile, _as_developed(_read_camera_exif(path)), SRGB)
    series = Series(path, "YXS", (*plane, samples), np.dtype("uint16"), developer, attrs=attrs)
    series.apply_orientation(_ORIENTATIONS.get(sizes.flip, UPRIGHT))
    return [series]


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    try:
        import rawpy
    except ImportError:
        raise FileError(f'{path} needs the RAW reader. Install it with: pip install "napari-blurkit[raw]"') from None
    try:
        with rawpy.imread(str(path)) as raw:
            yield raw
    except rawpy.LibRawError as error:
        cause = error.args[0].decode() if isinstance(error.args[0], bytes) else error
        raise FileError(f"{path} is damaged or truncated, or is RAW of a kind that LibRaw lacks: {cause}.") from error


def _gains_of(raw: Any) -> tuple[float, ...]:
    """Return the gain of each colour that the camera chose or, if it recorded none, those for daylight."""
    as_shot = raw.camera_whitebalance
    return tuple(as_shot if min(as_shot[:3]) > 0 else raw.daylight_whitebalance)


@lru_cache(maxsize=64)
def _read_gains(path: Path, modified: int) -> tuple[float, ...]:
    """Read another file's gains, for which rawpy decodes all of it."""
    with explain_read_errors(path), _open(path) as raw:
        return _gains_of(raw)


def _read_camera_exif(path: Path) -> Directory:
    """Find the EXIF. Most RAW files are TIFFs, but CR3 has it in boxes, and RAF in its preview."""
    with path.open("rb") as file:
        if exif := read_exif(file):
            return exif
        file.seek(0)
        head = file.read(_EXIF_SEARCH_BYTES)
    if b"CMT1" not in head:
        return read_exif(head.partition(JPEG_PREFIX)[2])
    exif = read_exif(head.partition(b"CMT1")[2])
    for tag, box in _CR3_BOXES.items():
        if directory := read_exif(head.partition(box)[2]):
            exif[tag] = directory
    return exif


def _as_developed(exif: Directory) -> Directory:
    """Say that the picture is sRGB, whichever colour space the camera was set to for its own JPEGs."""
    shot = child_of(exif, IFD.Exif)
    shot.pop(IFD.Interop, None)
    shot[Base.ColorSpace] = Field.of(_EXIF_SRGB)
    return exif | {IFD.Exif: shot}
