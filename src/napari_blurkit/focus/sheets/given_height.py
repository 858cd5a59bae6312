"""Checking that a height which the caller brings belongs to the stack."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from napari_blurkit._arrays.axes import letters_of
from napari_blurkit._arrays.inputs import as_input, depth_positions
from napari_blurkit._arrays.units import standard_unit
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array


def height_for(stack: Stack, height: object) -> da.Array:
    """Arrange `height` as (mapped..., Y, X) in the stack's units, with a length of 1 on the axes that it lacks."""
    if height is None:
        raise InputError("There is no height= to project along. Find the sheet first, or fuse the stack.")
    array = as_input(height, _axes_of(height, stack), leading="I").array
    array = array.squeeze([axis for axis, size in array.sizes.items() if size == 1 and axis not in ("Y", "X")])
    sizes = {axis: stack.source.array.sizes[axis] for axis in f"{stack.mapped}YX"}
    if any(sizes.get(str(axis)) != size for axis, size in array.sizes.items()):
        raise InputError(
            f"The height does not fit the stack: it is {dict(array.sizes)}, and the stack without its slices is "
            f"{sizes}. Use a height that was found in this stack."
        )
    lacking = [axis for axis in stack.mapped if axis not in array.dims]
    data: da.Array = array.variable.set_dims([*lacking, *array.dims]).transpose(*sizes).data
    factor = _unit_factor(array.attrs.get("units"), stack)
    return data if factor == 1 else data * factor


def check_within(heights: Array, positions: Array, step: float) -> None:
    """Refuse heights that mostly lie outside the stack, as those in another unit do."""
    finite = heights[np.isfinite(heights)]
    low, high = positions.min(), positions.max()
    is_outside = (finite < low - abs(step)) | (finite > high + abs(step))
    if 2 * is_outside.sum() > finite.size:
        raise InputError(
            f"The height does not fit the stack: it goes from {finite.min():g} to {finite.max():g}, and the slices "
            f"from {low:g} to {high:g}. Give it in the units of the stack's Z axis, or in slices if that has none."
        )


def _axes_of(height: Any, stack: Stack) -> str:
    """Take a height's own labels, or else those of the stack's axes that its number of axes suggests."""
    own = letters_of(height.dims) if isinstance(height, xr.DataArray) else None
    if own and ("I" not in own or "I" in stack.mapped):
        return own
    every_axis = "".join(axis for axis in stack.source.axes if axis in f"{stack.mapped}YX")
    plane = "".join(axis for axis in every_axis if axis in "YX")
    layouts = {len(axes): axes for axes in (every_axis, every_axis.replace("C", ""), plane)}
    shape = np.shape(height)
    if len(shape) not in layouts:
        choices = " or ".join(layouts.values())
        raise InputError(f"The height does not fit the stack: its shape is {shape}, but its axes must be {choices}.")
    return layouts[len(shape)]


def _unit_factor(unit: object, stack: Stack) -> float:
    """Return what turns a height in `unit` into the stack's. One with no unit is taken to be in those already."""
    own = standard_unit(unit)
    if own is None:
        return 1
    array = stack.source.array
    is_calibrated = depth_positions(array, stack.along) is not None
    if not is_calibrated:
        raise InputError(f"The height is in {unit}, but the stack's Z step is unknown. Calibrate the stack first.")
    of_stack = standard_unit(array[stack.along].attrs.get("units")) or own
    return own[1] / of_stack[1]
