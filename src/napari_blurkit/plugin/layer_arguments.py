"""Options that name a layer, such as a reference image or drawn shapes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from napari.layers import Image, Labels, Layer, Points, Shapes, Tracks

from napari_blurkit._arrays.regions import outline
from napari_blurkit._catalogue.entry import Entry
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given, options_of
from napari_blurkit._core.typing import Array
from napari_blurkit.plugin.from_layers import array_of, axes_of, state_of
from napari_blurkit.plugin.layer_metadata import code_of, fingerprint_of
from napari_blurkit.plugin.source import Source, unwrapped

_DECIMALS = 3
"""Of a drawn point, in pixels. More would only lengthen a script."""


def read_layers(entry: Entry, options: dict[str, Any], source: Source) -> dict[str, Any]:
    """Replace each layer among `options` with a snapshot of its data. An image's `encoding` says what it was."""
    known_options = options_of(entry.function)
    values = {}
    for name, given in options.items():
        value = unwrapped(given)
        if isinstance(value, Image) and value in source.layers and name != "reference":
            role = "the PSF" if name == "psf" else f"the {name}"
            raise InputError(f"The layer {value.name!r} is both the image and {role}. Choose another for one of them.")
        if isinstance(value, Points) and name in known_options and known_options[name].given is Given.VOXELS:
            value = read_voxels(value, source)
        elif isinstance(value, Layer):
            value = read_layer(value, source)
        if isinstance(value, xr.DataArray) and name in known_options and known_options[name].pixelwise:
            value = value.isel({axis: part for axis, part in source.region.items() if _fits(value, source, axis)})
            value = _at_picked_place(value, source)
        values[name] = value
    return values


def _at_picked_place(array: xr.DataArray, source: Source) -> xr.DataArray:
    """Take from `array` the one place that a source was narrowed to, and say so in its code."""
    picked = {axis: index for axis, index in source.picked.items() if index < array.sizes.get(axis, 0)}
    if not picked:
        return array
    part = array.isel(picked)
    if code := array.encoding.get("code"):
        part.encoding = array.encoding | {"code": [*code, f".isel({picked})"]}
    return part


def _fits(array: xr.DataArray, source: Source, axis: str) -> bool:
    """Say whether `array` has the whole source's size along an axis that a preview has cut."""
    return source.uncut is not None and array.sizes.get(axis) == source.uncut.sizes[axis]


def read_layer(layer: Layer, source: Source | None, leading: str = "I") -> object:
    """Return a layer's content as functions take it. Drawings are in the pixels of `source`, or else in their own."""
    if isinstance(layer, Image | Labels):
        return _read_image(layer, source, leading)
    in_pixels: Callable[[Array], list[float]] = partial(_in_pixels, layer, source)
    if isinstance(layer, Shapes):
        shapes = zip(layer.shape_type, layer.data, strict=True)
        outlines = [outline(kind, [in_pixels(point) for point in points]) for kind, points in shapes]
        return [vertices.round(_DECIMALS).tolist() for vertices in outlines] or None
    if isinstance(layer, Points):
        return np.round([in_pixels(point) for point in layer.data], _DECIMALS).tolist() or None
    if isinstance(layer, Tracks):
        # Each row is a track's number, and then a point whose first coordinate is the time.
        return np.round([[*row[:2], *in_pixels(row[1:])] for row in layer.data], _DECIMALS).tolist() or None
    return layer


def read_voxels(layer: Points, source: Source | None) -> list[list[float]] | None:
    """Return each point's index on as many of the last axes of `source` as the layer has, or else its own."""
    points = layer.data
    if source is not None:
        image = source.layers[0]
        points = [_index_in(image, layer, point)[-layer.ndim :] for point in points]
    return np.round(points, _DECIMALS).tolist() or None


def _read_image(layer: Image | Labels, source: Source | None, leading: str) -> xr.DataArray:
    state = state_of(layer)
    if source is not None and layer.data.shape == source.layers[0].data.shape:
        axes = source.axes
    else:
        axes = axes_of(layer.data, state, leading)
    array = array_of(layer.data, state, axes)
    if isinstance(layer, Image):
        array.encoding = {"code": code_of([layer], axes), "fingerprint": fingerprint_of(layer)}
    return array


def _in_pixels(layer: Layer, source: Source | None, point: Array) -> list[float]:
    if source is None:
        return list(point[-2:])
    index = _index_in(source.layers[0], layer, point)
    return [index[source.axes.index(axis)] for axis in "YX"]


def _index_in(image: Image, layer: Layer, point: Array) -> Array:
    world = np.concatenate([np.zeros(image.ndim), layer.data_to_world(point)])[-image.ndim :]
    return np.asarray(image.world_to_data(world))
