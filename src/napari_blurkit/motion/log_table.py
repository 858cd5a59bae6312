"""The table of a sensor's log, and the choice of the columns that give its clock and its motion."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import warn
from napari_blurkit._core.typing import Array
from napari_blurkit.io.sheet import Sheet
from napari_blurkit.motion.arguments import as_finite_array
from napari_blurkit.motion.log_columns import Meaning, Quantity, parse_header

_NAMING_ADVICE = (
    'Name the columns like "time (ms)", "x (µm)", "gyro x (deg/s)" and "acceleration x (m/s²)": in the header, '
    'or in columns=, as "its header: time (ms)".'
)
_CHOOSING_ADVICE = "List the columns to use, the clock too, in columns=."

_STAGE = (Quantity.PIXEL_POSITION, Quantity.POSITION)
_GYROSCOPE = (Quantity.ANGULAR_VELOCITY, Quantity.ANGLE)
"""Of each sensor's quantities, the first that a log has is used."""
_USABLE = (Quantity.TIME, *_STAGE, *_GYROSCOPE, Quantity.ACCELERATION)
_GYROFLOW_SCALES = {"t": ("tscale", "s"), "g": ("gscale", "rad/s"), "a": ("ascale", "g")}
"""By a column's first letter: the line above the table that has its factor, and the unit that this gives."""
_CLOCK_TOLERANCE = 1e-6
"""In seconds. Two columns that agree this well are one clock."""
_MOST_LISTED = 12


class Column(NamedTuple):
    """A column of a log, and what it holds."""

    number: int
    """From 0."""
    header: str
    meaning: Meaning

    def __str__(self) -> str:
        quantity, axis, scale = self.meaning
        if axis is None:
            return f"{self.header!r} as {quantity.value}"
        sign = "-" if scale < 0 else ""
        return f"{self.header!r} as {quantity.value} {sign}{'xyz'[axis]}"


@dataclass(frozen=True, eq=False)
class LogTable:
    """A log's headers, and a way to read a column as numbers. Columns that are not used may be text."""

    headers: list[str]
    read_numbers: Callable[[int], Array]

    @classmethod
    def open(cls, log: object) -> "LogTable":
        """Open a file or a DataFrame."""
        if isinstance(log, str | PathLike):
            sheet = Sheet.read(Path(log))
            return cls(_headers_of(sheet), sheet.numbers)
        if not isinstance(log, pd.DataFrame | dict):
            raise InputError(f"The log must be a CSV file or a DataFrame, with units in its header. {_NAMING_ADVICE}")
        table = pd.DataFrame(log)

        def read_numbers(number: int) -> Array:
            return as_finite_array(table.iloc[:, number], f"The log's {table.columns[number]!r}")

        return cls([str(header) for header in table.columns], read_numbers)

    def read(self, column: Column) -> Array:
        """Return a column in the standard unit of its quantity."""
        return column.meaning.scale * self.read_numbers(column.number)

    def choose_columns(self, names: Sequence[str] | None) -> list[Column]:
        """Return the clock, and then the columns of the motion. If there are `names`, no others are looked at."""
        if isinstance(names, str):
            names = names.split(",")
        if names:
            candidates = [self._named_column(name) for name in names]
        else:
            meanings = enumerate(map(parse_header, self.headers))
            candidates = [Column(n, self.headers[n], meaning) for n, meaning in meanings if meaning]
        clocks = _holding(candidates, Quantity.TIME, Quantity.UNCLEAR_TIME)
        motions = [column for column in candidates if column not in clocks]
        clock = self._choose_clock(clocks)
        used = self._choose_motion(motions)
        if unused := [column.header for column in motions if column not in used]:
            warn(f"These columns of the log look like motion, and were not used: {_listed(unused)}. {_CHOOSING_ADVICE}")
        return [clock, *used]

    def _named_column(self, name: str) -> Column:
        """Find the column of a "header", or of a "header: meaning". A minus before the meaning reverses it."""
        header, meaning_text = name, ""
        if name not in self.headers and ":" in name:
            header, _, meaning_text = name.rpartition(":")
        number = self._number_of(header.strip())
        meaning_text = meaning_text.strip() or self.headers[number]
        meaning = parse_header(meaning_text)
        if meaning is None or meaning.quantity not in _USABLE:
            raise InputError(f"{name!r} in columns= does not say what that column holds. {_NAMING_ADVICE}")
        if meaning_text.startswith("-"):
            meaning = meaning._replace(scale=-meaning.scale)
        return Column(number, self.headers[number], meaning)

    def _number_of(self, name: str) -> int:
        """Find a column by its header, by that without its unit, or by its position from 1."""
        bare_headers = [header.partition("(")[0].strip() for header in self.headers]
        for headers in (self.headers, bare_headers):
            numbers = [n for n, header in enumerate(headers) if header.strip().casefold() == name.casefold()]
            if len(numbers) > 1:
                raise InputError(f"The log has several columns called {name!r}. Give its number, from 1, in columns=.")
            if numbers:
                return numbers[0]
        if name.isdecimal() and 1 <= int(name) <= len(self.headers):
            return int(name) - 1
        raise InputError(f"The log has no column {name!r}, which columns= names. Its header is {self.headers}.")

    def _choose_clock(self, candidates: list[Column]) -> Column:
        """Return the one column of times that advances."""
        clocks = _holding(candidates, Quantity.TIME)
        if not clocks:
            _refuse_unclear(candidates)
            raise InputError(f"The log has no column of times: its header is {self.headers}. {_NAMING_ADVICE}")
        clock, *others = [column for column in clocks if np.ptp(self.read(column))] or clocks[:1]
        for other in others:
            if np.abs(self.read(other) - self.read(clock)).max() > _CLOCK_TOLERANCE:
                raise _two_candidates(clock, other)
        return clock

    def _choose_motion(self, candidates: list[Column]) -> list[Column]:
        """Return the columns of a stage, or those of a gyroscope and of any accelerometer."""
        in_plane = [column for column in candidates if column.meaning.axis != 2]  # A stage's z does not move the image.
        stage = _best_quantity(in_plane, _STAGE)
        gyroscope = _best_quantity(candidates, _GYROSCOPE)
        if stage and gyroscope:
            raise InputError(
                "The log must have either positions or a gyroscope's readings, and has both: "
                f"{stage[0].header!r} and {gyroscope[0].header!r}. {_CHOOSING_ADVICE}"
            )
        if stage:
            _check_axes(stage, _holding(in_plane, *_STAGE, Quantity.UNCLEAR_MOTION))
            return stage
        if gyroscope:
            _check_axes(gyroscope, _holding(candidates, Quantity.UNCLEAR_MOTION))
            accelerometer = _holding(candidates, Quantity.ACCELERATION)
            _check_axes(accelerometer, [])
            return gyroscope + accelerometer
        _refuse_unclear([column for column in candidates if column.meaning.axis is not None])
        raise InputError(
            f"The log must have either positions or a gyroscope's readings, and has {self.headers}. {_NAMING_ADVICE}"
        )


