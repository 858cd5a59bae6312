"""Contrast limits that show an image well, on a slider that holds all of it.

Left alone, napari judges a lazy stack by its first plane, and ends the slider at whatever limits it is given.
"""

from dataclasses import dataclass
from typing import Any

import napari
import numpy as np
import xarray as xr
from napari.layers import Image
from napari.utils.events import Event

from napari_blurkit._core.typing import Array
from napari_blurkit.plugin.layer_metadata import notes_in

Limits = tuple[float, float]

_WHOLE_BYTES = 64 << 20
"""An image of up to this size is read whole when it is opened. More gives more files an exact slider, and is slower."""
_SAMPLED_SIDE = 2048
_SAMPLED_SLICES = 5
_SATURATED_PERCENT = 0.01
"""More ignores more hot pixels, and burns out more small, bright objects."""
_MOST_RANKED = 1 << 22
"""The pixels that a percentile is taken from. More take longer to sort."""
_NEARLY_DARK = 0.1
"""As a share of the bright pixels in the best slice. More moves the slider for more stacks."""
_EIGHT_BIT = (0.0, 255.0)
_THUMBNAIL_SIDE = 32


@dataclass(frozen=True)
class Contrast:
    """How to show an image."""

    limits: Limits
    """For the first view."""
    extremes: Limits
    """Of the pixels that were looked at."""

    @classmethod
    def of(cls, pixels: Array, rgb: bool, is_restored: bool = False) -> "Contrast":
        """Judge (..., Y, X), or (..., Y, X, colours). The top is that of the projection, so sparse objects count."""
        if rgb and pixels.dtype == np.uint8:
            return cls(_EIGHT_BIT, _EIGHT_BIT)
        if pixels.dtype.kind == "c":
            pixels = np.abs(pixels)
        leading_axes = tuple(range(pixels.ndim - (3 if rgb else 2)))
        brightest = _finite(np.fmax.reduce(pixels, leading_axes))
        darkest = _finite(np.fmin.reduce(pixels, leading_axes))
        values = finite_sample(pixels)
        if not (values.size and brightest.size and darkest.size):
            return cls((0.0, 1.0), (0.0, 1.0))
        extremes = (float(darkest.min()), float(brightest.max()))
        if extremes[0] == extremes[1]:
            blank = (min(extremes[0], 0), max(extremes[1], 255 if pixels.dtype.kind in "ui" else 1))
            return cls(blank, blank)
        # A restoration is floats, which overshoot the range of its source at edges.
        if is_restored and rgb and 2 < np.percentile(values, 80) < 300:
            return cls(_EIGHT_BIT, hull(extremes, _EIGHT_BIT))
        low = float(np.percentile(values, _SATURATED_PERCENT))
        high = float(np.percentile(brightest, 100 - _SATURATED_PERCENT))
        if is_restored and low < 0 < np.median(values):
            low = 0.0
        return cls((low, high) if low < high else extremes, extremes)


