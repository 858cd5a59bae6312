"""Arranging a stack's axes for fusion, and putting the results' axes back."""

from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from napari_blurkit._arrays.axes import stack_axis
from napari_blurkit._arrays.inputs import InputArray, as_input, channel_index, depth_positions
from napari_blurkit._core.provenance import origin_of
from napari_blurkit._core.typing import Array
from napari_blurkit.focus.samples import to_planes


@dataclass(frozen=True)
class Channels:
    """The channels that are fused together. They lie side by side on the last axis, each with `samples` values."""

    count: int
    samples: int
    lead: int

    def colours(self, channel: int) -> slice:
        """Index the samples that make up a channel's brightness, which leaves out alpha."""
        first = channel * self.samples
        return slice(first, first + {2: 1, 4: 3}.get(self.samples, self.samples))

    def brightness(self, plane: Array, dtype: Any) -> Array:
        """Return the lead channel's brightness in a (Y, X, samples) plane."""
        first, *others = to_planes(plane)[self.colours(self.lead)]
        total = first.astype(dtype)
        with np.errstate(invalid="ignore", over="ignore"):
            for colour in others:
                total += colour
        return np.divide(total, 1 + len(others), out=total)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class FocusStack:
    """A caller's stack, as a lazy array with the axes (..., Z, Y, X, samples)."""

    data: da.Array
    channels: Channels
    source: InputArray
    z: str
    mapped: str
    """The letters of the leading axes."""
    joint: str
    """The letters of the axes that were merged into the last one."""

    @classmethod
    def of(cls, stack: Any, axes: str | None, channel: int | str | None) -> "FocusStack":
        """Check and arrange `stack`. RGB samples go together, and so do the channels if one of them leads."""
        source = as_input(stack, axes, leading="Z")
        array = source.array
        z = stack_axis(source.axes, array.shape, "Z")
        lead = 0 if channel is None else channel_index(array, channel)
        joint = "".join(letter for letter in ("S" if channel is None else "CS") if letter in source.axes)
        mapped = "".join(letter for letter in source.axes if letter not in f"{z}YX{joint}")
        data = array.transpose(*mapped, z, "Y", "X", *joint).data
        channels = Channels(array.sizes["C"] if "C" in joint else 1, array.sizes.get("S", 1), lead)
        if len(joint) == 2:
            data = data.rechunk({-1: -1}).reshape((*data.shape[:-2], -1), merge_chunks=False)
        return cls(data if joint else data[..., np.newaxis], channels, source, z, mapped, joint)

    @property
    def z_positions(self) -> Array | None:
        """Where each slice lies, if the stack is calibrated."""
        return depth_positions(self.source.array, self.z)

    @property
    def channel_names(self) -> list[str]:
        """Name each channel that is fused on its own."""
        array = self.source.array
        if "C" not in self.mapped:
            return ["the image"]
        if "C" in array.coords:
            return [repr(str(name)) for name in array["C"].values]
        return [f"channel {n}" for n in range(array.sizes["C"])]

    def channel_of(self, item: tuple[int, ...]) -> int:
        """Say which of those channels an index on the mapped axes belongs to."""
        return item[self.mapped.index("C")] if "C" in self.mapped else 0

    def place_of(self, item: tuple[int, ...]) -> str:
        """Put an index on the mapped axes into words, such as "T=3, C=0"."""
        return ", ".join(f"{axis}={index}" for axis, index in zip(self.mapped, item, strict=True))

    def witness_places(self) -> list[tuple[int, ...]]:
        """Index the first, the middle and the last time point or position, on the mapped axes other than C."""
        sizes = [size for axis, size in zip(self.mapped, self.data.shape, strict=False) if axis != "C"]
        ends = [tuple(0 for _ in sizes), tuple(size // 2 for size in sizes), tuple(size - 1 for size in sizes)]
        return sorted(set(ends))

    def witnesses(self) -> "FocusStack":
        """Keep of each of those axes only its first, middle and last place."""
        data = self.data
        for n, axis in enumerate(self.mapped):
            if axis != "C" and data.shape[n] > 3:
                data = da.take(data, [0, data.shape[n] // 2, data.shape[n] - 1], axis=n)
        return replace(self, data=data)

    def named(self, image: da.Array) -> xr.DataArray:
        """Name the axes of a (..., Y, X, samples) image, and split the last one back into those that it joined."""
        if not self.joint:
            image = image[..., 0]
        elif len(self.joint) == 2:
            image = image.reshape((*image.shape[:-1], self.channels.count, self.channels.samples))
        return xr.DataArray(image, dims=(*self.mapped, "Y", "X", *self.joint))

    def give_back(self, image: da.Array, height: da.Array, confidence: da.Array) -> list[Any]:
        """Return the results in the caller's order of axes and kind of array."""
        source, plane = self.source, self.mapped + "YX"
        origin = origin_of(source.array.attrs)
        unit = None if self.z_positions is None else source.array[self.z].attrs.get("units")
        return source.give_back(
            source.result(self.named(image).data, plane + self.joint, source.array.attrs),
            source.result(height, plane, origin | ({"units": unit} if unit else {})),
            source.result(confidence, plane, origin),
        )
