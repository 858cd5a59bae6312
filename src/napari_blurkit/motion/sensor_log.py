"""Reading the log of a stage, a gyroscope or an accelerometer into standard units."""

from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array
from napari_blurkit.io.sheet import Sheet
from napari_blurkit.motion.arguments import as_finite_array
from napari_blurkit.motion.log_columns import NAMING_ADVICE, Quantity, parse_header

_MAX_GAP_SHARE = 0.5
_MAX_GAP_STEPS = 10
"""A gap is refused if it is longer than this share of the time that is needed, and than this many usual steps."""

_Columns = dict[tuple[Quantity, int], Array]
"""A log's values in standard units, by quantity and axis."""


@dataclass(frozen=True, eq=False)
class SensorLog:
    """A stage's positions, or a gyroscope's readings. Each kind is (time, 3), along x, y and z, or None."""

    times: Array
    """In seconds, and rising."""
    positions: Array | None = None
    """In µm, unless they are `in_pixels`."""
    in_pixels: bool = False
    angles: Array | None = None
    """In radians."""
    angular_velocities: Array | None = None
    """In rad/s."""
    accelerations: Array | None = None
    """In m/s². They are kept only beside a gyroscope's readings."""

    @classmethod
    def read(cls, log: object, flip: str) -> "SensorLog":
        """Read a file or a DataFrame. `flip` names the axes that run against the image's."""
        headers, read_column = _open_table(log)
        columns = _read_columns(headers, read_column)
        if (Quantity.TIME, 0) not in columns:
            raise InputError(f"The log has no column of times: its header is {headers}. {NAMING_ADVICE}")
        times, order = np.unique(columns[Quantity.TIME, 0], return_index=True)
        x_sign = -1 if flip in ("x", "both") else 1
        y_sign = -1 if flip in ("y", "both") else 1
        signs = (x_sign, y_sign, x_sign * y_sign)  # The axes stay right-handed.

        def vectors(quantity: Quantity, useful_axes: int = 3) -> Array | None:
            if not any((quantity, axis) in columns for axis in range(useful_axes)):
                return None
            values = np.zeros((len(times), 3))
            for axis, sign in enumerate(signs):
                if (quantity, axis) in columns:
                    values[:, axis] = sign * columns[quantity, axis][order]
            return values

        # A stage's z alone does not move the image.
        pixels = vectors(Quantity.PIXEL_POSITION, useful_axes=2)
        positions = vectors(Quantity.POSITION, useful_axes=2) if pixels is None else pixels
        angles = vectors(Quantity.ANGLE)
        angular_velocities = vectors(Quantity.ANGULAR_VELOCITY)
        is_stage = positions is not None
        is_gyroscope = angles is not None or angular_velocities is not None
        if is_stage == is_gyroscope:
            raise InputError(
                f"The log must have either positions or a gyroscope's readings, and has {headers}. {NAMING_ADVICE}"
            )
        if is_stage:
            return cls(times, positions, in_pixels=pixels is not None)
        accelerations = vectors(Quantity.ACCELERATION)
        return cls(times, angles=angles, angular_velocities=angular_velocities, accelerations=accelerations)

    def check_covers(self, start: float, stop: float, exposure: float) -> None:
        """Refuse a log that does not cover the time from `start` to `stop`, or that leaves no time for the exposure."""
        first, last = self.times[0], self.times[-1]
        step = np.median(np.diff(self.times)) if len(self.times) > 1 else 0
        is_covered = step > 0 and first - step <= start and stop <= last + step
        if not (is_covered and exposure > 0):
            raise InputError(
                f"The log does not cover the exposure: it runs from {first:.9g} to {last:.9g} s, "
                f"and the exposure from {start:.9g} to {stop:.9g} s. Both start= and exposure= are in seconds."
            )
        gaps = np.diff(self.times.clip(start, stop))
        if gaps.max() > max(_MAX_GAP_SHARE * (stop - start), _MAX_GAP_STEPS * step):
            raise InputError(
                f"The log does not cover the exposure: it has a gap after {self.times[gaps.argmax()]:.9g} s."
            )

    def interpolate(self, readings: Array, times: Array) -> Array:
        """Resample one kind of reading at other times, linearly."""
        return np.column_stack([np.interp(times, self.times, component) for component in readings.T])


def _open_table(log: object) -> tuple[list[str], Callable[[int], Array]]:
    """Return a log's headers, and a function that reads a column as numbers. Columns that are not used may be text."""
    if isinstance(log, str | PathLike):
        sheet = Sheet.read(Path(log))
        return sheet.header, sheet.numbers
    if not isinstance(log, pd.DataFrame | dict):
        raise InputError(f"The log must be a CSV file or a DataFrame, with units in its header. {NAMING_ADVICE}")
    table = pd.DataFrame(log)

    def read_column(index: int) -> Array:
        return as_finite_array(table.iloc[:, index], f"The log's {table.columns[index]!r}")

    return [str(header) for header in table.columns], read_column


def _read_columns(headers: list[str], read_column: Callable[[int], Array]) -> _Columns:
    """Read the columns that are of use. Of several columns of times, the first counts."""
    columns: _Columns = {}
    header_of: dict[tuple[Quantity, int], str] = {}
    for index, header in enumerate(headers):
        column = parse_header(header)
        if column is None:
            continue
        key = (column.quantity, column.axis)
        if key in columns and column.quantity is not Quantity.TIME:
            raise InputError(f"The log has two columns for one thing: {header_of[key]!r} and {header!r}. Remove one.")
        columns.setdefault(key, column.scale * read_column(index))
        header_of[key] = header
    return columns
