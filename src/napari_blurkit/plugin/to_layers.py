"""Turning a labelled array into napari layers: one for each channel, calibrated, with a sensible contrast."""

from collections.abc import Sequence
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr

from napari_blurkit._arrays.calibration import positions
from napari_blurkit._arrays.optics import first_optics_of
from napari_blurkit._arrays.units import standard_unit
from napari_blurkit._catalogue import ENTRIES
from napari_blurkit._core.provenance import RECORD, SOURCE, steps_of
from napari_blurkit._image.kernels import TILES
from napari_blurkit.io.stored import channel_colors
from napari_blurkit.plugin.layer_metadata import KEY, Notes, fingerprint

LayerData = tuple[Any, dict[str, Any], str]

_COLORMAPS = ("magenta", "green", "cyan", "yellow", "red", "blue")
_SAMPLED_SIDE = 2048
_SATURATED_PERCENT = 0.01


def image_layers(levels: Sequence[xr.DataArray], name: str, code: str) -> list[LayerData]:
    """Describe the layers of an image, given from full size down. `code` is the Python that opens it."""
    count, group = levels[0].sizes.get("C", 0), uuid4().hex
    if not count:
        return [_layer(levels, name, Notes(code=[code]))]
    colors, layers = channel_colors(levels[0]), []
    for n in range(count):
        channel = str(levels[0]["C"].values[n]) if "C" in levels[0].coords else f"channel {n}"
        notes = Notes(code=[code], group=group, channel=channel, channel_index=n, channel_count=count)
        data, options, kind = _layer([level.isel(C=n) for level in levels], f"{name} {channel}", notes)
        if options["rgb"]:
            options["visible"] = n == 0
        else:
            options["colormap"] = (
                f"#{colors[n]}" if colors and colors[n].strip("0") else _COLORMAPS[n % len(_COLORMAPS)]
            )
            options["blending"] = "additive" if n else "translucent_no_depth"
        layers.append((data, options, kind))
    return layers


def plain_attrs(array: xr.DataArray) -> dict[str, Any]:
    """Return the attrs that a layer carries on."""
    kept = {key: array.attrs[key] for key in (RECORD, SOURCE, TILES, "units") if key in array.attrs}
    return kept | first_optics_of(array)


def _layer(levels: Sequence[xr.DataArray], name: str, notes: Notes) -> LayerData:
    full = levels[0]
    rgb = full.sizes.get("S") in (3, 4)
    axes = "".join(map(str, full.dims))
    notes |= Notes(axes=axes, attrs=plain_attrs(full), positions={})
    if _is_saved_psf(full):
        notes |= Notes(kernel=True, is_psf=True)
    scale, translate, units = [], [], []
    for axis in axes[:-1] if rgb else axes:
        values, unit = positions(full, axis) or (np.arange(full.sizes[axis]), None)
        step = np.ptp(values) / max(len(values) - 1, 1) or 1.0
        scale.append(float(step))
        translate.append(float(values.min()))
        units.append(unit if standard_unit(unit) else "pixel")
        if not np.allclose(np.diff(values), step, rtol=1e-6, atol=0):
            notes["positions"][axis] = [*map(float, values)]
    notes["fingerprint"] = fingerprint(full.data, scale, translate, units)
    # A map has units of its own, and a height may well be below 0.
    is_restored = full.dtype.kind == "f" and RECORD in full.attrs and "units" not in full.attrs
    options = {
        "name": name,
        "rgb": rgb,
        "multiscale": len(levels) > 1,
        "axis_labels": tuple(axes[: len(scale)]),
        "scale": scale,
        "translate": translate,
        "units": units,
        "contrast_limits": _contrast_limits(levels[-1], rgb, is_restored),
        "metadata": {KEY: notes},
    }
    return [level.data for level in levels] if len(levels) > 1 else full.data, options, "image"


def _is_saved_psf(array: xr.DataArray) -> bool:
    step = (steps_of(array.attrs) or [{}])[-1]
    outputs = [output for entry in ENTRIES if entry.name == step.get("function") for output in entry.outputs]
    return any(output.is_psf and output.field == (step.get("output") or outputs[0].field) for output in outputs)


def _contrast_limits(array: xr.DataArray, rgb: bool, is_restored: bool) -> tuple[float, float]:
    """Judge by the plane that napari shows first, which is the middle one. Left alone, it would judge by plane 0."""
    if rgb and array.dtype == np.uint8:
        return 0, 255
    plane = [axis for axis in array.dims if axis != "S"][-2:]
    index: dict[Any, Any] = {axis: (size - 1) // 2 for axis, size in array.sizes.items() if axis not in (*plane, "S")}
    for axis in plane:
        first = max(0, (array.sizes[axis] - _SAMPLED_SIDE) // 2)
        index[axis] = slice(first, first + _SAMPLED_SIDE)
    pixels = np.asarray(array.isel(index))
    values = np.abs(pixels) if pixels.dtype.kind == "c" else pixels.astype(float)
    if (values := values[np.isfinite(values)]).size:
        # A restoration is floats, which overshoot the range of its source at edges.
        if is_restored and values.min() < 0 < np.median(values):
            values = values.clip(0)
        if is_restored and rgb and 2 < np.percentile(values, 80) < 300:
            return 0, 255
        for percent in (_SATURATED_PERCENT, 0):
            low, high = np.percentile(values, [percent, 100 - percent])
            if low < high:
                return float(low), float(high)
    level = float(values[0]) if values.size else 0.0
    return min(level, 0), max(level, 255 if array.dtype.kind in "ui" else 1)
