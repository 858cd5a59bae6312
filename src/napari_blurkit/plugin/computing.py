"""Running a catalogue function on a source. Nothing here touches a layer, so it can run in any thread."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from napari_blurkit._catalogue import Entry
from napari_blurkit._core.axes import stack_axis
from napari_blurkit._core.execute import compute
from napari_blurkit._core.labelled import depth_positions
from napari_blurkit._core.tiles import LARGEST_PLANE
from napari_blurkit._core.typing import Array
from napari_blurkit.plugin.on_demand import OnDemand, Results
from napari_blurkit.plugin.source import Source

_SERIES_BYTES = 128 << 20
"""A series of stacks that is larger than this is computed as it is browsed."""
_OVERVIEW_SIDE = 2048


@dataclass(frozen=True, eq=False)
class Outcome:
    """A finished run."""

    entry: Entry
    source: Source
    options: dict[str, Any]
    consumed: str
    levels: list[Results]
    """From full size down. They are in memory, unless `on_demand`."""
    on_demand: bool
    tools: dict[str, Any] = field(default_factory=dict)
    """State that a dock's tools keep for as long as these results live."""

    @property
    def positions(self) -> Array:
        """What the height is at each slice."""
        known = depth_positions(self.source.array, self.consumed)
        return np.arange(self.source.array.sizes[self.consumed]) if known is None else known


def run(entry: Entry, source: Source, options: dict[str, Any]) -> Outcome:
    """Compute everything or, for a long series or a mosaic, only what will be seen first."""
    array, call = source.array, partial(entry.results, **options)
    consumed = stack_axis("".join(map(str, array.dims)), array.shape, entry.consumes)
    sliders = "".join(str(axis) for axis in array.dims if axis not in (consumed, *"CYXS"))
    is_mosaic = array.sizes["Y"] * array.sizes["X"] > LARGEST_PLANE
    is_long = array.nbytes > _SERIES_BYTES and any(array.sizes[axis] > 1 for axis in sliders)
    if not (is_mosaic or is_long):
        lazy = call(array)
        pixels = compute(*(result.data for result in lazy.values()), local=source.in_memory)
        results = {name: lazy[name].copy(data=data) for name, data in zip(lazy, pixels, strict=True)}
        return Outcome(entry, source, options, consumed, [results], on_demand=False)

    pyramid = _pyramid(source.levels, consumed) if is_mosaic else [array]
    levels = [OnDemand(call, level, sliders, source.in_memory).results() for level in pyramid]
    first_view = levels[-1][entry.outputs[0].field].isel({axis: source.place[axis] for axis in sliders})
    compute(first_view.data, local=True)
    return Outcome(entry, source, options, consumed, levels, on_demand=True)


def _pyramid(levels: list[xr.DataArray], consumed: str) -> list[xr.DataArray]:
    """Use the source's own levels as far as they shrink only the plane and the depth, then skip pixels."""
    fixed = [axis for axis in levels[0].dims if axis not in (consumed, "Y", "X")]
    pyramid = levels[:1]
    for level in levels[1:]:
        if (
            all(level.sizes[axis] == levels[0].sizes[axis] for axis in fixed)
            and level.sizes["X"] < pyramid[-1].sizes["X"]
        ):
            pyramid.append(level)
    while max(pyramid[-1].sizes["Y"], pyramid[-1].sizes["X"]) > _OVERVIEW_SIDE:
        pyramid.append(pyramid[-1].isel(Y=slice(None, None, 2), X=slice(None, None, 2)))
    return pyramid
