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
from napari_blurkit._arrays.optics import WAVELENGTH, with_optics
from napari_blurkit._arrays.units import standard_unit
from napari_blurkit._core.errors import InputError
from napari_blurkit.io.series import hex_color
from napari_blurkit.plugin.layer_metadata import notes_in

State = Mapping[str, Any]
"""A layer's settings, as napari hands them to a writer."""


def state_of(layer: Layer) -> State:
    """Return a layer's settings."""
    return layer.as_layer_data_tuple()[1]  # type: ignore[no-any-return]


def levels_of(data: Any, state: State) -> list[Any]:
    """List a layer's arrays from full size down. Converting multiscale data to an array would give the smallest."""
    return list(data) if state.get("multiscale") else [data]


def axes_of(data: Any, state: State, leading: str) -> str:
    """Name the axes of a layer's data, from its labels or else by the safe guess."""
    shape, samples = levels_of(data, state)[0].shape, "S" * bool(state.get("rgb"))
    if own := letters_of(state.get("axis_labels", ())):
        return own + samples
    if len(noted := notes_in(state["metadata"]).get("axes", "")) == len(shape):
        return noted
    return guess_axes(shape, leading, rgb=bool(samples))


def array_of(data: Any, state: State, axes: str, level: int = 0) -> xr.DataArray:
    """Return one level of a layer as a lazy array, without the axes along which it is only repeated."""
    levels, notes = levels_of(data, state), notes_in(state["metadata"])
    pixels = levels[level].data if isinstance(levels[level], xr.DataArray) else levels[level]
    axes = check_axes(axes, pixels.shape)
    coords = {}
    for n, (step, start, unit) in enumerate(zip(state["scale"], state["translate"], state["units"], strict=True)):
        name, factor = standard_unit(unit) or (None, 1)
        count = levels[0].shape[n]
        values = start + step * np.arange(count)
        exact = notes.get("positions", {}).get(axes[n], ())
        if len(exact) == count and np.allclose([min(exact), max(exact)], values[[0, -1]] * factor, atol=0):
            values, factor = np.array(exact), 1
        if name or step != 1:
            at_level = np.interp(np.arange(pixels.shape[n]) * count / pixels.shape[n], np.arange(count), values)
            coords[axes[n]] = (axes[n], at_level * factor, {"units": name} if name else {})
    array = xr.DataArray(as_dask(pixels), dims=tuple(axes), coords=coords, attrs=notes.get("attrs", {}))
    array.name = state["name"]
    noted = notes.get("axes", "")
    repeated = [axes[noted.index(letter)] for letter in notes.get("repeated", "") if len(noted) == len(axes)]
    return array.isel(dict.fromkeys(repeated, 0), drop=True)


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
    joined = xr.DataArray(da.stack([a.data for a in arrays]), dims=("C", *first.dims), coords=coords, attrs=first.attrs)
    joined.name = None
    joined.attrs.pop(WAVELENGTH, None)
    return with_optics(joined, None, None, [array.attrs.get(WAVELENGTH) for array in arrays])


def siblings_of(layer: Image, layers: Sequence[Layer]) -> list[Image]:
    """List the layers that are channels of the same image as `layer`, itself included."""

    def identity(one: Image) -> object:
        notes = notes_in(one.metadata)
        placement = one.source.path, tuple(one.scale), tuple(one.translate)
        return notes.get("group") or (id(one) if notes else placement), one.data.shape, one.rgb

    alike = [other for other in layers if isinstance(other, Image) and identity(other) == identity(layer)]
    if notes_in(layer.metadata):
        # Of a channel and its duplicates, the chosen one counts, or else the first.
        by_index = {notes_in(one.metadata).get("channel_index", 0): one for one in (*reversed(alike), layer)}
        return [by_index[index] for index in sorted(by_index)]
    # When napari itself splits channels, it makes all but the first additive.
    start = max(
        (n for n, other in enumerate(alike[: alike.index(layer) + 1]) if other.blending != "additive"), default=0
    )
    stop = next((n for n, other in enumerate(alike) if n > start and other.blending != "additive"), len(alike))
    return alike[start:stop]


def _color_of(state: State) -> str:
    if "colormap" not in state:
        return ""
    return hex_color(*np.rint(255 * ensure_colormap(state["colormap"]).colors[-1, :3]).astype(int).tolist())
