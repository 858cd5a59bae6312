"""The entries of the Focus stack dock."""

from typing import Any

import xarray as xr

from napari_blurkit._catalogue.entry import Entry, Kind, Options, Output, result_as_text, whole_result


def _settle_optics(stack: xr.DataArray, options: Options) -> dict[str, Any]:
    from napari_blurkit.focus.fusion import settled_optics  # The catalogue itself imports no method.

    return settled_optics(stack, options)


def _is_statistic(options: Options) -> bool:
    return options.get("mode") in ("sum", "std")


FUSE = Entry(
    "focus.fuse",
    command="fuse",
    title="Focus stack",
    outputs=(
        Output("image", "fused", Kind.IMAGE),
        Output("height", "height", Kind.HEIGHT, hidden=True),
        Output("confidence", "confidence", Kind.FRACTION, hidden=True),
    ),
    consumes="Z",
    verdict=result_as_text,
    shared_encoding=_settle_optics,
)

PROJECT = Entry(
    "focus.project",
    command="project",
    title="Plain projection",
    outputs=(Output("image", "projection", Kind.IMAGE, whole_result, named_by="mode", has_own_scale=_is_statistic),),
    consumes="Z",
)
