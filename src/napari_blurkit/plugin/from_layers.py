"""Turning napari layers into one labelled, calibrated array."""

from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from napari.layers import Image, Layer
from napari.utils.colormaps import ensure_colormap

from napari_blurkit._arrays.axes import check_axes, guess_axes, letters_of
from napari_blurkit._arrays.inputs import as_dask
from napari_blurkit._arrays.optics import OF_CHANNEL, with_optics
from napari_blurkit._arrays.units import standard_unit
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array
from napari_blurkit.io.series import hex_color
from napari_blurkit.plugin.file_notes import notes_from_file
from napari_blurkit.plugin.layer_metadata import KEY, notes_in

State = Mapping[str, Any]
"""A layer's settings, as napari hands them to a writer."""


def state_of(layer: Layer) -> State:
    """Return a layer's settings. One that another reader opened gets the notes that its file would have given it."""
    state: dict[str, Any] = layer.as_layer_data_tuple()[1]
    if not notes_in(layer.metadata) and (notes := notes_from_file(layer)):
        state["metadata"] = {**state["metadata"], KEY: notes}
    return state


def levels_of(data: Any, state: State) -> list[Any]:
    """List a layer's arrays from full size down. Converting multiscale data to an array would give the smallest."""
    return list(data) if state.get("multiscale") else [data]


def axes_of(data: Any, state: State, leading: str) -> str:
    """Name the axes of a layer's data: from its labels, from its notes, or else by the safe guess."""
    shape = levels_of(data, state)[0].shape
    samples = "S" if state.get("rgb") else ""
    if letters := letters_of(state.get("axis_labels", ())):
        return letters + samples
    noted = notes_in(state["metadata"]).get("axes", "")
    # Many programs call any plain stack Z, or T. The function that needs one knows better than such a file.
    is_plain_stack = len(shape) - len(samples) == 3 and leading != "I"
    if len(noted) == len(shape) and not (is_plain_stack and "calibration" in notes_in(state["metadata"])):
        return noted
    return guess_axes(shape, leading, rgb=bool(samples))


def array_of(data: Any, state: State, axes: str, level: int = 0) -> xr.DataArray:
    """Return one level of a layer as a lazy array, without the axes along which it is only repeated."""
    levels = levels_of(data, state)
    notes = notes_in(state["metadata"])
    pixels = levels[level].data if isinstance(levels[level], xr.DataArray) else levels[level]
    axes = check_axes(axes, pixels.shape)
    coords = {}
    for n, axis in enumerate(axes[: len(state["scale"])]):
        count = levels[0].shape[n]
        if calibration := _positions(state, n, axis, count):
            positions, unit = calibration
            indices = np.arange(pixels.shape[n]) * count / pixels.shape[n]
            coords[axis] = (axis, np.interp(indices, np.arange(count), positions), {"units": unit} if unit else {})
    array = xr.DataArray(as_dask(pixels), dims=tuple(axes), coords=coords, attrs=notes.get("attrs", {}))
    array.name = state["name"]
    noted = notes.get("axes", "")
    if len(noted) != len(axes):
        return array
    repeated = [axes[noted.index(letter)] for letter in notes.get("repeated", "")]
    return array.isel(dict.fromkeys(repeated, 0), drop=True)


def _positions(state: State, n: int, axis: str, count: int) -> tuple[Array, str | None] | None:
    """Return where the pixels of a layer's axis `n` lie, and in which unit, unless it is uncalibrated."""
    notes = notes_in(state["metadata"])
    step = state["scale"][n]
    positions = state["translate"][n] + step * np.arange(count)
    unit, factor = standard_unit(state["units"][n]) or (None, 1)
    if unit is None and axis in notes.get("calibration", {}):
        file_start, file_step, file_unit = notes["calibration"][axis]
        return file_start + file_step * positions, file_unit
    if unit is None and step == 1:
        return None
    positions = positions * factor
    exact = notes.get("positions", {}).get(axis, ())
    is_exact = len(exact) == count and np.allclose([min(exact), max(exact)], positions[[0, -1]], atol=0)
    return np.array(exact) if is_exact else positions, unit


def as_channels(arrays: Sequence[xr.DataArray], states: Sequence[State]) -> xr.DataArray:
    """Join the arrays of sibling layers along a new axis, C, keeping each layer's name and colour."""
    first = arrays[0]
    if len(arrays) == 1:
        return first
    if "C" in first.dims or any(array.sizes != first.sizes for array in arrays):
        found = ", ".join(f"{array.name!r} {dict(array.sizes)}" for array in arrays)
        raise InputError(f"To be channels of one image, layers need one shape and no C axis, but they are {found}.")
    names = [notes_in(state["metadata"]).get("channel", state["name"]) for state in states]
    coords = {**first.coords, "C": names, "color": ("C", [_color_of(state) for state in states])}
    data = da.stack([array.data for array in arrays])
    joined = xr.DataArray(data, dims=("C", *first.dims), coords=coords)
    joined.name = None
    joined.attrs = {key: value for key, value in first.attrs.items() if key not in OF_CHANNEL}
    return with_optics(joined, {key: [array.attrs.get(key) for array in arrays] for key in OF_CHANNEL})


def siblings_of(layer: Image, layers: Sequence[Layer]) -> list[Image]:
    """List the layers that are channels of the same image as `layer`, itself included."""
    alike = [other for other in layers if isinstance(other, Image) and _image_key(other) == _image_key(layer)]
    if notes_in(layer.metadata):
        # Of a channel and its duplicates, the chosen one counts, or else the first.
        by_index = {notes_in(one.metadata).get("channel_index", 0): one for one in (*reversed(alike), layer)}
        return [by_index[index] for index in sorted(by_index)]
    # When napari itself splits channels, it makes all but the first additive.
    firsts = [n for n, other in enumerate(alike) if other.blending != "additive"]
    start = max((n for n in firsts if n <= alike.index(layer)), default=0)
    stop = min((n for n in firsts if n > start), default=len(alike))
    return alike[start:stop]


def _image_key(layer: Image) -> object:
    """Return what the channels of one image have in common."""
    notes = notes_in(layer.metadata)
    if notes:
        origin: object = notes.get("group") or id(layer)
    else:
        origin = (layer.source.path, tuple(layer.scale), tuple(layer.translate))
    return origin, layer.data.shape, layer.rgb


def _color_of(state: State) -> str:
    if "colormap" not in state:
        return ""
    brightest = ensure_colormap(state["colormap"]).colors[-1, :3]
    return hex_color(*np.rint(255 * brightest).astype(int).tolist())
