"""Telling what a column of a sensor's log holds, from the name and the unit in its header."""

import re
import unicodedata
from enum import Enum
from typing import NamedTuple

import numpy as np

from napari_blurkit._arrays.units import MICRON, standard_unit


class Quantity(Enum):
    """What a column can hold. Each value is what the user is told."""

    TIME = "time"
    """In seconds."""
    POSITION = "position"
    """In µm."""
    PIXEL_POSITION = "pixel position"
    ANGLE = "angle"
    """In radians."""
    ANGULAR_VELOCITY = "gyro"
    """In rad/s."""
    ACCELERATION = "acceleration"
    """In m/s²."""
    UNCLEAR_TIME = "time in no known unit"
    UNCLEAR_MOTION = "motion in no known unit, or along no known axis"
    OTHER_MOTION = "motion that is not followed"
    """Such as a stage's speed or its target."""


class Meaning(NamedTuple):
    """What a header says of its column."""

    quantity: Quantity
    axis: int | None = None
    """0, 1 or 2 for x, y or z."""
    scale: float = 1.0
    """The factor from the column's unit to that of its quantity."""


class _Unit(NamedTuple):
    quantity: Quantity
    scale: float


_DEGREE = np.pi / 180
_STANDARD_GRAVITY = 9.80665
_ANGLE_UNITS = {
    "rad": 1.0,
    "radian": 1.0,
    "mrad": 1e-3,
    "urad": 1e-6,
    "μrad": 1e-6,
    "deg": _DEGREE,
    "degree": _DEGREE,
    "°": _DEGREE,
    "arcmin": _DEGREE / 60,
    "arcsec": _DEGREE / 3600,
}


def _unit_table() -> dict[str, _Unit]:
    """Return the units that `standard_unit` does not know."""
    scales = {
        Quantity.TIME: {"secs": 1.0, "millis": 1e-3, "usec": 1e-6, "μsec": 1e-6, "micros": 1e-6, "nanos": 1e-9},
        Quantity.PIXEL_POSITION: {"px": 1.0, "pix": 1.0, "pixel": 1.0, "pixels": 1.0},
        Quantity.ANGULAR_VELOCITY: {"dps": _DEGREE, "mdps": _DEGREE / 1000, "rpm": 6 * _DEGREE},
        Quantity.ACCELERATION: {"m/s2": 1.0, "mm/s2": 1e-3, "g": _STANDARD_GRAVITY, "mg": _STANDARD_GRAVITY / 1000},
    }
    units = {name: _Unit(quantity, scale) for quantity, table in scales.items() for name, scale in table.items()}
    for singular, radians in _ANGLE_UNITS.items():
        for name in (singular, f"{singular}s"):
            units[name] = _Unit(Quantity.ANGLE, radians)
            units[f"{name}/s"] = _Unit(Quantity.ANGULAR_VELOCITY, radians)
    return units


_UNITS = _unit_table()
_PER_SECOND = (
    (re.compile(r"[\s_.·⋅*]*s(?:ec)?-([12])$"), r"/s\1"),  # "rad s-1"
    (re.compile(r"(?:[\s_]per[\s_]|\s*/\s*)s(?:ec(?:ond)?)?(?=[12]?$|/s$)"), "/s"),  # "deg per sec"
    (re.compile(r"(rad|deg|(?<![^\W_])m)[\s_]s(?:ec)?(?=2?$)"), r"\1/s"),  # "rad_s"
    (re.compile(r"/s1$"), "/s"),
    (re.compile(r"/s/s$"), "/s2"),
)
"""Substitutions that turn each way to write "per second" into "/s", and its square into "/s2"."""
_SYMBOLS = str.maketrans({"^": None, "{": None, "}": None, "\N{MINUS SIGN}": "-"})
_FACTOR_AND_UNIT = re.compile(r"(?:in )?(\d*\.?\d+(?:e[-+]?\d+)?)?(.*)")  # "0.1 µm"

_WORD = re.compile(r"[^\W\d_]+")
_CAMEL_CASE_BOUNDARY = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")
_AXIS_INDEX = re.compile(r"\[([012])\]")  # "gyroADC[0]"
_UNIT_IN_BRACKETS = re.compile(r"(.*)[(\[](.*)[)\]]")  # "x (µm)"
_UNIT_AT_END = re.compile(r"(?:^|[\s_,./-])(?=(\S{2,}|[smg°])$)")  # "pos_x_nm" or "t/s"

