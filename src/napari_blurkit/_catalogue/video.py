"""The entries of the Video dock."""

from napari_blurkit._catalogue.entry import Call, Entry, Grid, Kind, Output, plot_output, result_as_text, whole_result
from napari_blurkit._plots.video import plot_frames

FRAME_REPORTS = (
    Output("frames", "table of frames", Kind.TABLE),
    plot_output(plot_frames, lambda call: call.result.frames),
)


def grid_from_first_frame(call: Call) -> Grid:
    """Place a new video at the first frame that was used."""
    time_axis = "T" if "T" in call.source("T").axes else "I"
    return {time_axis: (call.options.get("first", 0), 1)}


def _grid_in_box(call: Call, factor: int = 1) -> Grid:
    """Place an image over the box that was drawn. Its pixels are `factor` times smaller than the source's."""
    box = call.drawn_box()
    return {
        "Y": (box.rows.start - 0.5 + 0.5 / factor, 1 / factor),
        "X": (box.cols.start - 0.5 + 0.5 / factor, 1 / factor),
    }


def _grid_of_restored_frames(call: Call) -> Grid:
    return grid_from_first_frame(call) | _grid_in_box(call)


def _grid_of_super_resolved(call: Call) -> Grid:
    return _grid_in_box(call, call.options.get("factor", 2))


TURBULENCE = Entry(
    "video.remove_turbulence",
    command="remove-turbulence",
    title="Remove turbulence",
    outputs=(
        Output("image", "restored", Kind.IMAGE),
        Output("registered", "registered mean", Kind.IMAGE, hidden=True),
        Output("fused", "sharpest patches", Kind.IMAGE, hidden=True),
        *FRAME_REPORTS,
        Output("displacement", "displacement field", Kind.TABLE),
    ),
    consumes="T",
    eager=True,
    verdict=result_as_text,
    grid=_grid_in_box,
)

VIDEOS = (
    TURBULENCE,
    Entry(
        "video.lucky_image",
        command="lucky-image",
        title="Lucky imaging",
        outputs=(Output("image", "lucky image", Kind.IMAGE), *FRAME_REPORTS),
        consumes="T",
        eager=True,
        verdict=result_as_text,
        grid=_grid_in_box,
    ),
    Entry(
        "video.restore_frames",
        command="restore-frames",
        title="Restore every frame",
        outputs=(Output("video", "restored video", Kind.IMAGE), *FRAME_REPORTS),
        eager=True,
        verdict=result_as_text,
        grid=_grid_of_restored_frames,
    ),
    Entry(
        "video.stabilize",
        command="stabilize",
        title="Stabilize",
        outputs=(Output("video", "stabilized", Kind.IMAGE), *FRAME_REPORTS),
        eager=True,
        verdict=result_as_text,
        grid=grid_from_first_frame,
    ),
    Entry(
        "video.super_resolve",
        command="super-resolve",
        title="Super-resolve",
        outputs=(Output("image", "super-resolved", Kind.IMAGE, whole_result),),
        consumes="T",
        eager=True,
        grid=_grid_of_super_resolved,
    ),
)
