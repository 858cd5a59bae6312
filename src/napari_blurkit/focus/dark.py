"""Dark-frame subtraction, which takes the sensor's fixed pattern out of every slice as it is read."""

from dataclasses import replace
from typing import Any

import cv2
import dask.array as da
import numpy as np
import xarray as xr

from napari_blurkit._arrays.axes import letters_of
from napari_blurkit._arrays.dtypes import as_dtype
from napari_blurkit._arrays.inputs import as_input
from napari_blurkit._chunked.tiling import Box
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array
from napari_blurkit._image.noise import sample_boxes
from napari_blurkit.focus.channels import FocusStack
from napari_blurkit.focus.defects import REPAIR_RADIUS, repair
from napari_blurkit.focus.thumbnails import is_mosaic

_HOT_DEVIATIONS = 8
"""A pixel this far from its surroundings is replaced, since it has noise of its own that subtraction would leave."""
_LEAST_DEVIATION = 0.01
"""As a share of the offset. A mean of many dark frames is so smooth that harmless pixels would stand out from it."""
_SURROUNDINGS = 5
"""The side of the window whose median is taken for a pixel's surroundings. A hot blob must fill less than half."""
_USUAL_QUANTILE, _DEVIATIONS_AT_QUANTILE = 0.95, 1.96
"""The spread is measured far out, because most of a dark frame may be clipped to one value."""


