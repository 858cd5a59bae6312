"""Telling what a column of a sensor's log holds, from the name and the unit in its header."""

import re
import unicodedata
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from napari_blurkit._arrays.units import MICRON, SECOND, standard_unit
from napari_blurkit._core.errors import InputError

NAMING_ADVICE = 'Name the columns like "time (ms)", "x (µm)", "gyro x (deg/s)" and "acceleration x (m/s²)".'


class Quantity(Enum):
    """What a column can hold."""

    TIME = auto()
    """In seconds."""
    POSITION = auto()
    """In µm."""
    PIXEL_POSITION = auto()
    ANGLE = auto()
    """In radians."""
    ANGULAR_VELOCITY = auto()
    """In rad/s."""
    ACCELERATION = auto()
    """In m/s²."""


class Column(NamedTuple):
    """The meaning of a column."""

    quantity: Quantity
    axis: int
    """0, 1 or 2 for x, y or z. It is 0 for time."""
    scale: float
    """The factor from the column's unit to that of its quantity."""


_DEGREE = np.pi / 180
_STANDARD_GRAVITY = 9.80665
_ANGLE_UNITS = {"rad": 1.0, "radian": 1.0, "mrad": 1e-3, "deg": _DEGREE, "degree": _DEGREE, "°": _DEGREE}


def _unit_table() -> dict[str, tuple[Quantity, float]]:
    """Return the quantity and the scale of each unit, but for those of length and time."""
    units = {"dps": (Quantity.ANGULAR_VELOCITY, _DEGREE), "g": (Quantity.ACCELERATION, _STANDARD_GRAVITY)}
    for unit in ("m/s2", "m/s/s", "ms-2"):
        units[unit] = (Quantity.ACCELERATION, 1.0)
    for unit in ("px", "pixel", "pixels"):
        units[unit] = (Quantity.PIXEL_POSITION, 1.0)
    for singular, radians in _ANGLE_UNITS.items():
        for unit in (singular, f"{singular}s"):
            units[unit] = (Quantity.ANGLE, radians)
            for second in ("s", "sec", "second"):
                units[f"{unit}/{second}"] = (Quantity.ANGULAR_VELOCITY, radians)
    return units


def _axis_table() -> dict[str, int]:
    """Return the axis that each word names."""
    axes = {"pitch": 0, "yaw": 1, "roll": 2}
    for axis, letter in enumerate("xyz"):
        axes[f"{letter}pos"] = axis
        for prefix in ("", "g", "w", "ω", "a", "gyro", "acc", "accel", "pos", "stage"):
            axes[prefix + letter] = axis
    return axes


_UNITS = _unit_table()
_AXIS_WORDS = _axis_table()
_TIME_WORDS = {"t", "time", "times", "timestamp", "elapsed"}
_RATE_WORDS = re.compile("gyr|rate|veloc|speed|omega|^[gwω][xyz]$")
_IGNORED_WORDS = re.compile("mag|grav|bias|error|target|setpoint")

_WORD = re.compile(r"[^\W\d_]+")
_UNIT_IN_BRACKETS = re.compile(r"(.*?)[(\[](.*)[)\]]")  # "x (µm)"
_UNIT_AS_LAST_WORD = re.compile(r"(.*[a-z])[\s_,]+(\S{2,}|[smg°])")  # "pos_x_nm"
_UNIT_AFTER_SLASH = re.compile(r"([^/]*)/(.*)")  # "t/s"
_RATE_WITHOUT_SLASH = re.compile(r"(rad|deg|m)[_ ](?:per[_ ])?(s2?)$")  # "rad_s" or "deg per s"


def parse_header(header: str) -> Column | None:
    """Return the meaning of a column, or None if it is of no use. One that may be of use must have a clear unit."""
    words, unit = _split_header(header)
    if any(_IGNORED_WORDS.search(word) for word in words):
        return None
    base_unit, scale = standard_unit(unit) or (None, 0.0)
    axis = next((_AXIS_WORDS[word] for word in words if word in _AXIS_WORDS), None)

    if axis is None:
        if _TIME_WORDS.isdisjoint(words):
            return None
        if base_unit != SECOND:
            raise InputError(
                f'The unit of the log\'s {header!r} is ambiguous. Put it in the header, as "time (s)" or "time (ms)".'
            )
        return Column(Quantity.TIME, 0, scale)

    if base_unit == MICRON:
        return Column(Quantity.POSITION, axis, scale)
    if unit in _UNITS:
        quantity, scale = _UNITS[unit]
        # "gyro x (deg)" may be an angle or its rate.
        may_be_rate = quantity is Quantity.ANGLE and any(_RATE_WORDS.search(word) for word in words)
        if not may_be_rate:
            return Column(quantity, axis, scale)
    elif unit.endswith("/s"):  # Such as a stage's speed.
        return None
    raise InputError(f"The unit of the log's {header!r} is ambiguous. {NAMING_ADVICE}")


def _split_header(header: str) -> tuple[list[str], str]:
    """Separate the words of a header from its unit, which is in brackets or comes last. No unit gives ""."""
    text = unicodedata.normalize("NFKC", header).lower()
    text = text.replace("^", "").replace("\N{MINUS SIGN}", "-").strip()
    text = _RATE_WITHOUT_SLASH.sub(r"\1/\2", text)
    match = _UNIT_IN_BRACKETS.fullmatch(text) or _UNIT_AS_LAST_WORD.fullmatch(text) or _UNIT_AFTER_SLASH.fullmatch(text)
    if match:
        name = match[1]
        unit = re.sub(r"\s|^in ", "", match[2])
        if text.endswith((")", "]")) or standard_unit(unit) or unit in _UNITS:
            return _WORD.findall(name), unit
    return _WORD.findall(text), ""
