"""Options that name a layer, such as a reference image or drawn shapes."""

from typing import Any

import numpy as np
from napari.layers import Image, Shapes

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.shapes import outline
from napari_blurkit.plugin.from_layers import array_of, axes_of, state_of
from napari_blurkit.plugin.source import Source, unwrapped


def with_layers_read(options: dict[str, Any], source: Source) -> dict[str, Any]:
    """Replace each layer among `options` with a snapshot of its data."""
    if isinstance(psf := unwrapped(options.get("psf")), Image) and psf in source.layers:
        raise InputError(f"The layer {psf.name!r} is both the image and the PSF. Choose another for one of them.")
    return {name: _read(unwrapped(value), source) for name, value in options.items()}


def _read(value: Any, source: Source) -> Any:
    if isinstance(value, Image):
        state = state_of(value)
        alike = value.data.shape == source.layers[0].data.shape
        return array_of(value.data, state, source.axes if alike else axes_of(value.data, state, "I"))
    if isinstance(value, Shapes):
        shapes = zip(value.shape_type, value.data, strict=True)
        return [
            outline(kind, [_in_pixels(p, value, source) for p in points]).round(3).tolist() for kind, points in shapes
        ] or None
    return value


def _in_pixels(point: Any, shapes: Shapes, source: Source) -> list[float]:
    image, world = source.layers[0], np.asarray(shapes.data_to_world(point))
    index = image.world_to_data(np.concatenate([np.zeros(image.ndim), world])[-image.ndim :])
    return [index[source.axes.index(axis)] for axis in "YX"]