def subtract_dark(source: FocusStack, dark: Any, subtract: bool) -> FocusStack:
    """Repair the pixels that are hot in `dark` and, with `subtract`, remove its pattern but not its mean level."""
    if dark is None:
        return source
    data = source.data
    plane = Box.of(data.shape[-3:-1])
    chunks: dict[int, Any] = {-1: -1}
    if not is_mosaic(plane):
        chunks |= {-3: -1, -2: -1}
    if source.source.in_memory:
        chunks |= dict.fromkeys(range(-data.ndim, -3), 1)  # Or all of it would be copied at once.
    data = data.rechunk(chunks)

    frame = _arranged(dark, source)
    sample = _sample_of(frame, plane)
    levels = sample.map_blocks(_levels, chunks=(*sample.chunks[:-3], 2, 1, sample.chunks[-1]), meta=np.empty(0))
    frame = frame.rechunk({-3: data.chunks[-3], -2: data.chunks[-2]})
    offset, deviation = levels[..., :1, :, :], levels[..., 1:, :, :]
    if data.dtype.kind != "f":
        deviation = da.maximum(deviation, 1)
    pattern = frame - offset
    excess = _map_overlap(_excess, _SURROUNDINGS // 2, np.float64, pattern)
    hot = abs(excess) > _HOT_DEVIATIONS * deviation
    # One array carries both: NaN marks the pixels to repair.
    pattern = da.where(hot, np.nan, pattern if subtract else 0 * pattern)
    return replace(source, data=_map_overlap(_corrected, REPAIR_RADIUS, data.dtype, data, pattern))


def _arranged(dark: Any, source: FocusStack) -> da.Array:
    """Average the dark frames, and lay the result out like the stack's data, with axes of 1 where it is shared."""
    sizes = source.source.array.sizes
    array = as_input(dark, _axes_of(dark, source), "I").array
    if any(array.sizes[axis] != sizes.get(axis, 1) for axis in "CYXS" if axis in array.dims):
        raise _misfit(array.shape, source)
    frame = array.astype(np.float64).mean([axis for axis in array.dims if axis not in tuple("CYXS")], skipna=False)
    frame = frame.squeeze([axis for axis in frame.dims if axis not in sizes])
    shared = {axis: 1 for axis in (*source.mapped, source.z) if axis not in frame.dims}
    repeated = {axis: sizes[axis] for axis in source.joint if axis not in frame.dims}
    data = frame.expand_dims(shared | repeated).transpose(*source.mapped, source.z, "Y", "X", *source.joint).data
    data = data.rechunk(dict.fromkeys(range(len(source.mapped) + 3, data.ndim), -1))
    return data.reshape((*data.shape[: len(source.mapped) + 3], -1))  # type: ignore[no-any-return]


def _axes_of(dark: Any, source: FocusStack) -> str:
    """Read the dark frame's labels, or else match its shape to a slice's, with or without C, S and a leading axis."""
    if isinstance(dark, xr.DataArray) and (letters := letters_of(dark.dims)) and not {"I", "Z"} & set(letters):
        return letters
    sizes = source.source.array.sizes
    shape = tuple(dark.shape if hasattr(dark, "shape") else np.shape(dark))
    layouts = ["".join(axis for axis in source.source.axes if axis in kept) for kept in ("CYXS", "YXS", "CYX", "YX")]
    for leading in ("", "I"):
        for layout in layouts:
            if shape[len(leading) :] == tuple(sizes[axis] for axis in layout):
                return leading + layout
    if isinstance(dark, xr.DataArray) and (letters := letters_of(dark.dims)):
        return letters
    raise _misfit(shape, source)


def _misfit(shape: tuple[int, ...], source: FocusStack) -> InputError:
    wanted = {axis: size for axis, size in source.source.array.sizes.items() if axis in tuple("CYXS")}
    return InputError(
        f"The dark frame has the shape {shape}, but a slice has the shape {tuple(wanted.values())}, "
        f"with the axes {''.join(map(str, wanted))}. Record it with the same camera, region and binning."
    )


def _sample_of(frame: da.Array, plane: Box) -> da.Array:
    """Gather windows from all over a frame into one chunk."""
    boxes = sample_boxes(plane)
    windows = [frame[..., *box.slices, :] for box in boxes]
    return da.concatenate(windows, axis=-3).rechunk({-3: -1, -2: -1})  # type: ignore[no-any-return]


def _levels(sample: Array) -> Array:
    """Return the camera's offset, and below it the deviation of ordinary pixels from their surroundings."""
    finite = np.isfinite(sample)
    sample = np.where(finite, sample, np.median(sample[finite]) if finite.any() else 0)
    offset = np.median(sample, axis=(-3, -2), keepdims=True)
    spread = np.quantile(np.abs(_excess(sample - offset)), _USUAL_QUANTILE, axis=(-3, -2), keepdims=True)
    deviation = np.maximum(spread / _DEVIATIONS_AT_QUANTILE, _LEAST_DEVIATION * np.abs(offset))
    return np.concatenate([offset, deviation], axis=-3)


def _excess(pattern: Array) -> Array:
    """Return how far each pixel of (..., Y, X, samples) lies from the median of its surroundings."""
    excess = np.empty(pattern.shape)
    for *index, sample in np.ndindex(*pattern.shape[:-3], pattern.shape[-1]):
        plane = np.nan_to_num(pattern[*index, ..., sample], posinf=0, neginf=0)
        # A power of two brings any values into the range of float32, and rounds none of them differently.
        scale = 2.0 ** np.frexp(np.abs(plane).max())[1]
        scaled = (plane / scale).astype(np.float32)
        excess[*index, ..., sample] = scale * (scaled - cv2.medianBlur(scaled, _SURROUNDINGS)).astype(np.float64)
    return excess


def _corrected(pixels: Array, pattern: Array) -> Array:
    pattern = np.broadcast_to(pattern, pixels.shape)
    result = np.array(pixels)
    for index in np.ndindex(pixels.shape[:-3]):
        for sample in range(pixels.shape[-1]):
            plane, fixed = result[*index, ..., sample], pattern[*index, ..., sample]
            hot = ~np.isfinite(fixed)
            if (sound := np.where(hot, 0, fixed)).any():
                # What is clipped shows no pattern, and must not be given one.
                unclipped = plane.dtype.kind == "f" or plane < np.iinfo(plane.dtype).max
                np.copyto(plane, as_dtype(plane - sound, pixels.dtype), where=unclipped)
            repair(plane, np.argwhere(hot))
    return result


def _map_overlap(function: Any, halo: int, dtype: Any, *arrays: da.Array) -> da.Array:
    """Map over chunks of (..., Y, X, samples), with a halo where the plane is cut."""
    first = arrays[0]
    depth = {axis % first.ndim: halo for axis in (-3, -2) if first.numblocks[axis] > 1}
    meta = np.empty((0,) * first.ndim, dtype)
    return da.map_overlap(function, *arrays, depth=depth, boundary="none", dtype=dtype, meta=meta)  # type: ignore[no-any-return]
