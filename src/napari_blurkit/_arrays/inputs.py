"""The way in and out of every function: any array becomes a lazy one with lettered axes, and results go back."""

from collections.abc import Mapping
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
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array


@dataclass(frozen=True)
class InputArray:
    """A caller's array as a lazy DataArray whose dims are letters."""

    array: xr.DataArray
    in_memory: bool
    own_dims: dict[str, Any] | None
    """The caller's name for each letter, if a DataArray came in."""

    @property
    def axes(self) -> str:
        """The letters, in order."""
        return "".join(map(str, self.array.dims))

    def result(self, data: Any, axes: str, attrs: dict[Any, Any]) -> xr.DataArray:
        """Give `data` the source's order of axes, and the calibration of those that it still has."""
        coords = {name: coord for name, coord in self.array.coords.items() if set(coord.dims) <= set(axes)}
        result = xr.DataArray(data, dims=tuple(axes), coords=coords, attrs=attrs)
        result.name = self.array.name
        return result.transpose(*(letter for letter in self.axes if letter in axes))

    def regridded(self, places: Mapping[str, Any]) -> "InputArray":
        """Put the calibration on other pixels, at fractional indices of these that may lie beyond them."""
        array, coords = self.array, {}
        for axis, at in places.items():
            if axis in array.coords and array[axis].dtype.kind in "uif" and array.sizes[axis] > 1:
                line = scipy.interpolate.make_interp_spline(np.arange(array.sizes[axis]), array[axis].values, k=1)
                coords[axis] = (axis, line(at), array[axis].attrs)
        stale = [name for name, coord in array.coords.items() if set(coord.dims) & set(places)]
        blank = (
            array.drop_vars(stale)
            .isel(dict.fromkeys(places, 0))
            .expand_dims({axis: len(at) for axis, at in places.items()})
        )
        return replace(self, array=blank.transpose(*array.dims).assign_coords(coords))

    def give_back(self, *results: xr.DataArray) -> list[Any]:
        """Turn lazy results into the kind of array that came in."""
        arrays = [result.data for result in results]
        if self.in_memory:
            arrays = compute(*arrays, local=True)
        return [self.in_kind(result, data) for result, data in zip(results, arrays, strict=True)]

    def numbers(self, values: Array, axes: str) -> Any:
        """Give back a float if there are no `axes`, or else an array, labelled if the input was."""
        return self.in_kind(result := self.result(values, axes, {}), result.data) if axes else float(values)

    def in_kind(self, result: xr.DataArray, data: Any) -> Any:
        """Return `data` bare or, if a DataArray came in, labelled as `result` is and with the caller's names."""
        return data if self.own_dims is None else _renamed(result.copy(data=data), self.own_dims)


def as_input(array: Any, axes: str | None, leading: str) -> InputArray:
    """Check an input and name its axes. An unlabelled axis before the plane is taken to be `leading`."""
    named = array if isinstance(array, xr.DataArray) else None
    data = _numbers(array if named is None else named.data)
    if axes is None:
        own = None if named is None else letters_of(named.dims)
        axes = own or guess_axes(data.shape, leading)
    axes = check_axes(axes, data.shape)
    in_memory = isinstance(data, np.ndarray)
    if named is None:
        return InputArray(xr.DataArray(as_dask(data), dims=tuple(axes)), in_memory, None)
    lettered = _renamed(named.copy(deep=False, data=as_dask(data)), dict(zip(named.dims, axes, strict=True)))
    return InputArray(lettered, in_memory, dict(zip(axes, named.dims, strict=True)))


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


def as_dask(data: Any) -> da.Array:
    """Wrap an array lazily, with no copy and no hashing of its pixels."""
    if isinstance(data, da.Array):
        return data
    if not isinstance(data, np.ndarray):
        return da.from_array(data, chunks=getattr(data, "chunks", None) or "auto", name=False)  # type: ignore[no-any-return]
    key = (f"in-memory-{uuid4().hex}", *[0] * data.ndim)
    return da.Array({key: DataNode(key, data)}, key[0], tuple((n,) for n in data.shape), dtype=data.dtype)


def _numbers(data: Any) -> Any:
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


def _renamed(array: xr.DataArray, names: dict[Any, Any]) -> xr.DataArray:
    """Rename all dims at once, so that two may swap names. Another coord that holds one of the new names is dropped."""
    coords = {
        names[name] if name in array.dims else name: ([names[dim] for dim in coord.dims], coord.data, coord.attrs)
        for name, coord in array.coords.items()
        if name in array.dims or name not in [names[dim] for dim in array.dims]
    }
    renamed = xr.DataArray(array.data, dims=[names[dim] for dim in array.dims], coords=coords, attrs=array.attrs)
    renamed.name = array.name
    return renamed