_SENSOR = "gyr|gyro|gyroscope|acc|accel|acceleration|pos|position|stage|rot|rotation|rate|angle|omega|shift|drift"
_AXIS_WORD = re.compile(f"(?:{_SENSOR}|[gwωa]|gf)?([xyz])|([xyz])(?:{_SENSOR})")
_EULER_AXES = {"pitch": 0, "yaw": 1, "roll": 2}
_MOTION_WORD = re.compile(f"{_SENSOR}|accelerometer|velocity|quaternion|q[xyz]")
_RATE_WORD = re.compile("gyr|rate|veloc|speed|omega|^[gwω][xyz]$")
_TIME_WORD = re.compile("t|ts|(?:up|sample|elapsed|system)?times?|(?:time)?stamp|elapsed|clock|zeit|temps|tiempo")
_DURATION_WORD = re.compile(
    "exp|expo|exposure|shutter|integration|dwell|settle|settling|readout|delta|δt?|step|interval|duration|delay|period"
)
_NOT_MOTION_WORD = re.compile("mag[xyz]?|magn.*|compass|size|width|height|wavelength|temp|temperature")
_NOT_MEASURED_WORD = re.compile("grav.*|.*bias.*|err|error|target.*|setpoint.*|commanded|accuracy|std|covariance")


def parse_header(header: str) -> Meaning | None:
    """Return the meaning of a column, or None if it looks like neither a clock nor a motion."""
    words, unit = _split_header(header)
    axis = _find_axis(words)
    has_unit_of_time = unit is not None and unit.quantity is Quantity.TIME
    if has_unit_of_time or (axis is None and _any_matches(_TIME_WORD, words)):
        return _parse_time(words, unit)
    if _any_matches(_NOT_MOTION_WORD, words):
        return None
    if axis is None and unit is None and not _any_matches(_MOTION_WORD, words):
        return None
    return _parse_motion(words, axis, unit)


def _parse_time(words: list[str], unit: _Unit | None) -> Meaning | None:
    """Tell a clock from a length of time, such as an exposure's. A unit alone, such as "seconds", names a clock."""
    if _any_matches(_DURATION_WORD, words) or (words and not _any_matches(_TIME_WORD, words)):
        return None
    if unit is None or unit.quantity is not Quantity.TIME:
        return Meaning(Quantity.UNCLEAR_TIME)
    return Meaning(Quantity.TIME, scale=unit.scale)


def _parse_motion(words: list[str], axis: int | None, unit: _Unit | None) -> Meaning:
    if _any_matches(_NOT_MEASURED_WORD, words):
        return Meaning(Quantity.OTHER_MOTION, axis)
    if axis is None or unit is None:
        return Meaning(Quantity.UNCLEAR_MOTION, axis)
    # "gyro x (deg)" may be an angle or its rate.
    if unit.quantity is Quantity.ANGLE and any(map(_RATE_WORD.search, words)):
        return Meaning(Quantity.UNCLEAR_MOTION, axis)
    return Meaning(unit.quantity, axis, unit.scale)


def _any_matches(pattern: re.Pattern[str], words: list[str]) -> bool:
    return any(map(pattern.fullmatch, words))


def _find_axis(words: list[str]) -> int | None:
    """Return the axis that a letter names, or else one of Euler's angles."""
    for match in filter(None, map(_AXIS_WORD.fullmatch, words)):
        return "xyz".index(match[1] or match[2])
    return next((_EULER_AXES[word] for word in words if word in _EULER_AXES), None)


def _split_header(header: str) -> tuple[list[str], _Unit | None]:
    """Separate the words of a header from its unit, which is in brackets or comes last."""
    text = header.replace("\N{MASCULINE ORDINAL INDICATOR}", "°")
    text = unicodedata.normalize("NFKC", text).translate(_SYMBOLS).strip()
    text = _AXIS_INDEX.sub(lambda match: " " + "xyz"[int(match[1])], text)
    if match := _UNIT_IN_BRACKETS.fullmatch(text):
        return _words(match[1]), _parse_unit(match[2])

    text = _standardize_rate(_CAMEL_CASE_BOUNDARY.sub(" ", text).lower())
    for match in _UNIT_AT_END.finditer(text):
        if unit := _parse_unit(match[1]):
            return _words(text[: match.start()]), unit
    words = _words(text)
    if words and words[0].endswith("seconds"):  # "seconds_elapsed"
        return words[1:], _parse_unit(words[0])
    return words, None


def _words(name: str) -> list[str]:
    return _WORD.findall(_CAMEL_CASE_BOUNDARY.sub(" ", name).lower())


def _standardize_rate(text: str) -> str:
    for pattern, replacement in _PER_SECOND:
        text = pattern.sub(replacement, text)
    return text


def _parse_unit(text: str) -> _Unit | None:
    """Read a unit, which may have a factor before it."""
    match = _FACTOR_AND_UNIT.match(text.strip().lower())
    assert match is not None
    factor = float(match[1] or 1)
    name = _standardize_rate(match[2]).replace(" ", "")
    if name in _UNITS:
        quantity, scale = _UNITS[name]
        return _Unit(quantity, factor * scale)
    if standard := standard_unit(name):
        base_unit, scale = standard
        return _Unit(Quantity.POSITION if base_unit == MICRON else Quantity.TIME, factor * scale)
    length = name.removesuffix("/s")
    if length != name and _parse_unit(length):  # A speed.
        return _Unit(Quantity.OTHER_MOTION, 1.0)
    return None
