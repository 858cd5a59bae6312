"""Turning a labelled array into napari layers: one for each channel, calibrated, with a sensible contrast."""

from collections.abc import Sequence
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr

from napari_blurkit._arrays.axes import letter_of
from napari_blurkit._arrays.calibration import positions
from napari_blurkit._arrays.units import standard_unit
from napari_blurkit._catalogue import ENTRIES
from napari_blurkit._core.provenance import RECORD, dropped_axes, steps_of
from napari_blurkit.io.note import channel_colors
from napari_blurkit.io.reading import imread
from napari_blurkit.plugin.contrast import (
    Contrast,
    hull,
    sample_for_contrast,
    set_contrast_when_added,
    slice_to_open_at,
    slider_range,
)
from napari_blurkit.plugin.file_notes import plain_attrs
from napari_blurkit.plugin.layer_metadata import KEY, Notes, fingerprint

LayerData = tuple[Any, dict[str, Any], str]

_COLORMAPS = ("magenta", "green", "cyan", "yellow", "red", "blue")


def image_layers(levels: Sequence[xr.DataArray], name: str, code: str, visible: bool = True) -> list[LayerData]:
    """Describe the layers of an image, given from full size down. `code` is the Python that opens it."""
    set_contrast_when_added()
    full = levels[0]
    if "C" not in full.dims:
        return [_layer(levels, name, Notes(code=[code]), visible)]
    count = full.sizes["C"]
    group = uuid4().hex
    colors = channel_colors(full)
    layers = []
    for n in range(count):
        channel = str(full["C"].values[n]) if "C" in full.coords else f"channel {n}"
        notes = Notes(code=[code], group=group, channel=channel, channel_index=n, channel_count=count)
        data, options, kind = _layer([level.isel(C=n) for level in levels], f"{name} {channel}", notes, visible)
        if options["rgb"]:
            options["visible"] = visible and n == 0
        else:
            has_colour = colors and colors[n].strip("0")
            options["colormap"] = f"#{colors[n]}" if colors and has_colour else _COLORMAPS[n % len(_COLORMAPS)]
            options["blending"] = "additive" if n else "translucent_no_depth"
        layers.append((data, options, kind))
    return layers


def _layer(levels: Sequence[xr.DataArray], name: str, notes: Notes, visible: bool) -> LayerData:
    rgb = levels[0].sizes.get("S") in (3, 4)
    notes |= _contrast_notes(levels, rgb, thorough=visible)
    if _is_saved_psf(levels[0]):
        notes |= Notes(kernel=True, is_psf=True)
    elif dropped := _dropped_axis(levels[0]):
        axis, coords, position = dropped
        levels = [level.expand_dims({axis: coords.size}, position).assign_coords({axis: coords}) for level in levels]
        notes["repeated"] = axis

    full = levels[0]
    axes = "".join(map(str, full.dims))
    notes |= Notes(axes=axes, attrs=plain_attrs(full), positions={})
    placing = _placing(full, axes[:-1] if rgb else axes, notes)
    if notes.get("is_psf"):
        _move_aside(placing, full.sizes["X"])
    notes["fingerprint"] = fingerprint(full.data, placing["scale"], placing["translate"], placing["units"])
    options = {
        "name": name,
        "rgb": rgb,
        "visible": visible,
        "multiscale": len(levels) > 1,
        "contrast_limits": tuple(notes["opened_with"]),
        "metadata": {KEY: notes},
    }
    data = [level.data for level in levels] if len(levels) > 1 else full.data
    return data, options | placing, "image"


def _placing(array: xr.DataArray, axes: str, notes: Notes) -> dict[str, Any]:
    """Turn coords into a scale and a translation. Those that these cannot describe go into `notes` as well."""
    scale = []
    translate = []
    units = []
    for axis in axes:
        values, unit = positions(array, axis) or (np.arange(array.sizes[axis]), None)
        step = np.ptp(values) / max(len(values) - 1, 1) or 1.0
        scale.append(float(step))
        translate.append(float(values.min()))
        units.append(unit if standard_unit(unit) else "pixel")
        if not np.allclose(np.diff(values), step, rtol=1e-6, atol=0):
            notes["positions"][axis] = [float(value) for value in values]
    return {"scale": scale, "translate": translate, "units": units, "axis_labels": tuple(axes)}


def _move_aside(placing: dict[str, Any], width: int) -> None:
    """Put a PSF to the left of where images lie. Its own coords are centred on 0, so it would cover their corner."""
    first_pixels = {"Z": 0, "Y": 0, "X": -width}
    for n, axis in enumerate(placing["axis_labels"]):
        if axis in first_pixels:
            placing["translate"][n] = first_pixels[axis] * placing["scale"][n]


def _contrast_notes(levels: Sequence[xr.DataArray], rgb: bool, thorough: bool) -> Notes:
    full = levels[0]
    # A map has units of its own, and a height may well be below 0.
    is_restored = full.dtype.kind == "f" and RECORD in full.attrs and "units" not in full.attrs
    is_photograph = rgb and full.dtype == np.uint8  # Its limits are known without reading it.
    pixels = np.zeros((1, 1, 3), np.uint8) if is_photograph else sample_for_contrast(levels[-1], thorough)
    contrast = Contrast.of(pixels, rgb, is_restored)
    is_complete = pixels.size == full.size
    slider = slider_range(contrast, full.dtype, is_complete)
    opened_with = contrast.limits if rgb else hull(contrast.limits, contrast.extremes)
    notes = Notes(contrast=list(contrast.limits), slider=list(slider), opened_with=list(opened_with))
    if is_complete and full.dims in (("Z", "Y", "X"), ("I", "Y", "X")) and pixels.dtype.kind in "uif":
        notes["opening_slice"] = slice_to_open_at(pixels, contrast)
    return notes


def _dropped_axis(array: xr.DataArray) -> tuple[str, xr.Variable, int] | None:
    """Find the axis that a recorded step took out from among the others, such as the Z of a fused time series.

    napari lines axes up from the right. Without that axis, those before it would land on the wrong sliders.
    """
    for step in reversed(steps_of(array.attrs)):
        for dropped in step.get("dropped") or _dropped_from_source(step, array):
            try:
                axis = letter_of(dropped["axis"]) or "I"
                position = array.dims.index(letter_of(dropped["before"]))
                values = np.linspace(dropped["first"], dropped["last"], dropped["size"])
            except (KeyError, TypeError, ValueError):
                continue
            if position and axis != "C" and axis not in array.dims:
                attrs = {"units": dropped["units"]} if dropped.get("units") else {}
                return axis, xr.Variable(axis, values, attrs), position
    return None


def _dropped_from_source(step: dict[str, Any], array: xr.DataArray) -> list[dict[str, Any]]:
    """Look a dropped axis up in the step's source file, for a record that does not describe it."""
    reduces = any(entry.consumes for entry in ENTRIES if entry.name == step.get("function"))
    if not (reduces and step.get("source") and set(array.dims) - set("CYXS")):
        return []
    try:
        return dropped_axes(imread(step["source"]), array)
    except (OSError, TypeError, ValueError):
        return []


def _is_saved_psf(array: xr.DataArray) -> bool:
    steps = steps_of(array.attrs)
    if not steps:
        return False
    outputs = [output for entry in ENTRIES if entry.name == steps[-1].get("function") for output in entry.outputs]
    return any(output.is_psf and output.field == (steps[-1].get("output") or outputs[0].field) for output in outputs)
