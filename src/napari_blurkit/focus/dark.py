"""Dark-frame subtraction, which takes the sensor's fixed pattern out of every slice as it is read."""

from collections.abc import Callable
from typing import Any

import cv2
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from napari_blurkit._arrays.axes import letters_of
from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.dtypes import as_dtype
from napari_blurkit._arrays.inputs import as_input
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._chunked.tiling import is_mosaic, sample_boxes
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array
from napari_blurkit.focus.defects import REPAIR_RADIUS, repair

_HOT_DEVIATIONS = 8
"""A pixel this far from its surroundings is replaced, since it has noise of its own that subtraction would leave."""
_LEAST_DEVIATION = 0.01
"""As a share of the offset. A mean of many dark frames is so smooth that harmless pixels would stand out from it."""
_SURROUNDINGS = 5
"""The side of the window whose median is taken for a pixel's surroundings. A hot blob must fill less than half."""
_USUAL_QUANTILE = 0.95
_DEVIATIONS_AT_QUANTILE = 1.96
"""The spread is measured far out, because most of a dark frame may be clipped to one value."""


def subtract_dark(stack: Stack, dark: Any, subtract: bool) -> Stack:
    """Repair the pixels that are hot in `dark` and, with `subtract`, remove its pattern but not its mean level."""
    if dark is None:
        return stack
    data = stack.data
    plane = stack.plane
    chunks: dict[int, Any] = {-1: -1}
    if not is_mosaic(plane):
        chunks |= {-3: -1, -2: -1}
    if stack.source.in_memory:
        chunks |= dict.fromkeys(range(-data.ndim, -3), 1)  # Or all of it would be copied at once.
    data = data.rechunk(chunks)

    frame = _arranged(dark, stack)
    sample = _sample_of(frame, plane)
    levels = sample.map_blocks(_levels, chunks=(*sample.chunks[:-3], 2, 1, sample.chunks[-1]), meta=np.empty(0))
    frame = frame.rechunk({-3: data.chunks[-3], -2: data.chunks[-2]})
    offset = levels[..., :1, :, :]
    deviation = levels[..., 1:, :, :]
    if data.dtype.kind != "f":
        deviation = da.maximum(deviation, 1)
    pattern = frame - offset
    excess = _map_chunks(_excess, _SURROUNDINGS // 2, np.float64, pattern)
    hot = abs(excess) > _HOT_DEVIATIONS * deviation
    # One array carries both: NaN marks the pixels to repair.
    pattern = da.where(hot, np.nan, pattern if subtract else 0 * pattern)
    return stack.with_data(_map_chunks(_corrected, REPAIR_RADIUS, data.dtype, data, pattern))


def _arranged(dark: Any, stack: Stack) -> da.Array:
    """Average the dark frames, and lay the result out like the stack's data, with axes of 1 where it is shared."""
    sizes = stack.source.array.sizes
    array = as_input(dark, _axes_of(dark, stack), "I").array
    if any(array.sizes[axis] != sizes.get(axis, 1) for axis in "CYXS" if axis in array.dims):
        raise _misfit(array.shape, stack)
    repeats = [axis for axis in array.dims if axis not in tuple("CYXS")]
    frame = array.astype(np.float64).mean(repeats, skipna=False)
    frame = frame.squeeze([axis for axis in frame.dims if axis not in sizes])
    shared = {axis: 1 for axis in (*stack.mapped, stack.along) if axis not in frame.dims}
    repeated = {axis: sizes[axis] for axis in stack.together if axis not in frame.dims}
    data = frame.expand_dims(shared | repeated).transpose(*stack.mapped, stack.along, "Y", "X", *stack.together).data
    data = data.rechunk(dict.fromkeys(range(len(stack.mapped) + 3, data.ndim), -1))
    merged: da.Array = data.reshape((*data.shape[: len(stack.mapped) + 3], -1))
    return merged


def _axes_of(dark: Any, stack: Stack) -> str:
    """Read the dark frame's labels, or else match its shape to a slice's, with or without C, S and a leading axis."""
    if isinstance(dark, xr.DataArray) and (letters := letters_of(dark.dims)) and not {"I", "Z"} & set(letters):
        return letters
    sizes = stack.source.array.sizes
    shape = tuple(dark.shape if hasattr(dark, "shape") else np.shape(dark))
    layouts = ["".join(axis for axis in stack.source.axes if axis in kept) for kept in ("CYXS", "YXS", "CYX", "YX")]
    for leading in ("", "I"):
        for layout in layouts:
            if shape[len(leading) :] == tuple(sizes[axis] for axis in layout):
                return leading + layout
    if isinstance(dark, xr.DataArray) and (letters := letters_of(dark.dims)):
        return letters
    raise _misfit(shape, stack)


def _misfit(shape: tuple[int, ...], stack: Stack) -> InputError:
    wanted = {axis: size for axis, size in stack.source.array.sizes.items() if axis in tuple("CYXS")}
    return InputError(
        f"The dark frame has the shape {shape}, but a slice has the shape {tuple(wanted.values())}, "
        f"with the axes {''.join(map(str, wanted))}. Record it with the same camera, region and binning."
    )


def _sample_of(frame: da.Array, plane: Box) -> da.Array:
    """Gather windows from all over a frame into one chunk."""
    boxes = sample_boxes(plane)
    windows = [frame[..., *box.slices, :] for box in boxes]
    column: da.Array = da.concatenate(windows, axis=-3).rechunk({-3: -1, -2: -1})
    return column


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
            plane = result[*index, ..., sample]
            fixed = pattern[*index, ..., sample]
            hot = ~np.isfinite(fixed)
            sound = np.where(hot, 0, fixed)
            if sound.any():
                # What is clipped shows no pattern, and must not be given one.
                unclipped = plane.dtype.kind == "f" or plane < np.iinfo(plane.dtype).max
                np.copyto(plane, as_dtype(plane - sound, pixels.dtype), where=unclipped)
            repair(plane, np.argwhere(hot))
    return result


def _map_chunks(function: Callable[..., Array], halo: int, dtype: DTypeLike, *arrays: da.Array) -> da.Array:
    """Map over the chunks of (..., Y, X, samples), with a halo where the plane is cut.

    This is dask's own, since the result must stay a plain step of reading, which each pass can repeat.
    """
    first = arrays[0]
    depth = {axis % first.ndim: halo for axis in (-3, -2) if first.numblocks[axis] > 1}
    meta = np.empty((0,) * first.ndim, dtype)
    mapped: da.Array = da.map_overlap(function, *arrays, depth=depth, boundary="none", dtype=dtype, meta=meta)
    return mapped
