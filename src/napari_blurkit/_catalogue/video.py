"""The entries of the Video dock."""

from functools import partial

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import as_input
from napari_blurkit._arrays.regions import last_box
from napari_blurkit._catalogue import reports
from napari_blurkit._catalogue.entry import Call, Entry, Grid, Kind, Output, whole_result
from napari_blurkit._plots import video
from napari_blurkit._plots.plot import Plot

FRAME_REPORTS = (
    Output("frames", "table of frames", Kind.TABLE),
    Output("plot", "plot", Kind.PLOT, lambda call: Plot(video.frames, call.result.frames)),
)


def from_first(call: Call) -> Grid:
    """Place a new video at the first frame that was used."""
    axes = as_input(call.image, call.options.get("axes"), "T").axes
    return {"T" if "T" in axes else "I": (call.options.get("first", 0), 1)}


def _in_box(call: Call, factor: int = 1) -> Grid:
    sizes = as_input(call.image, call.options.get("axes"), "T").array.sizes
    box = last_box(call.options.get("shapes"), Box.of((sizes["Y"], sizes["X"])), 1)
    return {axis: (side.start - 0.5 + 0.5 / factor, 1 / factor) for axis, side in (("Y", box.rows), ("X", box.cols))}


_entry = partial(Entry, at_once=True, verdict=reports.in_words)

TURBULENCE = _entry(
    "video.remove_turbulence",
    "remove-turbulence",
    "Remove turbulence",
    (
        Output("image", "restored", Kind.IMAGE),
        Output("registered", "registered mean", Kind.IMAGE, hidden=True),
        Output("fused", "sharpest patches", Kind.IMAGE, hidden=True),
        *FRAME_REPORTS,
        Output("displacement", "displacement field", Kind.TABLE),
    ),
    consumes="T",
    grid=_in_box,
)

VIDEOS = (
    TURBULENCE,
    _entry(
        "video.lucky_image",
        "lucky-image",
        "Lucky imaging",
        (Output("image", "lucky image", Kind.IMAGE), *FRAME_REPORTS),
        consumes="T",
        grid=_in_box,
    ),
    _entry(
        "video.restore_frames",
        "restore-frames",
        "Restore every frame",
        (Output("video", "restored video", Kind.IMAGE), *FRAME_REPORTS),
        grid=lambda call: from_first(call) | _in_box(call),
    ),
    _entry(
        "video.stabilize",
        "stabilize",
        "Stabilize",
        (Output("video", "stabilized", Kind.IMAGE), *FRAME_REPORTS),
        grid=from_first,
    ),
    Entry(
        "video.super_resolve",
        "super-resolve",
        "Super-resolve",
        (Output("image", "super-resolved", Kind.IMAGE, whole_result),),
        consumes="T",
        at_once=True,
        grid=lambda call: _in_box(call, call.options.get("factor", 2)),
    ),
)
