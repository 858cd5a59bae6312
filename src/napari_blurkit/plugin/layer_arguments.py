"""Options that name a layer, such as a reference image or drawn shapes."""

from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer, Points, Shapes, Tracks

from napari_blurkit._arrays.regions import outline
from napari_blurkit._core.errors import InputError
from napari_blurkit.plugin.from_layers import array_of, axes_of, state_of
from napari_blurkit.plugin.layer_metadata import code_of, fingerprint_of
from napari_blurkit.plugin.source import Source, unwrapped


def with_layers_read(options: dict[str, Any], source: Source) -> dict[str, Any]:
    """Replace each layer among `options` with a snapshot of its data. An image's `encoding` says what it was."""
    for name, value in options.items():
        if isinstance(layer := unwrapped(value), Image) and layer in source.layers and name != "reference":
            role = "the PSF" if name == "psf" else repr(name)
            raise InputError(f"The layer {layer.name!r} is both the image and {role}. Choose another for one of them.")
    read = {name: _read(unwrapped(value), source) for name, value in options.items()}
    if read.get("dark") is not None and source.region:
        read["dark"] = read["dark"].isel(Y=source.region["Y"], X=source.region["X"])
    return read


def _read(value: Any, source: Source) -> Any:
    if isinstance(value, Image | Labels):
        state = state_of(value)
        alike = value.data.shape == source.layers[0].data.shape
        array = array_of(value.data, state, axes := source.axes if alike else axes_of(value.data, state, "I"))
        if isinstance(value, Image):
            array.encoding = {"code": code_of([value], axes), "fingerprint": fingerprint_of(value)}
        return array
    if isinstance(value, Shapes):
        shapes = zip(value.shape_type, value.data, strict=True)
        return [
            outline(kind, [_in_pixels(p, value, source) for p in points]).round(3).tolist() for kind, points in shapes
        ] or None
    if isinstance(value, Points):
        return np.round([_in_pixels(point, value, source) for point in value.data], 3).tolist() or None
    if isinstance(value, Tracks):
        return np.round([[*row[:2], *_in_pixels(row[1:], value, source)] for row in value.data], 3).tolist() or None
    return value


def _in_pixels(point: Any, layer: Layer, source: Source) -> list[float]:
    image, world = source.layers[0], np.asarray(layer.data_to_world(point))
    index = image.world_to_data(np.concatenate([np.zeros(image.ndim), world])[-image.ndim :])
    return [index[source.axes.index(axis)] for axis in "YX"]
