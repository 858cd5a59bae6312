"""The entries of the Sheet dock."""

from typing import Any

import xarray as xr

from napari_blurkit._arrays.axes import stack_axis
from napari_blurkit._catalogue.entry import Call, Entry, Grid, Kind, Options, Output, whole_result


def _settle_sheets(stack: xr.DataArray, options: Options) -> dict[str, Any]:
    from napari_blurkit.focus.sheets.surface import settled_sheets  # The catalogue itself imports no method.

    return settled_sheets(stack, options)


def _slab_in_the_middle(call: Call) -> Grid:
    """Lay a flattened slab across the middle of its stack, where the slider starts."""
    if call.options.get("mode") != "slab":
        return {}
    source = call.source("Z")
    z = stack_axis(source.axes, source.array.shape, "Z")
    depth = call.result.shape[source.axes.index(z)]
    return {z: ((source.array.sizes[z] - depth) // 2, 1)}


FIND_SURFACE = Entry(
    "focus.find_surface",
    command="find-surface",
    title="Find the sheet",
    outputs=(Output("height", "sheet height", Kind.HEIGHT, whole_result),),
    consumes="Z",
    eager=True,
    shared_encoding=_settle_sheets,
)

PROJECT_SURFACE = Entry(
    "focus.project_surface",
    command="project-surface",
    title="Project the sheet",
    outputs=(Output("image", "sheet", Kind.IMAGE, whole_result, named_by="mode"),),
    consumes="Z",
    paired=True,
    grid=_slab_in_the_middle,
)

SHEETS = (FIND_SURFACE, PROJECT_SURFACE)
