"""Reading the log of a stage, a gyroscope or an accelerometer into standard units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import warn
from napari_blurkit._core.typing import Array
from napari_blurkit.motion.log_columns import Quantity
from napari_blurkit.motion.log_table import Column, LogTable

_MAX_GAP_SHARE = 0.5
_MAX_GAP_STEPS = 10
"""A gap is refused if it is longer than this share of the time that is needed, and than this many usual steps."""
_MAX_REPEATED_SHARE = 0.1
"""Of the rows. If more repeat an earlier time, the clock is too coarse or has started again."""


@dataclass(frozen=True, eq=False)
class SensorLog:
    """A stage's positions, or a gyroscope's readings. Each kind is (time, 3), along x, y and z, or None."""

    times: Array
    """In seconds, and rising."""
    columns: list[Column]
    """Those that were used."""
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
    def read(cls, log: object, flip: str, names: Sequence[str] | None = None) -> "SensorLog":
        """Read a file or a DataFrame. `flip` names the axes that run against the image's, and `names` the columns."""
        table = LogTable.open(log)
        clock, *motions = table.choose_columns(names)
        times, order = _distinct_times(table.read(clock), clock.header)
        x_sign = -1 if flip in ("x", "both") else 1
        y_sign = -1 if flip in ("y", "both") else 1
        signs = (x_sign, y_sign, x_sign * y_sign)  # The axes stay right-handed.

        vectors: dict[Quantity, Array] = {}
        for column in motions:
            quantity, axis, _ = column.meaning
            assert axis is not None
            values = vectors.setdefault(quantity, np.zeros((len(times), 3)))
            values[:, axis] = signs[axis] * table.read(column)[order]
        return cls(
            times,
            columns=[clock, *motions],
            positions=vectors.get(Quantity.PIXEL_POSITION, vectors.get(Quantity.POSITION)),
            in_pixels=Quantity.PIXEL_POSITION in vectors,
            angles=vectors.get(Quantity.ANGLE),
            angular_velocities=vectors.get(Quantity.ANGULAR_VELOCITY),
            accelerations=vectors.get(Quantity.ACCELERATION),
        )

    def check_covers(self, start: float, stop: float, exposure: float) -> None:
        """Refuse a log that does not cover the time from `start` to `stop`, or that leaves no time for the exposure."""
        first, last = self.times[0], self.times[-1]
        step = np.median(np.diff(self.times)) if len(self.times) > 1 else 0
        is_covered = step > 0 and first - step <= start and stop <= last + step
        if not (is_covered and exposure > 0):
            raise InputError(
                f"The log does not cover the exposure: it runs from {first:.13g} to {last:.13g} s, "
                f"and the exposure from {start:.13g} to {stop:.13g} s. Both start= and exposure= are in seconds."
            )
        gaps = np.diff(self.times.clip(start, stop))
        if gaps.max() > max(_MAX_GAP_SHARE * (stop - start), _MAX_GAP_STEPS * step):
            raise InputError(
                f"The log does not cover the exposure: it has a gap after {self.times[gaps.argmax()]:.13g} s."
            )

    def interpolate(self, readings: Array, times: Array) -> Array:
        """Resample one kind of reading at other times, linearly."""
        return np.column_stack([np.interp(times, self.times, component) for component in readings.T])


def _distinct_times(readings: Array, header: str) -> tuple[Array, Array]:
    """Return a clock's times in order, and the first row that has each."""
    times, rows = np.unique(readings, return_index=True)
    repeated = len(readings) - len(times)
    if repeated > _MAX_REPEATED_SHARE * len(readings):
        warn(f"{repeated} of the log's {len(readings)} rows repeat a time in {header!r}, and were left out.")
    return times, rows
