"""The entries of the Motion dock. Each title answers the question of what is known about the motion."""

from functools import partial
from typing import Any

from napari_blurkit._arrays.inputs import as_input
from napari_blurkit._catalogue import reports
from napari_blurkit._catalogue.entry import Call, Entry, Kind, Output, whole_result
from napari_blurkit._catalogue.video import FRAME_REPORTS, from_first
from napari_blurkit._plots import motion
from napari_blurkit._plots.plot import Plot

_entry = partial(Entry, at_once=True)


def _drawn(image: Output, psfs: Any, path: Any) -> tuple[Output, ...]:
    return (
        image,
        Output("psfs", "local PSFs", Kind.KERNEL, psfs, drawn=True),
        Output("path", "path", Kind.TABLE, path, drawn=True),
        Output(
            "plot", "plot", Kind.PLOT, lambda call: None if (grid := psfs(call)) is None else Plot(motion.psfs, grid)
        ),
    )


def _deblur(name: str, title: str) -> Entry:
    outputs = _drawn(
        Output("image", "deblurred", Kind.IMAGE), lambda call: call.result.psfs, lambda call: call.result.path
    )
    return _entry(f"motion.deblur_{name}", f"deblur-{name}", title, outputs, verdict=reports.in_words)


def _given_path(call: Call) -> Any:
    from napari_blurkit.motion.known import along_path  # The catalogue itself imports no method.

    options = call.options
    return along_path(as_input(call.image, options.get("axes"), "I"), options["homographies"], options.get("weights"))


MOTIONS = (
    _deblur("linear", "It is a straight streak"),
    _entry(
        "motion.estimate_linear",
        "estimate-linear",
        "It is a streak, to be measured",
        (Output("table", "streaks", Kind.TABLE),),
        verdict=reports.in_words,
    ),
    _deblur("spin", "It is a turn or a zoom"),
    _deblur("points", "Where streaks start and end"),
    _deblur("tracks", "The tracks of some marks"),
    _entry(
        "motion.deblur_path",
        "deblur-path",
        "Its homographies",
        _drawn(
            Output("image", "deblurred", Kind.IMAGE, whole_result),
            lambda call: _given_path(call).psfs(),
            lambda call: _given_path(call).traces(),
        ),
        verdict=lambda call: _given_path(call).summary(),
    ),
    _deblur("log", "A stage's or gyroscope's log"),
    _deblur("hybrid", "A fast video of it"),
    _deblur("objects", "Which objects moved"),
    _deblur("shake", "Nothing: the camera shook"),
    _entry(
        "motion.deblur_video",
        "deblur-video",
        "The frames before and after",
        (Output("video", "deblurred", Kind.IMAGE), *FRAME_REPORTS),
        verdict=reports.in_words,
        grid=from_first,
    ),
    _entry(
        "motion.panorama",
        "panorama",
        "It is a pan, to be joined",
        (Output("image", "panorama", Kind.IMAGE, whole_result),),
        consumes="T",
        keeps="TIC",
        grid=lambda call: {axis: (at, 1) for axis, at in zip("YX", call.result.attrs["corner"], strict=True)},
    ),
    _entry(
        "motion.deblur_pair",
        "deblur-pair",
        "A short, noisy exposure",
        (Output("image", "deblurred", Kind.IMAGE, whole_result),),
    ),
    _entry(
        "motion.merge_exposures",
        "merge-exposures",
        "An exposure bracket",
        (
            Output("image", "merged", Kind.IMAGE),
            Output("tone_mapped", "tone-mapped", Kind.IMAGE),
            Output("exposures", "table of exposures", Kind.TABLE),
            Output("curve", "response curve", Kind.TABLE, lambda call: call.result.response),
            Output("plot", "plot", Kind.PLOT, lambda call: Plot(motion.response, call.result.response)),
        ),
        consumes="T",
        verdict=reports.in_words,
    ),
    _entry(
        "motion.upsample_map",
        "upsample-map",
        "A coarse depth map, to be enlarged",
        (Output("map", "upsampled map", Kind.MAP, whole_result),),
    ),
)
