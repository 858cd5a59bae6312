"""The way into every function: any array becomes a lazy one with lettered axes. NumPy input is not copied."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import scipy
import xarray as xr
from dask.task_spec import DataNode

from napari_blurkit._arrays.axes import check_axes, guess_axes, letters_of
from napari_blurkit._arrays.units import SECOND, standard_unit
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array, Numbers

CROPPED_FROM = "cropped from"
"""The key in the `encoding` of a preview's DataArray of the whole plane's shape, and of the preview's corner in it."""


@dataclass(frozen=True)
class InputArray:
    """A caller's array as a lazy DataArray whose dims are letters, and what is needed to answer in kind."""

    array: xr.DataArray
    in_memory: bool
    own_dims: dict[str, Hashable] | None
    """The caller's name for each letter, if a DataArray came in."""
    cropped_from: tuple[tuple[int, int], tuple[int, int]] | None = None
    """What `CROPPED_FROM` says, if the array is a preview."""

    @property
    def axes(self) -> str:
        """The letters, in order."""
        return "".join(map(str, self.array.dims))

    def label(self, data: Array | da.Array, axes: str, attrs: dict[Any, Any]) -> xr.DataArray:
        """Give a result with these `axes` the source's order, and the calibration of those that it still has."""
        coords = {name: coord for name, coord in self.array.coords.items() if set(coord.dims) <= set(axes)}
        result = xr.DataArray(data, dims=tuple(axes), coords=coords, attrs=attrs)
        result.name = self.array.name  # Passed as an argument, None would be replaced by dask's key.
        return result.transpose(*(letter for letter in self.axes if letter in axes))

    def regridded(self, places: Mapping[str, Any]) -> "InputArray":
        """Put the calibration on other pixels, at fractional indices of these that may lie beyond them."""
        array = self.array
        coords = {}
        for axis, indices in places.items():
            if axis in array.coords and array[axis].dtype.kind in "uif" and array.sizes[axis] > 1:
                position_at = scipy.interpolate.make_interp_spline(
                    np.arange(array.sizes[axis]), array[axis].values, k=1
                )
                coords[axis] = (axis, position_at(indices), array[axis].attrs)
        stale = [name for name, coord in array.coords.items() if set(coord.dims) & set(places)]
        one_pixel = array.drop_vars(stale).isel(dict.fromkeys(places, 0))
        resized = one_pixel.expand_dims({axis: len(indices) for axis, indices in places.items()})
        return replace(self, array=resized.transpose(*array.dims).assign_coords(coords))

    def wrap_numbers(self, values: Array, axes: str) -> Numbers:
        """Give back a float if there are no `axes`, or else an array, labelled if the input was."""
        if not axes:
            return float(values)
        result = self.label(values, axes, {})
        return result.values if self.own_dims is None else _renamed(result, self.own_dims)

    def as_input_kind(self, result: xr.DataArray, data: Array | da.Array) -> Array | da.Array | xr.DataArray:
        """Return `data` bare or, if a DataArray came in, labelled as `result` is and with the caller's names."""
        return data if self.own_dims is None else _renamed(result.copy(data=data), self.own_dims)


def as_input(array: object, axes: str | None, leading: str) -> InputArray:
    """Check an input and name its axes. An unlabelled axis before the plane is taken to be `leading`."""
    labelled = array if isinstance(array, xr.DataArray) else None
    data = check_numbers(array if labelled is None else labelled.data)
    if axes is None:
        own_letters = None if labelled is None else letters_of(labelled.dims)
        axes = own_letters or guess_axes(data.shape, leading)
    axes = check_axes(axes, data.shape)
    in_memory = isinstance(data, np.ndarray)
    if labelled is None:
        return InputArray(xr.DataArray(as_dask(data), dims=tuple(axes)), in_memory, None)
    lazy = labelled.copy(deep=False, data=as_dask(data))
    letters = dict(zip(labelled.dims, axes, strict=True))
    own_dims = dict(zip(axes, labelled.dims, strict=True))
    return InputArray(_renamed(lazy, letters), in_memory, own_dims, labelled.encoding.get(CROPPED_FROM))


def depth_positions(array: xr.DataArray, axis: str) -> Array | None:
    """Return where each slice lies, if that is known. The times of a video's frames do not tell."""
    if axis not in array.coords or array[axis].dtype.kind not in "uif":
        return None
    unit, _ = standard_unit(array[axis].attrs.get("units")) or (None, 1)
    return None if unit == SECOND else array[axis].values


def channel_index(array: xr.DataArray, channel: int | str) -> int:
    """Find a channel of a lettered array by its index or its name."""
    count = array.sizes.get("C", 1)
    names = [str(name) for name in np.atleast_1d(array["C"].values)] if "C" in array.coords else []
    if isinstance(channel, int | np.integer) and -count <= channel < count:
        return int(channel % count)
    # A number that is no index may still be a name, such as a wavelength typed in a shell.
    if str(channel) in names:
        return names.index(str(channel))
    if "C" not in array.dims:
        axes = "".join(map(str, array.dims))
        raise InputError(
            f"channel={channel!r} needs a C axis, but the axes are {axes}. The colours of RGB always go together."
        )
    named = f", or one of {names}" if names else ""
    raise InputError(f"There is no channel {channel!r}. Give an index from 0 to {count - 1}{named}.")


def as_dask(data: object) -> da.Array:
    """Wrap an array lazily, with no copy and no hashing of its pixels."""
    if isinstance(data, da.Array):
        return data
    if not isinstance(data, np.ndarray):
        lazy: da.Array = da.from_array(data, chunks=getattr(data, "chunks", None) or "auto", name=False)
        return lazy
    name = f"in-memory-{uuid4().hex}"
    key = (name, *[0] * data.ndim)
    one_chunk = tuple((size,) for size in data.shape)
    return da.Array({key: DataNode(key, data)}, name, one_chunk, dtype=data.dtype)


def check_numbers(data: Any) -> Any:
    """Return `data` as an array of real numbers, which stays lazy if it is."""
    if not (isinstance(data, da.Array) or hasattr(data, "chunks")):
        try:
            data = np.asarray(data)
        except ValueError:
            raise InputError("The slices differ in size. Crop or pad them to one shape.") from None
    kind = np.dtype(data.dtype).kind
    if kind == "b":
        raise InputError("This is a boolean array, a mask with no intensities. Pass the image itself.")
    if kind not in "uif":
        raise InputError(f"This needs an array of real numbers, not of {data.dtype}. Read a file with io.imread first.")
    if 0 in data.shape:
        raise InputError(f"The array is empty: its shape is {data.shape}.")
    if np.isnan(data.shape).any():
        raise InputError("The array's size is unknown. Call its compute_chunk_sizes() first.")
    return data


def _renamed(array: xr.DataArray, names: Mapping[Any, Hashable]) -> xr.DataArray:
    """Rename all dims at once, so that two may swap names. Another coord that holds one of the new names is dropped."""
    dims = [names[dim] for dim in array.dims]
    coords = {}
    for name, coord in array.coords.items():
        variable = ([names[dim] for dim in coord.dims], coord.data, coord.attrs)
        if name in array.dims:
            coords[names[name]] = variable
        elif name not in dims:
            coords[name] = variable
    renamed = xr.DataArray(array.data, dims=dims, coords=coords, attrs=array.attrs)
    renamed.name = array.name
    return renamed
