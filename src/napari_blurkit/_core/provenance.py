"""The record that a result carries of how it was made. `docs/files.md` describes the format."""

import dataclasses
import inspect
import json
from collections.abc import Callable, Mapping
from functools import wraps
from importlib.metadata import version
from os import PathLike
from typing import Any, ParamSpec, TypeVar

import numpy as np
import xarray as xr

from napari_blurkit._core.blas import serial_blas
from napari_blurkit._core.options import Given, Option, check_options, options_of, signature_for_widgets

RECORD = "blurkit"
"""The key of the record, as JSON text, in a DataArray's attrs and in files."""

SOURCE = "source"
"""The key in attrs of the file or folder that an array was read from."""

FORMAT = 1

P = ParamSpec("P")
R = TypeVar("R")


def public_name(function: Callable[..., Any]) -> str:
    """Name a function as scripts reach it from the package, such as ``focus.fuse``."""
    return f"{function.__module__.split('.')[1]}.{function.__name__}"


def steps_of(attrs: Mapping[Any, Any]) -> list[dict[str, Any]]:
    """List the recorded calls, oldest first. A record that is absent, damaged or from a later format has none."""
    try:
        record = json.loads(attrs[RECORD])
        return [dict(step) for step in record["steps"]] if record["format"] <= FORMAT else []
    except (KeyError, TypeError, ValueError):
        return []


def origin_of(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return the attrs that say where an image came from, which every result of it inherits."""
    return {key: value for key, value in attrs.items() if key in (RECORD, SOURCE)}


def with_step(attrs: Mapping[Any, Any], **step: object) -> str:
    """Return the record in `attrs` with one more step."""
    step["version"] = version("napari-blurkit")
    record = {"format": FORMAT, "steps": [*steps_of(attrs), step]}
    return json.dumps(record, default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value))


def capability(function: Callable[P, R]) -> Callable[P, R]:
    """Check a public function's options, and record the call in the DataArray, or the dataclass of them, returned."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        given = inspect.signature(function).bind(*args, **kwargs).arguments
        check_options(function, given)
        with serial_blas():
            result = function(*args, **kwargs)
        options = {
            name: _recordable(option, given.get(name, option.default)) for name, option in options_of(function).items()
        }
        for output, part in _parts_of(result).items():
            if isinstance(part, xr.DataArray):
                step: dict[str, object] = {"function": public_name(function), "options": options, "output": output}
                if dropped := dropped_axes(next(iter(given.values()), None), part):
                    step["dropped"] = dropped
                part.attrs[RECORD] = with_step(part.attrs, **step, source=part.attrs.get(SOURCE))
        return result

    call.__signature__ = signature_for_widgets(function)  # type: ignore[attr-defined]
    return call


def dropped_axes(image: object, result: xr.DataArray) -> list[dict[str, object]]:
    """Describe the axes that lay among those that `result` still has, so that a viewer can put it back in place."""
    if not isinstance(image, xr.DataArray):
        return []
    dropped = []
    for n, axis in enumerate(image.dims):
        following = [other for other in image.dims[n:] if other in result.dims]
        if axis in result.dims or not following:
            continue
        is_calibrated = image[axis].dtype.kind in "uif"
        places = image[axis].values if is_calibrated else np.arange(image.sizes[axis])
        extent = {"size": len(places), "first": places[0], "last": places[-1], "units": image[axis].attrs.get("units")}
        dropped.append({"axis": axis, "before": following[0], **extent})
    return dropped


def _parts_of(result: object) -> dict[str | None, object]:
    """List a dataclass's fields by name. Any other result is one part, with no name."""
    if not dataclasses.is_dataclass(result):
        return {None: result}
    return {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}


def _recordable(option: Option, value: Any) -> object:
    """Stand in for an image or a table, which a record cannot hold, with its file or else its shape."""
    if (
        option.given in (None, Given.SHAPES, Given.POINTS, Given.VOXELS)
        or value is None
        or isinstance(value, str | PathLike)
    ):
        return value
    if source := getattr(value, "attrs", {}).get(SOURCE):
        return source
    try:
        return f"an array of shape {np.shape(value)}"
    except ValueError:
        return f"{len(value)} arrays of different shapes"
