"""Calibrating T from the time stamps of a microscope's or a camera's frames."""

import math

import numpy as np
from numpy.typing import ArrayLike

from napari_blurkit._arrays.units import SECOND, standard_unit
from napari_blurkit._core.typing import Array
from napari_blurkit.io.series import Series

_JITTER = 0.45
"""As a share of the interval: how widely the stamps may scatter about a steady beat. A dropped frame exceeds it."""


def apply_frame_times(series: Series, stamps: ArrayLike, unit: str) -> None:
    """Keep the planned interval if the stamps bear it out, or else their mean one, or else the stamps themselves."""
    count = series.sizes.get("T", 1)
    times = np.asarray(stamps, float)[:count] * _seconds_in(unit)
    if not 1 < count == len(times) or not np.isfinite(times).all() or times[-1] <= times[0]:
        return
    times = times - times[0]
    planned, planned_unit = series.steps.get("T", (math.nan, SECOND))
    if _keeps_beat(times, planned * _seconds_in(planned_unit)):
        return
    mean_interval = float(times[-1]) / (count - 1)
    series.steps["T"] = (mean_interval, SECOND)
    if not _keeps_beat(times, mean_interval) and (np.diff(times) > 0).all():
        series.positions["T"] = (times, SECOND)


def _seconds_in(unit: str) -> float:
    standard, factor = standard_unit(unit) or (None, math.nan)
    return factor if standard == SECOND else math.nan


def _keeps_beat(times: Array, interval: float) -> bool:
    if not 0 < interval < math.inf:
        return False
    lags = times - interval * np.arange(len(times))
    return bool(np.ptp(lags) <= _JITTER * interval)