def _headers_of(sheet: Sheet) -> list[str]:
    """Return a name for each column. Those of a table that has no header are its numbers."""
    if not sheet.header:
        return [str(n + 1) for n in range(sheet.width)]
    settings = {row[0]: row[1] for row in sheet.preamble if len(row) == 2}
    return _gyroflow_headers(sheet.header, settings) if "gscale" in settings else sheet.header


def _gyroflow_headers(headers: list[str], settings: dict[str, str]) -> list[str]:
    """Add the units that a Gyroflow log gives above its table."""
    orientation = settings.get("orientation", "XYZ")
    if orientation != "XYZ":
        warn(f"The log's orientation, {orientation}, is not applied. Give each of its axes the camera's in columns=.")

    def with_unit(header: str) -> str:
        key, unit = _GYROFLOW_SCALES.get(header[:1], ("", ""))
        return f"{header} ({settings[key]} {unit})" if unit and key in settings else header

    return list(map(with_unit, headers))


def _holding(columns: list[Column], *quantities: Quantity) -> list[Column]:
    return [column for column in columns if column.meaning.quantity in quantities]


def _best_quantity(columns: list[Column], quantities: Sequence[Quantity]) -> list[Column]:
    """Return the columns of the first of the quantities that has any."""
    return next(filter(None, (_holding(columns, quantity) for quantity in quantities)), [])


def _check_axes(chosen: list[Column], rivals: list[Column]) -> None:
    """Refuse two columns for one axis, and an axis that would stand still though one of the `rivals` may hold it."""
    by_axis: dict[int | None, Column] = {}
    for column in chosen:
        first = by_axis.setdefault(column.meaning.axis, column)
        if first is not column:
            raise _two_candidates(first, column)
    dropped = [column for column in rivals if column.meaning.axis not in (None, *by_axis)]
    _refuse_unclear(dropped)
    if dropped:
        raise InputError(f"The log mixes pixels and lengths: {chosen[0].header!r} and {dropped[0].header!r}. Use one.")


def _refuse_unclear(columns: list[Column]) -> None:
    if unclear := _holding(columns, Quantity.UNCLEAR_TIME, Quantity.UNCLEAR_MOTION):
        headers = _listed([column.header for column in unclear])
        raise InputError(f"The unit of the log's {headers} is ambiguous. {_NAMING_ADVICE}")


def _two_candidates(first: Column, second: Column) -> InputError:
    return InputError(f"The log has two columns for one thing: {first} and {second}. {_CHOOSING_ADVICE}")


def _listed(headers: list[str]) -> str:
    text = ", ".join(map(repr, headers[:_MOST_LISTED]))
    unlisted = len(headers) - _MOST_LISTED
    return f"{text} and {unlisted} more" if unlisted > 0 else text
