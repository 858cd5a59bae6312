"""The entries of the Motion dock. Each title answers the question of what is known about the motion."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from napari_blurkit._catalogue.entry import Call, Entry, Grid, Kind, Output, plot_output, result_as_text, whole_result
from napari_blurkit._catalogue.video import FRAME_REPORTS, grid_from_first_frame
from napari_blurkit._core.typing import Kernel
from napari_blurkit._plots.motion import plot_camera_response, plot_psf_grid


def _blur_outputs(
    pick_psfs: Callable[[Call], Kernel | None], pick_path: Callable[[Call], pd.DataFrame | None]
) -> tuple[Output, ...]:
    """List the outputs that show which blur was undone."""
    return (
        Output("psfs", "local PSFs", Kind.KERNEL, pick_psfs, drawn=True),
        Output("path", "path", Kind.TABLE, pick_path, drawn=True),
        plot_output(plot_psf_grid, pick_psfs),
    )


def _deblur_entry(name: str, command: str, title: str) -> Entry:
    """Describe a function that returns a `Deblurred`."""
    return Entry(
        name,
        command=command,
        title=title,
        outputs=(
            Output("image", "deblurred", Kind.IMAGE),
            *_blur_outputs(lambda call: call.result.psfs, lambda call: call.result.path),
        ),
        eager=True,
        verdict=result_as_text,
    )


def _given_blur(call: Call) -> Any:
    """Rebuild the blur from the homographies, since `deblur_path` returns only the image."""
    from napari_blurkit.motion.known import blur_from_homographies  # The catalogue itself imports no method.

    return blur_from_homographies(call.source("I"), call.options["homographies"], call.options.get("weights"))


def _grid_of_panorama(call: Call) -> Grid:
    top, left = call.result.attrs["corner"]
    return {"Y": (top, 1), "X": (left, 1)}


MOTIONS = (
    _deblur_entry("motion.deblur_linear", command="deblur-linear", title="It is a straight streak"),
    Entry(
        "motion.estimate_linear",
        command="estimate-linear",
        title="It is a streak, to be measured",
        outputs=(Output("table", "streaks", Kind.TABLE),),
        eager=True,
        verdict=result_as_text,
    ),
    _deblur_entry("motion.deblur_spin", command="deblur-spin", title="It is a turn or a zoom"),
    _deblur_entry("motion.deblur_points", command="deblur-points", title="Where streaks start and end"),
    _deblur_entry("motion.deblur_tracks", command="deblur-tracks", title="The tracks of some marks"),
    Entry(
        "motion.deblur_path",
        command="deblur-path",
        title="Its homographies",
        outputs=(
            Output("image", "deblurred", Kind.IMAGE, whole_result),
            *_blur_outputs(lambda call: _given_blur(call).psfs(), lambda call: _given_blur(call).traces()),
        ),
        eager=True,
        verdict=lambda call: _given_blur(call).summary(),
    ),
    _deblur_entry("motion.deblur_log", command="deblur-log", title="A stage's or gyroscope's log"),
    _deblur_entry("motion.deblur_hybrid", command="deblur-hybrid", title="A fast video of it"),
    _deblur_entry("motion.deblur_objects", command="deblur-objects", title="Which objects moved"),
    _deblur_entry("motion.deblur_shake", command="deblur-shake", title="Nothing: the camera shook"),
    Entry(
        "motion.deblur_video",
        command="deblur-video",
        title="The frames before and after",
        outputs=(Output("video", "deblurred", Kind.IMAGE), *FRAME_REPORTS),
        eager=True,
        verdict=result_as_text,
        grid=grid_from_first_frame,
    ),
    Entry(
        "motion.panorama",
        command="panorama",
        title="It is a pan, to be joined",
        outputs=(Output("image", "panorama", Kind.IMAGE, whole_result),),
        consumes="T",
        eager=True,
        keeps="TIC",
        grid=_grid_of_panorama,
    ),
    Entry(
        "motion.deblur_pair",
        command="deblur-pair",
        title="A short, noisy exposure",
        outputs=(Output("image", "deblurred", Kind.IMAGE, whole_result),),
        eager=True,
    ),
    Entry(
        "motion.merge_exposures",
        command="merge-exposures",
        title="An exposure bracket",
        outputs=(
            Output("image", "merged", Kind.IMAGE),
            Output("tone_mapped", "tone-mapped", Kind.IMAGE),
            Output("exposures", "table of exposures", Kind.TABLE),
            Output("curve", "response curve", Kind.TABLE, lambda call: call.result.response),
            plot_output(plot_camera_response, lambda call: call.result.response),
        ),
        consumes="T",
        eager=True,
        verdict=result_as_text,
    ),
    Entry(
        "motion.upsample_map",
        command="upsample-map",
        title="A coarse depth map, to be enlarged",
        outputs=(Output("map", "upsampled map", Kind.MAP, whole_result),),
        eager=True,
    ),
)