def finite_sample(pixels: Array) -> Array:
    """Return the finite pixels, or an even spread of them if there are very many."""
    return _finite(pixels.flat[:: pixels.size // _MOST_RANKED | 1])


def hull(*ranges: Limits | list[float]) -> Limits:
    """Return the least range that holds all of these."""
    return float(min(low for low, _ in ranges)), float(max(high for _, high in ranges))


def sample_for_contrast(array: xr.DataArray, thorough: bool) -> Array:
    """Read all of a small image. Of a large one, read a few slices around the plane that napari shows first."""
    if thorough and array.nbytes <= _WHOLE_BYTES:
        return np.asarray(array)
    plane = [axis for axis in array.dims if axis != "S"][-2:]
    index: dict[Any, Any] = {}
    for axis, size in array.sizes.items():
        if axis in plane:
            start = max(0, (size - _SAMPLED_SIDE) // 2)
            index[axis] = slice(start, start + _SAMPLED_SIDE)
        elif thorough and axis in ("Z", "I"):
            index[axis] = np.unique(np.linspace(0, size - 1, _SAMPLED_SLICES + 2)[1:-1].astype(int))
        elif axis != "S":
            index[axis] = (size - 1) // 2
    return np.asarray(array.isel(index))


def slider_range(contrast: Contrast, dtype: np.dtype[Any], is_complete: bool) -> Limits:
    """Choose a range that holds an image, of which `contrast` may have seen only a part."""
    if is_complete or dtype.kind not in "ui" or dtype.itemsize > 2:
        return hull(contrast.limits, contrast.extremes)
    return float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)


def slice_to_open_at(stack: Array, contrast: Contrast) -> int | None:
    """Find the slice of a (Z, Y, X) stack that shows the most, if the middle one, where napari opens, is dark."""
    bright_counts = np.count_nonzero(stack > np.mean(contrast.limits), axis=(1, 2))
    middle = (len(stack) - 1) // 2
    return int(bright_counts.argmax()) if bright_counts[middle] < _NEARLY_DARK * bright_counts.max() else None


def set_contrast_when_added() -> None:
    """Finish the layers that a reader is about to add. It can give them only one range, for the slider and the view."""
    if (viewer := napari.current_viewer()) is not None:
        viewer.layers.events.inserted.connect(on_inserted)


def on_inserted(event: Event) -> None:
    """Give a new layer the slider and the limits in its notes. Limits that the user passed to `open` stay."""
    layer = event.value
    notes = notes_in(layer.metadata)
    if "slider" not in notes or not isinstance(layer, Image):
        return
    slider = notes.pop("slider")
    if list(layer.contrast_limits) == notes.pop("opened_with"):
        layer.contrast_limits = notes["contrast"]
    layer.contrast_limits_range = hull(slider, layer.contrast_limits)
    follow_view(layer)
    opening_slice = notes.pop("opening_slice", None)
    viewer = napari.current_viewer()
    # With other layers there, the sliders are where the user wants them.
    if opening_slice is not None and viewer is not None and list(viewer.layers) == [layer]:
        viewer.dims.set_current_step(0, opening_slice)


def follow_view(layer: Image) -> None:
    """Widen the slider for each brighter plane that comes into view, and keep an RGB thumbnail right."""
    if layer.dtype != np.uint8:
        layer.events.set_data.connect(_widen_slider)
    if layer.rgb and layer.dtype != np.uint8:
        layer.events.thumbnail.connect(_redraw_thumbnail, position="first")
        _draw_thumbnail(layer)


def _pixels_in_view(layer: Image) -> Array | None:
    """Return what is being drawn. napari has no public name for it, and without it both helpers do nothing."""
    pixels = getattr(layer, "_data_view", None)
    return None if pixels is None else np.asarray(pixels)


def _widen_slider(event: Event) -> None:
    layer = event.source
    pixels = _pixels_in_view(layer)
    # A single pixel stands in for a plane that has not been drawn.
    if pixels is None or pixels.dtype.kind not in "uif" or pixels.shape[:2] == (1, 1):
        return
    extremes = (np.fmin.reduce(pixels, None), np.fmax.reduce(pixels, None))
    if np.isfinite(extremes).all():
        layer.contrast_limits_range = hull(extremes, layer.contrast_limits_range)


def _redraw_thumbnail(event: Event) -> None:
    _draw_thumbnail(event.source)


def _draw_thumbnail(layer: Image) -> None:
    """Apply the contrast limits. napari takes any RGB but 8-bit to run from 0 to 1, and so draws it white."""
    pixels = _pixels_in_view(layer)
    if pixels is None or pixels.ndim != 3:
        return
    zoom = _THUMBNAIL_SIDE / max(pixels.shape[:2])
    rows, cols = (np.linspace(0, side - 1, max(int(zoom * side), 1)).astype(int) for side in pixels.shape[:2])
    colours = as_displayed(pixels[np.ix_(rows, cols)], layer)
    opacity = np.full(colours.shape[:2], layer.opacity)
    with layer.events.thumbnail.blocker():
        layer.thumbnail = np.rint(255 * np.dstack([colours, opacity])).astype(np.uint8)


def as_displayed(pixels: Array, layer: Image) -> Array:
    """Turn (Y, X) or (Y, X, colours) into RGB from 0 to 1, as `layer` would show it."""
    low, high = layer.contrast_limits
    levels: Array = np.nan_to_num((pixels.astype(np.float32) - low) / (high - low)).clip(0, 1) ** layer.gamma
    if levels.ndim == 3:
        return levels[..., :3]
    palette: Array = layer.colormap.map(np.linspace(0, 1, 256))
    return palette[np.rint(255 * levels).astype(int), :3]


def _finite(values: Array) -> Array:
    return values[np.isfinite(values)].astype(float)
