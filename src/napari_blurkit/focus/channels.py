"""Which samples of a stack are fused together, and which of them the focus is judged on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from napari_blurkit._arrays.axes import stack_axis
from napari_blurkit._arrays.inputs import as_input, depth_positions
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.provenance import origin_of
from napari_blurkit._core.typing import Array
from napari_blurkit.focus.samples import to_planes


def as_z_stack(stack: object, axes: str | None, channel: int | str | None = None) -> Stack:
    """Arrange a caller's stack as (..., Z, Y, X, samples). Colours go together, and so do channels if one leads."""
    source = as_input(stack, axes, leading="Z")
    z = stack_axis(source.axes, source.array.shape, "Z")
    return Stack.of(source, along=z, together="S" if channel is None else "CS", channel=channel)


def height_attrs(stack: Stack) -> dict[Any, Any]:
    """Return the attrs of a height in `stack`: where it came from, and its unit if the Z axis has one."""
    array = stack.source.array
    attrs = origin_of(array.attrs)
    is_calibrated = depth_positions(array, stack.along) is not None
    if is_calibrated and (unit := array[stack.along].attrs.get("units")):
        attrs["units"] = unit
    return attrs


@dataclass(frozen=True)
class Channels:
    """The channels that are fused together. They lie side by side on the last axis, each with `samples` values."""

    count: int
    samples: int
    lead: int

    @classmethod
    def of(cls, stack: Stack) -> "Channels":
        """Describe the last axis of `stack`."""
        count = stack.size_of("C") if "C" in stack.together else 1
        return cls(count, stack.data.shape[-1] // count, stack.lead_channel or 0)

    @property
    def lead_colours(self) -> slice:
        """The `colours` of the channel that the focus is judged on."""
        return self.colours(self.lead)

    def colours(self, channel: int) -> slice:
        """Index the samples that make up a channel's brightness, which leaves out alpha."""
        first = channel * self.samples
        has_alpha = self.samples in (2, 4)
        return slice(first, first + (self.samples - 1 if has_alpha else self.samples))

    def brightness(self, pixels: Array, dtype: DTypeLike) -> Array:
        """Return the lead channel's brightness in (Y, X, samples)."""
        colours = to_planes(pixels)[self.lead_colours]
        total: Array = colours[0].astype(dtype)
        with np.errstate(invalid="ignore", over="ignore"):
            for colour in colours[1:]:
                total += colour
        total /= len(colours)
        return total
