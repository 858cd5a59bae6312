"""A photograph's ICC profile and EXIF: from a file into attrs, and from attrs into a file.

A reader sets ``series.attrs = photo_attrs(profile, read_exif(file))``. A writer asks `profile_to_write` and
`exif_to_write`, which give nothing for an image that is no photograph.
"""

from base64 import b64decode, b64encode
from functools import cache

import imagecodecs
import xarray as xr
from PIL.ExifTags import IFD, Base

from napari_blurkit._arrays.photo import EXIF, ICC_PROFILE, TRANSFER_CURVE
from napari_blurkit.io.exif import Directory, Field, child_of, encode_exif, read_exif
from napari_blurkit.io.orientation import UPRIGHT
from napari_blurkit.io.transfer_curves import curve_of_profile

_CAMERA_TAGS = (Base.Make, Base.Model, IFD.Exif, IFD.GPSInfo)
_DESCRIPTIVE_TAGS = (*_CAMERA_TAGS, Base.DateTime, Base.Artist, Base.Copyright)
"""What is kept of the first directory. The rest says how one file stores its pixels."""
_STALE_TAGS = (
    Base.MakerNote,  # It holds offsets into the camera's own file.
    Base.ExifImageWidth,
    Base.ExifImageHeight,
    Base.CompressedBitsPerPixel,
    Base.CFAPattern,
    Base.SubjectLocation,
    0x9214,  # SubjectArea
    Base.ImageUniqueID,
)
"""What no longer holds once the pixels are changed, or are stored in another file."""

_COLOR_SPACE = slice(16, 20)
_DATE = slice(24, 36)
_SIGNATURE = slice(36, 40)
"""Places in a profile's header."""
_FIXED_DATE = bytes([7, 208, 0, 1, 0, 1, 0, 0, 0, 0, 0, 0])
"""1 January 2000."""


def photo_attrs(profile: bytes | None, exif: Directory, curve: str | None = None) -> dict[str, object]:
    """Return the attrs for a file's profile and EXIF. `curve` is the transfer curve unless the profile gives one."""
    attrs: dict[str, object] = {}
    # A profile for inks does not describe the RGB that they are read as.
    if profile and profile[_SIGNATURE] == b"acsp" and profile[_COLOR_SPACE] in (b"RGB ", b"GRAY"):
        attrs[ICC_PROFILE] = b64encode(profile).decode()
        curve = curve_of_profile(profile) or curve
    if curve:
        attrs[TRANSFER_CURVE] = curve
    if lasting := _lasting_fields(exif):
        attrs[EXIF] = b64encode(encode_exif(lasting)).decode()
    return attrs


@cache
def standard_profile(name: str, gamma: float | None = None) -> bytes:
    """Make one of Little CMS's profiles, such as "srgb". It has a fixed date, so that results can be compared."""
    profile = bytearray(imagecodecs.cms_profile(name, gamma=gamma))
    profile[_DATE] = _FIXED_DATE
    return bytes(profile)


def _lasting_fields(exif: Directory) -> Directory:
    """Keep what describes the camera and the shot. A TIFF that names neither has no EXIF."""
    if not any(tag in exif for tag in (*_CAMERA_TAGS, Base.Artist, Base.Copyright)):
        return {}
    lasting: Directory = {tag: exif[tag] for tag in _DESCRIPTIVE_TAGS if tag in exif}
    lasting[IFD.Exif] = {tag: field for tag, field in child_of(exif, IFD.Exif).items() if tag not in _STALE_TAGS}
    return lasting


def profile_to_write(array: xr.DataArray) -> bytes | None:
    """Return the array's profile, unless it is for RGB and the array is now grey, or the reverse."""
    profile = _decoded(array, ICC_PROFILE)
    color_space = b"RGB " if array.sizes.get("S") in (3, 4) else b"GRAY"
    return profile if profile[_COLOR_SPACE] == color_space else None


def exif_to_write(array: xr.DataArray) -> Directory:
    """Return the array's EXIF, with its present size. The pixels are upright, since every reader turns them."""
    exif = _lasting_fields(read_exif(_decoded(array, EXIF)))
    if not exif:
        return {}
    exif[Base.Orientation] = Field.of(UPRIGHT)
    shot = child_of(exif, IFD.Exif)
    shot[Base.ExifImageWidth] = Field.of(array.sizes["X"])
    shot[Base.ExifImageHeight] = Field.of(array.sizes["Y"])
    return exif


def _decoded(array: xr.DataArray, key: str) -> bytes:
    """Return an attr's bytes. A script may have set them as they are."""
    value = array.attrs.get(key) or b""
    return value if isinstance(value, bytes) else b64decode(value)
