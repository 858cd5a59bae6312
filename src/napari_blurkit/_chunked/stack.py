"""Arranging a caller's axes for a method, and putting the results' axes back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import InputArray, channel_index
from napari_blurkit._core.typing import Array, Numbers

Item = tuple[int, ...]
"""The index of one plane, volume or video along the axes that are mapped over, such as time and position."""


@dataclass(frozen=True, eq=False)
class Stack:
    """A caller's array, with its axes sorted into those that a method maps over and those that it sees at once.

    For a ZCYX image that is fused channel by channel, `mapped` is "C", `along` is "Z" and `together` is empty.
    """

    data: da.Array
    """(mapped..., Y, X, samples), with the axis `along` before Y if there is one."""
    source: InputArray
    mapped: str
    """The letters of the leading axes. A method is run once for each `Item` of them."""
    along: str
    """The letter of the axis that a method follows, such as Z or T. It is empty for a method of single planes."""
    together: str
    """The letters of the axes that were merged into the last one. With none, there is one sample."""
    lead_channel: int | None = None
    """The channel that the others follow, if one was chosen."""
    first: int = 0
    """The caller's index of the first slice, where the stack is only a part of the caller's."""
    corner: Item = ()
    """Likewise, the caller's index of the first item."""

    @classmethod
    def of(cls, source: InputArray, along: str = "", together: str = "", channel: int | str | None = None) -> "Stack":
        """Arrange `source`. Letters of `together` that it lacks are ignored, and all other axes are mapped over."""
        lead_channel = None if channel is None else channel_index(source.array, channel)
        together = "".join(axis for axis in together if axis in source.axes)
        mapped = "".join(axis for axis in source.axes if axis not in f"{along}YX{together}")
        data = source.array.transpose(*mapped, *along, "Y", "X", *together).data
        if not together:
            data = data[..., np.newaxis]
        elif len(together) > 1:
            inner_axes = range(1 - len(together), 0)
            data = data.rechunk(dict.fromkeys(inner_axes, -1))
            data = data.reshape((*data.shape[: -len(together)], -1), merge_chunks=False)
        return cls(data, source, mapped, along, together, lead_channel)

    @property
    def plane(self) -> Box:
        """All of one plane."""
        return Box.of(self.data.shape[-3:-1])

    @property
    def mapped_shape(self) -> tuple[int, ...]:
        """The sizes of the mapped axes."""
        return tuple(self.data.shape[: len(self.mapped)])

    @property
    def volumes(self) -> da.Array:
        """The data as (mapped..., Z, Y, X, samples), in which a single plane is a volume of one slice."""
        volumes: da.Array = self.data if self.along else self.data[..., np.newaxis, :, :, :]
        return volumes

    @property
    def channel_names(self) -> list[str]:
        """How a message names each channel that is worked on by itself."""
        array = self.source.array
        if "C" not in self.mapped:
            return ["the image"]
        if "C" in array.coords:
            return [repr(str(name)) for name in array["C"].values]
        return [f"channel {n}" for n in range(array.sizes["C"])]

    def size_of(self, axes: str) -> int:
        """Multiply the sizes of some of the caller's axes."""
        return prod(self.source.array.sizes[axis] for axis in axes)

    def place_of(self, item: Item) -> dict[str, int]:
        """Give an item's index on each of the caller's mapped axes, by letter."""
        corner = self.corner or (0,) * len(item)
        return {axis: start + index for axis, start, index in zip(self.mapped, corner, item, strict=True)}

    def with_data(self, data: da.Array) -> "Stack":
        """Put other pixels in the place of these, such as a part of each plane."""
        return replace(self, data=data)

    def with_companion(self, companion: xr.DataArray) -> "Stack":
        """Add another lettered array as a last sample. It is repeated along the other axes that it lacks."""
        sizes = {axis: size for axis, size in self.source.array.sizes.items() if str(axis) not in self.together}
        repeated = companion.variable.set_dims(sizes)
        arranged = repeated.transpose(*self.mapped, *self.along, "Y", "X").data
        last_sample = da.asarray(arranged)[..., np.newaxis]
        return self.with_data(da.concatenate([self.data, last_sample], -1))

    def label(
        self,
        data: da.Array,
        drop_axes: str = "",
        attrs: dict[Any, Any] | None = None,
        places: Mapping[str, Any] | None = None,
    ) -> xr.DataArray:
        """Give a result the caller's order of axes, and its calibration.

        Parameters
        ----------
        data
            Laid out as the stack's data, less `drop_axes`. A last axis of one sample may be left out.
        drop_axes
            The letters of the axes that the result no longer has.
        attrs
            By default, the source's.
        places
            For a result on another grid, the fractional index in the source of each of its pixels, by axis.
        """
        outer_axes = "".join(axis for axis in f"{self.mapped}{self.along}YX" if axis not in drop_axes)
        sample_axes = "".join(axis for axis in self.together if axis not in drop_axes)
        if len(sample_axes) > 1:
            data = data.reshape((*data.shape[:-1], *map(self.size_of, sample_axes)))
        elif not sample_axes and data.ndim > len(outer_axes):
            data = data[..., 0]
        source = self.source if places is None else self.source.regridded(places)
        return source.label(data, outer_axes + sample_axes, source.array.attrs if attrs is None else attrs)

    def wrap_numbers(self, values: Array) -> Numbers:
        """Give back a number for each item: a float for one, or else an array, labelled if the input was."""
        return self.source.wrap_numbers(values, self.mapped)
