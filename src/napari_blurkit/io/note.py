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
from napari_blurkit._arrays.optics import optics_of, with_optics
from napari_blurkit._arrays.photo import ICC_PROFILE, TRANSFER_CURVE, WHITE_LEVEL
from napari_blurkit._core.provenance import FORMAT, RECORD, steps_of
from napari_blurkit._image.kernels import TILES

_EVEN_SPACING_TOLERANCE = 1e-6
"""As a share of the step. Positions that lie this close to a ramp are stored as its start and step."""
_SAME_STEP_TOLERANCE = 1e-4
"""A relative difference between the format's step and the note's that is only rounding."""


def channel_colors(array: xr.DataArray) -> list[str]:
    """Return each channel's colour as ``rrggbb``, or "" where it has none."""
    if "color" not in array.coords:
        return []
    colors = [str(color) for color in array["color"].values.reshape(-1)]
    return [color[1:] if re.fullmatch("#[0-9a-fA-F]{6}", color) else "" for color in colors]


def encode_note(array: xr.DataArray) -> str:
    """Write the note, as ASCII JSON, for an array whose axes are in the file's order."""
    axes = []
    for axis, size in array.sizes.items():
        if size > 1 or axis in ("Y", "X"):
            axes.append({"name": axis, "size": size, **_encode_coords(array, str(axis))})
    note = {
        "format": FORMAT,
        "steps": steps_of(array.attrs),
        "axes": axes,
        "units": array.attrs.get("units"),
        "optics": optics_of(array),
        TILES: array.attrs.get(TILES),
        TRANSFER_CURVE: array.attrs.get(TRANSFER_CURVE),
        WHITE_LEVEL: array.attrs.get(WHITE_LEVEL),
    }
    return json.dumps(note, default=str)


def _encode_coords(array: xr.DataArray, axis: str) -> dict[str, Any]:
    """Describe an axis by its start and step if it is evenly spaced, and else by all of its positions or names."""
    if axis not in array.coords:
        return {}
    calibration = positions(array, axis)
    if calibration is None:
        return {"values": [str(name) for name in array[axis].values]}
    values, unit = calibration
    start = values[0]
    step = values[1] - start if len(values) > 1 else 1.0
    ramp = start + step * np.arange(len(values))
    if np.allclose(values, ramp, rtol=0, atol=_EVEN_SPACING_TOLERANCE * abs(step)):
        return {"start": start, "step": step, "units": unit}
    return {"values": values.tolist(), "units": unit}


def apply_note(array: xr.DataArray, text: str | None) -> xr.DataArray:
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
        _apply_transfer_curve(array.attrs, note)
        array = with_optics(array, note.get("optics") or {})
        array = _apply_axes(array, note["axes"])
    return array


def noted_shape(text: str | None) -> tuple[int, ...]:
    """Return the shape that a note describes, or none if the note cannot be used."""
    with suppress(KeyError, TypeError, ValueError):
        note = json.loads(text or "")
        if note["format"] <= FORMAT:
            return tuple(axis["size"] for axis in note["axes"])
    return ()


def _apply_transfer_curve(attrs: dict[Any, Any], note: dict[str, Any]) -> None:
    """Replace the curve that the format implies by the noted one, or by none. A colour profile has the last word."""
    if TRANSFER_CURVE in note and ICC_PROFILE not in attrs:
        attrs[TRANSFER_CURVE] = note[TRANSFER_CURVE]
    if note.get(WHITE_LEVEL):
        attrs[WHITE_LEVEL] = note[WHITE_LEVEL]
    if not attrs.get(TRANSFER_CURVE):
        attrs.pop(TRANSFER_CURVE, None)
        attrs.pop(WHITE_LEVEL, None)


def _apply_axes(array: xr.DataArray, axes: list[dict[str, Any]]) -> xr.DataArray:
    """Give the array the letters and the coords that the note lists."""
    if array.shape != tuple(axis["size"] for axis in axes):
        return array  # Another program has cropped the image, and kept the note.
    letters = {dim: axis["name"] for dim, axis in zip(array.dims, axes, strict=True)}
    array = array.rename(letters)
    for axis in axes:
        array = _apply_coords(array, axis)
    return array


def _apply_coords(array: xr.DataArray, axis: dict[str, Any]) -> xr.DataArray:
    name = axis["name"]
    unit = axis.get("units")
    values = axis.get("values")
    if "step" in axis:
        values = axis["start"] + axis["step"] * np.arange(axis["size"])
    if values is None:
        return array.drop_vars(name, errors="ignore")
    attrs = {"units": unit} if unit else {}
    noted = array.assign_coords({name: (name, values, attrs)})

    # The format's own step wins if another program has corrected it.
    file_step = physical_step(array, name, unit or "")
    note_step = physical_step(noted, name, unit or "")
    if file_step and note_step and not np.isclose(abs(file_step), abs(note_step), rtol=_SAME_STEP_TOLERANCE):
        return array
    return noted
