"""What a function is run on: one layer or its sibling channels, whole or only the part in view."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from napari.components import ViewerModel
from napari.layers import Image, Layer
from scipy import linalg

from napari_blurkit._arrays.inputs import CROPPED_FROM
from napari_blurkit._catalogue.entry import Entry
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.provenance import SOURCE
from napari_blurkit._core.typing import Array
from napari_blurkit.plugin.from_layers import array_of, as_channels, axes_of, levels_of, state_of
from napari_blurkit.plugin.layer_metadata import Code, Notes, code_of, fingerprint_of, full_size_data, notes_in

_PREVIEW_SIDE = 1024
"""A larger preview shows more, and follows the controls more slowly."""


@dataclass(frozen=True, eq=False)
class Source:
    """A snapshot of some layers. Only its arrays and its place may be used away from the main thread."""

    layers: list[Image]
    axes: str
    """The letters of each layer's own axes."""
    levels: list[xr.DataArray]
    """Lazy arrays from full size down, with a C axis first if there are several layers."""
    in_memory: bool
    place: dict[str, int]
    """Where the sliders stood."""
    code: Code
    """What makes the layers without a viewer, if anything does."""
    fingerprints: list[str]
    notes: Notes
    """Those of the first layer."""
    region: dict[str, slice] = field(default_factory=dict)
    """The part of the layers that the arrays hold, if not all."""
    picked: dict[str, int] = field(default_factory=dict)
    """The one place that the arrays hold, on axes that they no longer have."""
    uncut: xr.DataArray | None = None
    """The array that `region` was cut from."""

    @classmethod
    def of(cls, viewer: ViewerModel, layers: Sequence[Image], axes: str | None, leading: str) -> "Source":
        """Take the snapshot. An unlabelled axis before the plane is taken to be `leading`."""
        for layer in layers:
            if not isinstance(layer, Image):
                raise InputError(f"This needs an Image layer, not {type(layer).__name__}.")
        if not layers:
            raise InputError("There is no image layer to work on. Open an image, or a sample from File > Open Sample.")
        require_present(viewer, layers)
        first = layers[0]
        states = [state_of(layer) for layer in layers]
        axes = (axes or axes_of(first.data, states[0], leading)).upper()
        level_count = min(len(levels_of(layer.data, state)) for layer, state in zip(layers, states, strict=True))
        levels = []
        for n in range(level_count):
            channels = [array_of(layer.data, state, axes, n) for layer, state in zip(layers, states, strict=True)]
            levels.append(as_channels(channels, states))
        if paths := [str(layer.source.path) for layer in layers if layer.source.path]:
            # Whichever reader opened these, a result must not be saved over them.
            levels = [level.assign_attrs({SOURCE: level.attrs.get(SOURCE, paths)}) for level in levels]
        return cls(
            layers=list(layers),
            axes=axes,
            levels=levels,
            in_memory=getattr(full_size_data(first), "chunks", None) is None,
            place=slider_place(viewer, first, axes),
            code=code_of(layers, axes),
            fingerprints=[fingerprint_of(layer) for layer in layers],
            notes=notes_in(states[0]["metadata"]),
        )

    @property
    def array(self) -> xr.DataArray:
        """The full-size array."""
        return self.levels[0]

    def only(self, kept: str | None) -> "Source":
        """Take the place in view on every axis but Y, X, S and those `kept`. None keeps all."""
        if kept is None:
            return self
        picked = {str(axis): self.place.get(str(axis), 0) for axis in self.array.dims if str(axis) not in f"{kept}YXS"}
        return replace(self, levels=[self.array.isel(picked)], picked=picked)

    def with_encoding(self, encoding: dict[str, Any]) -> "Source":
        """Tell the function what it cannot learn from a part of the image."""
        levels = [level.copy(deep=False) for level in self.levels]
        for level in levels:
            level.encoding = level.encoding | encoding
        return replace(self, levels=levels)

    def in_view(self, spanned: str) -> "Source":
        """Cut out what is on screen, at full resolution, through all of the `spanned` axes and the channels."""
        layer = self.layers[0]
        corners = layer.corner_pixels
        if layer.multiscale:
            corners = corners * layer.downsample_factors[layer.data_level]
        if spanned and spanned[0] not in self.axes:
            spanned += "I"
        region = {}
        for axis, (first, last) in zip(self.axes, corners.T.astype(int).tolist(), strict=False):
            if axis in "YX":
                region[axis] = _previewed_span(first, last, self.array.sizes[axis])
            elif axis not in f"{spanned}CS" and axis in self.array.dims:
                region[axis] = slice(self.place[axis], self.place[axis] + 1)
        cropped = replace(self, levels=[self.array.isel(region)], region=region, uncut=self.array)
        plane = (self.array.sizes["Y"], self.array.sizes["X"])
        return cropped.with_encoding({CROPPED_FROM: (plane, (region["Y"].start, region["X"].start))})


