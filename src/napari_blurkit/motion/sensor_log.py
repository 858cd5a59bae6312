"""Telling what the columns of a log are, from their names and units."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from napari_blurkit._arrays.units import MICRON, SECOND, standard_unit
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array
from napari_blurkit.io.sheet import Sheet
from napari_blurkit.motion.arguments import numbers_in

_DEGREE = np.pi / 180
_ANGLES = {"rad": 1.0, "radian": 1.0, "mrad": 1e-3, "deg": _DEGREE, "degree": _DEGREE, "°": _DEGREE}
_UNITS = {
    **{name + s: ("angles", size) for name, size in _ANGLES.items() for s in ("", "s")},
    **{
        name + s + per: ("rates", size)
        for name, size in _ANGLES.items()
        for s in ("", "s")
        for per in ("/s", "/sec", "/second")
    },
    **dict.fromkeys(("m/s2", "m/s/s", "ms-2"), ("accelerations", 1.0)),
    **dict.fromkeys(("px", "pixel", "pixels"), ("pixels", 1.0)),
    "dps": ("rates", _DEGREE),
    "g": ("accelerations", 9.80665),
}
_AXES = (
    {"pitch": 0, "yaw": 1, "roll": 2}
    | {
        f"{word}{axis}": n
        for n, axis in enumerate("xyz")
        for word in ("", "g", "w", "ω", "a", "gyro", "acc", "accel", "pos", "stage")
    }
    | {f"{axis}pos": n for n, axis in enumerate("xyz")}
)
_TIMES = {"t", "time", "times", "timestamp", "elapsed"}
_OF_RATES = re.compile("gyr|rate|veloc|speed|omega|^[gwω][xyz]$")
_IGNORED = re.compile("mag|grav|bias|error|target|setpoint")
_ADVICE = 'Name the columns like "time (ms)", "x (µm)", "gyro x (deg/s)" and "acceleration x (m/s²)".'
_LONGEST_GAP = 0.5
"""As a share of the stretch that is needed, if it is also far longer than the log's usual step."""


@dataclass(frozen=True, eq=False)
class Readings:
    """A log in seconds, µm or pixels, radians and metres. Each kind of reading is (time, 3), along x, y and z."""

    times: Array
    stage: Array | None
    in_pixels: bool
    angles: Array | None
    rates: Array | None
    accelerations: Array | None

    @classmethod
    def of(cls, log: Any, flip: str) -> "Readings":
        """Read a file or a DataFrame."""
        header, column = _opened(log)
        found: dict[tuple[str, int], tuple[str, Array]] = {}
        for n, name in enumerate(header):
            if meaning := _meaning(name):
                if (key := meaning[:2]) in found and key[0] != "time":
                    raise InputError(
                        f"The log has two columns for one thing: {found[key][0]!r} and {name!r}. Remove one."
                    )
                found.setdefault(key, (name, meaning[2] * column(n)))
        if ("time", 0) not in found:
            raise InputError(f"The log has no column of times: its header is {header}. {_ADVICE}")
        times, order = np.unique(found["time", 0][1], return_index=True)
        signs = np.array([-1 if flip in (axis, "both") else 1 for axis in "xy"])

        def kind(name: str) -> Array | None:
            lines = [found.get((name, axis), ("", 0 * found["time", 0][1])) for axis in range(3)]
            is_there = any(title for title, _ in lines[: 2 if name in ("stage", "pixels") else 3])
            return np.column_stack([line[order] for _, line in lines]) * (*signs, signs.prod()) if is_there else None

        pixels, stage, angles, rates = map(kind, ("pixels", "stage", "angles", "rates"))
        if (pixels is None and stage is None) == (angles is None and rates is None):
            raise InputError(
                f"The log must have either positions or a gyroscope's readings, and has {header}. {_ADVICE}"
            )
        is_stage = angles is None and rates is None
        return cls(
            times,
            stage if pixels is None else pixels,
            pixels is not None,
            angles,
            rates,
            None if is_stage else kind("accelerations"),
        )

    def require(self, start: float, stop: float, is_open: bool) -> None:
        """Refuse a log that does not cover a stretch of time."""
        usual = np.median(np.diff(self.times)) if len(self.times) > 1 else 0
        if not (is_open and usual and self.times[0] - usual <= start and stop <= self.times[-1] + usual):
            raise InputError(
                f"The log does not cover the exposure: it runs from {self.times[0]:.9g} to {self.times[-1]:.9g} s, "
                f"and the exposure from {start:.9g} to {stop:.9g} s. Both start and exposure are in seconds."
            )
        gaps = np.diff(self.times.clip(start, stop))
        if gaps.max() > max(_LONGEST_GAP * (stop - start), 10 * usual):
            raise InputError(
                f"The log does not cover the exposure: it has a gap after {self.times[gaps.argmax()]:.9g} s."
            )

    def at(self, readings: Any, times: Array) -> Array:
        """Interpolate one kind of reading."""
        return np.column_stack([np.interp(times, self.times, line) for line in readings.T])


def _opened(log: Any) -> tuple[list[str], Callable[[int], Array]]:
    if isinstance(log, str | PathLike):
        return (sheet := Sheet.read(Path(log))).header, sheet.numbers
    if not isinstance(log, pd.DataFrame | dict):
        raise InputError(f"The log must be a CSV file or a DataFrame, with units in its header. {_ADVICE}")
    table = pd.DataFrame(log)
    return [*map(str, table.columns)], lambda n: numbers_in(table.iloc[:, n], f"The log's {table.columns[n]!r}")


def _meaning(name: str) -> tuple[str, int, float] | None:
    """Return a column's kind, its axis and its unit's size, if it is of any use."""
    words, unit = _split(name)
    axis = next((_AXES[word] for word in words if word in _AXES), None)
    if (axis is None and not _TIMES & set(words)) or any(map(_IGNORED.search, words)):
        return None
    standard, size = standard_unit(unit) or (None, 0.0)
    if axis is None:
        if standard != SECOND:
            raise InputError(
                f'The unit of the log\'s {name!r} is ambiguous. Put it in the header, as "time (s)" or "time (ms)".'
            )
        return "time", 0, size
    kind, size = ("stage", size) if standard == MICRON else _UNITS.get(unit, ("", 0.0))
    if not kind and unit.endswith("/s"):
        return None
    if not kind or (kind == "angles" and any(map(_OF_RATES.search, words))):
        raise InputError(f"The unit of the log's {name!r} is ambiguous. {_ADVICE}")
    return kind, axis, size


def _split(name: str) -> tuple[list[str], str]:
    """Separate the words of a header from its unit, which is in brackets or comes last."""
    text = unicodedata.normalize("NFKC", name).lower().replace("^", "").replace("\u2212", "-").strip()
    text = re.sub(r"(rad|deg|m)[_ ](?:per[_ ])?(s2?)$", r"\1/\2", text)
    if (
        found := re.fullmatch(r"(.*?)[(\[](.*)[)\]]", text)
        or re.fullmatch(r"(.*[a-z])[\s_,]+(\S{2,}|[smg°])", text)
        or re.fullmatch(r"([^/]*)/(.*)", text)
    ):
        words, unit = found[1], re.sub(r"\s|^in ", "", found[2])
        if text[-1] in ")]" or standard_unit(unit) or unit in _UNITS:
            return re.findall(r"[^\W\d_]+", words), unit
    return re.findall(r"[^\W\d_]+", text), ""
