"""What a photograph carries in its attrs. The values are text or numbers, so that they can be stored as JSON.

An image that is made from a photograph inherits them. A map, a kernel or a table takes only `origin_of` its attrs.
"""

import numpy as np
import xarray as xr

ICC_PROFILE = "icc_profile"
"""The colour profile, in base 64."""

EXIF = "exif"
"""The camera's EXIF, as a TIFF header and its directories, in base 64."""

TRANSFER_CURVE = "transfer_curve"
"""How the values encode light, if the file says: one of the names below, or a power law such as "gamma 2.2"."""

WHITE_LEVEL = "white_level"
"""The value at which the transfer curve reaches white, such as 255. It still holds when a result is in floats."""

COMPRESSION_ERROR = "compression_error"
"""The standard deviation of the error that lossy compression left in the values."""

OF_PHOTOGRAPH = (ICC_PROFILE, EXIF, TRANSFER_CURVE, WHITE_LEVEL, COMPRESSION_ERROR)

LINEAR = "linear"
SRGB = "sRGB"
BT709 = "BT.709"
"""Video's curve, which BT.601 and BT.2020 share."""
PQ = "PQ"
HLG = "HLG"


def white_level_of(array: xr.DataArray) -> float | None:
    """Return the value of white if the array is a photograph, which is an image with a known transfer curve."""
    white = array.attrs.get(WHITE_LEVEL)
    if not white or TRANSFER_CURVE not in array.attrs:
        return None
    # The attr outlives a conversion to fewer bits.
    return float(min(white, np.iinfo(array.dtype).max) if array.dtype.kind == "u" else white)


def forget_transfer_curve(result: object) -> None:
    """Remove, in place, what says how values encode light, from a result that is on a scale of its own."""
    if isinstance(result, xr.DataArray):
        for key in (ICC_PROFILE, TRANSFER_CURVE, WHITE_LEVEL, COMPRESSION_ERROR):
            result.attrs.pop(key, None)


def gamma_curve(gamma: float) -> str:
    """Name the curve by which light is the value to the power of `gamma`."""
    rounded = round(gamma, 2)
    return LINEAR if rounded == 1 else f"gamma {rounded:g}"


def gamma_of(curve: object) -> float | None:
    """Return the exponent of a curve that is a power law."""
    if curve == LINEAR:
        return 1.0
    kind, _, exponent = str(curve).partition(" ")
    is_number = exponent.replace(".", "", 1).isdecimal()
    return float(exponent) if kind == "gamma" and is_number else None
