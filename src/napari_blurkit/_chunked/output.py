"""Handing results back as the kind of array that came in. Only here does a call on a NumPy array compute."""

from typing import Any

import xarray as xr

from napari_blurkit._arrays.inputs import InputArray
from napari_blurkit._chunked.scheduler import compute


def wrap_outputs(source: InputArray, *results: xr.DataArray) -> list[Any]:
    """Turn lazy, lettered results into the kind of array that came in. They are computed together, if at all."""
    arrays = [result.data for result in results]
    if source.in_memory:
        arrays = compute(*arrays, local=True)
    return [source.as_input_kind(result, data) for result, data in zip(results, arrays, strict=True)]


def wrap_output(source: InputArray, result: xr.DataArray) -> Any:
    """Do the same for one result."""
    return wrap_outputs(source, result)[0]
