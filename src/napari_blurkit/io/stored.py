"""The note that every written file carries: the recorded calls, and the calibration that its format cannot hold.

`docs/files.md` describes it. Files of every released format version must keep opening.
"""

import json
import re
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from napari_blurkit._arrays.calibration import physical_step, positions
from napari_blurkit._arrays.optics import APERTURE, INDEX, WAVELENGTH, optics_of, with_optics
from napari_blurkit._core.provenance import FORMAT, RECORD, steps_of
from napari_blurkit._image.kernels import TILES


def channel_colors(array: xr.DataArray) -> list[str]:
    """Return each channel's colour as ``rrggbb``, or "" where it has none."""
    colors = array["color"].values.reshape(-1) if "color" in array.coords else ()
    return [str(color)[1:] if re.fullmatch("#[0-9a-fA-F]{6}", str(color)) else "" for color in colors]


def describe(array: xr.DataArray) -> str:
    """Write the note, as ASCII JSON, for an array whose axes are in the file's order."""
    axes = [
        {"name": axis, "size": size, **_describe_axis(array, str(axis))}
        for axis, size in array.sizes.items()
        if size > 1 or axis in ("Y", "X")
    ]
    note = {"format": FORMAT, "steps": steps_of(array.attrs), "axes": axes, "units": array.attrs.get("units")}
    return json.dumps(note | {"optics": optics_of(array), TILES: array.attrs.get(TILES)}, default=str)


def restore(array: xr.DataArray, text: str | None) -> xr.DataArray:
    """Apply a file's note. One that is damaged, or from a later format, leaves the image as the file has it."""
    with suppress(AttributeError, KeyError, TypeError, ValueError):
        note = json.loads(text or "")
        if note["format"] > FORMAT:
            return array
        if note["steps"]:
            array.attrs[RECORD] = json.dumps({"format": note["format"], "steps": note["steps"]})
        if note["units"]:
            array.attrs["units"] = note["units"]
        if note.get(TILES):
            array.attrs[TILES] = note[TILES]
        optics = note.get("optics") or {}
        array = with_optics(array, optics.get(APERTURE), optics.get(INDEX), optics.get(WAVELENGTH, ()))
        # Another program may have cropped the image and kept the note.
        if array.shape == tuple(axis["size"] for axis in note["axes"]):
            renamed = array.rename({old: axis["name"] for old, axis in zip(array.dims, note["axes"], strict=True)})
            for axis in note["axes"]:
                renamed = _restore_axis(renamed, axis)
            return renamed
    return array


def _describe_axis(array: xr.DataArray, axis: str) -> dict[str, Any]:
    if found := positions(array, axis):
        values, unit = found
        step = values[1] - values[0] if len(values) > 1 else 1.0
        if np.allclose(values, values[0] + step * np.arange(len(values)), rtol=0, atol=1e-6 * abs(step)):
            return {"start": values[0], "step": step, "units": unit}
        return {"values": values.tolist(), "units": unit}
    return {"values": [str(value) for value in array[axis].values]} if axis in array.coords else {}


def _restore_axis(array: xr.DataArray, axis: dict[str, Any]) -> xr.DataArray:
    name, unit = axis["name"], axis.get("units")
    if "step" in axis:
        values = axis["start"] + axis["step"] * np.arange(axis["size"])
    elif (values := axis.get("values")) is None:
        return array.drop_vars(name, errors="ignore")
    noted = array.assign_coords({name: (name, values, {"units": unit} if unit else {})})
    # The format's own step wins if another program has corrected it.
    own, ours = (physical_step(version, name, unit or "") for version in (array, noted))
    return array if own and ours and not np.isclose(abs(own), abs(ours), rtol=1e-4) else noted
