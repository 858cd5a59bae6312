"""Reading an array's calibration from its coords."""

from typing import Any

import numpy as np
import xarray as xr

from napari_blurkit._arrays.units import standard_unit


def positions(array: xr.DataArray, axis: str) -> tuple[Any, str | None] | None:
    """Return an axis's numeric coordinates and their unit, in µm or seconds where it is a length or a time."""
    if axis not in array.dims or axis not in array.coords or array[axis].dtype.kind not in "uifm":
        return None
    values, unit = array[axis].values, array[axis].attrs.get("units")
    if values.dtype.kind == "m":
        values, unit = values / np.timedelta64(1, "s"), "s"
    unit, factor = standard_unit(unit) or (unit, 1)
    return values.astype(float) * factor, unit


def physical_step(array: xr.DataArray, axis: str, unit: str) -> float | None:
    """Return the mean, signed step along `axis`, if it is calibrated in `unit`."""
    found = positions(array, axis)
    if found is None or found[1] != unit or len(values := found[0]) < 2:
        return None
    step = float(values[-1] - values[0]) / (len(values) - 1)
    return step if step and np.isfinite(step) else None