def _previewed_span(first: int, last: int, size: int) -> slice:
    """Take the middle of what is in view along one axis. A layer that has not been drawn yet is all in view."""
    start, stop = (first, last + 1) if last > first else (0, size)
    start = max(start, (start + stop - _PREVIEW_SIDE) // 2)
    return slice(start, min(stop, start + _PREVIEW_SIDE))


def leading_axis(entry: Entry) -> str:
    """Say what a function takes one unlabelled axis before the plane to be."""
    image_parameter = next(iter(inspect.signature(entry.function).parameters))
    return {"stack": "Z", "frames": "T"}.get(image_parameter, entry.leading)


def transform_of(layer: Layer, dropped: int = 0) -> dict[str, Any]:
    """Return the options that put a new layer exactly on `layer`, without its first `dropped` axes."""
    return {
        "scale": layer.scale[dropped:],
        "translate": layer.translate[dropped:],
        "rotate": layer.rotate[dropped:, dropped:],
        # The shear is the upper triangle of a matrix, row by row.
        "shear": layer.shear[sum(layer.ndim - 1 - n for n in range(dropped)) :],
        "affine": layer.affine.affine_matrix[dropped:, dropped:],
        "units": layer.units[dropped:],
        "axis_labels": layer.axis_labels[dropped:],
    }


def with_first_axis(transform: dict[str, Any], label: str) -> dict[str, Any]:
    """Put an uncalibrated axis before those of a layer's options."""
    return {
        "scale": [1, *transform["scale"]],
        "translate": [0, *transform["translate"]],
        "rotate": linalg.block_diag(1, transform["rotate"]),
        "shear": [*np.zeros(len(transform["scale"])), *transform["shear"]],
        "affine": linalg.block_diag(1, transform["affine"]),
        "units": ["pixel", *transform["units"]],
        "axis_labels": [label, *transform["axis_labels"]],
    }


def slider_place(viewer: ViewerModel, layer: Image, axes: str) -> dict[str, int]:
    """Return the index in `layer` that each slider points at."""
    point: Array = np.rint(layer.world_to_data(viewer.dims.point))
    return {axis: int(np.clip(at, 0, size - 1)) for axis, at, size in zip(axes, point, layer.data.shape, strict=False)}


def move_sliders(viewer: ViewerModel, layer: Image, axes: str, place: dict[str, float]) -> None:
    """Point the sliders at an index in `layer`, on the axes in `place`."""
    here = slider_place(viewer, layer, axes)
    world = layer.data_to_world([np.rint(place.get(axis, here[axis])) for axis in axes[: layer.ndim]])
    for n, axis in enumerate(axes[: layer.ndim]):
        if axis in place:
            viewer.dims.set_point(viewer.dims.ndim - layer.ndim + n, world[n])


def shown_index(array: xr.DataArray, place: dict[str, int]) -> dict[str, int]:
    """Index the one image of a result, with all its channels, that the sliders at `place` show."""
    return {axis: place[axis] for axis in map(str, array.dims) if axis not in tuple("CYXS")}


def require_present(viewer: ViewerModel, layers: Sequence[Image]) -> None:
    """Refuse layers that are no longer in the viewer."""
    for layer in layers:
        if layer not in viewer.layers:
            raise InputError(f"The layer {layer.name!r} was removed from the viewer. Choose another.")


def unwrapped(napari_object: Any) -> Any:
    """Take off the proxy that napari hands to plugins, which would defeat every test of identity."""
    return getattr(napari_object, "__wrapped__", napari_object)
