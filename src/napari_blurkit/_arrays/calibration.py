"""Reading an array's calibration from its coords."""

import numpy as np
import xarray as xr

from napari_blurkit._arrays.units import standard_unit
from napari_blurkit._core.typing import Array


def positions(array: xr.DataArray, axis: str) -> tuple[Array, str | None] | None:
    """Return an axis's numeric coordinates and their unit, in µm or seconds where it is a length or a time."""
    if axis not in array.dims or axis not in array.coords or array[axis].dtype.kind not in "uifm":
        return None
    values = array[axis].values
    unit = array[axis].attrs.get("units")
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "s")
        unit = "s"
    unit, factor = standard_unit(unit) or (unit, 1)
    return values.astype(float) * factor, unit


def physical_step(array: xr.DataArray, axis: str, unit: str) -> float | None:
    """Return the mean, signed step along `axis`, if it is calibrated in `unit`."""
    calibration = positions(array, axis)
    if calibration is None:
        return None
    values, own_unit = calibration
    if own_unit != unit or len(values) < 2:
        return None
    step = float(values[-1] - values[0]) / (len(values) - 1)
    return step if step and np.isfinite(step) else None
