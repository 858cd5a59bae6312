"""What a photograph carries in its attrs. The values are text or numbers, so that they can be stored as JSON.

An image that is made from a photograph inherits them. A map, a kernel or a table takes only `origin_of` its attrs.
"""

ICC_PROFILE = "icc_profile"
"""The colour profile, in base 64."""

EXIF = "exif"
"""The camera's EXIF, as a TIFF header and its directories, in base 64."""

TRANSFER_CURVE = "transfer_curve"
"""How the values encode light, if the file says: one of the names below, or a power law such as "gamma 2.2"."""

WHITE_LEVEL = "white_level"
"""The value at which the transfer curve reaches white, such as 255. It still holds when a result is in floats."""

OF_PHOTOGRAPH = (ICC_PROFILE, EXIF, TRANSFER_CURVE, WHITE_LEVEL)

LINEAR = "linear"
SRGB = "sRGB"
BT709 = "BT.709"
"""Video's curve, which BT.601 and BT.2020 share."""
PQ = "PQ"
HLG = "HLG"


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
