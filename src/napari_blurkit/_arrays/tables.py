"""Tables with a row for each plane."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from napari_blurkit._arrays.calibration import positions
from napari_blurkit._core.provenance import SOURCE
from napari_blurkit._core.typing import Array

LEAST_FRAMES = 5
"""Among fewer, none can be said to stand out."""


def table_of(array: xr.DataArray, axes: str, columns: Mapping[str, Array]) -> pd.DataFrame:
    """List values that have the given `axes` of a lettered array, after each row's index and position on them."""
    indices = np.indices([array.sizes[axis] for axis in axes])
    places: dict[str, Array] = {}
    for axis, index in zip(axes, indices, strict=True):
        places |= place_columns(array, axis, index.ravel())
    table = pd.DataFrame(places | {name: np.ravel(values) for name, values in columns.items()})
    table.attrs[SOURCE] = array.attrs.get(SOURCE)
    return table


def place_columns(array: xr.DataArray, axis: str, index: Array) -> dict[str, Array]:
    """Make the column of indices on an axis, under its letter, and one of their positions or names if it has any."""
    if (found := positions(array, axis)) is not None:
        values, unit = found
        return {axis: index, f"{axis} ({unit or 'position'})": np.interp(index, range(len(values)), values)}
    if axis in array.coords and index.dtype.kind == "i":
        return {axis: index, f"{axis} (name)": array[axis].values[index].astype(str)}
    return {axis: index}


def axes_in(table: pd.DataFrame) -> list[str]:
    """List the axes that a table's rows have an index on."""
    return [name for name in table.columns if len(name) == 1 and name.isupper()]
