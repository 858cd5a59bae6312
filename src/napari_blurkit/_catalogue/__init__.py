"""Which functions are offered, under which title, and what each result is. Docks and commands are built from this."""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any

from napari_blurkit._catalogue import reports
from napari_blurkit._catalogue.coded import CODED
from napari_blurkit._catalogue.deblur import DEBLURS
from napari_blurkit._catalogue.entry import Entry, Kind, Output, whole_result
from napari_blurkit._catalogue.motion import MOTIONS
from napari_blurkit._catalogue.psf import PSFS
from napari_blurkit._catalogue.video import VIDEOS
from napari_blurkit._core.errors import InputError
from napari_blurkit._plots import tables
from napari_blurkit._plots.plot import Plot

FUSE = Entry(
    "focus.fuse",
    command="fuse",
    title="Focus stack",
    consumes="Z",
    outputs=(
        Output("image", "fused", Kind.IMAGE),
        Output("height", "height", Kind.HEIGHT, hidden=True),
        Output("confidence", "confidence", Kind.FRACTION, hidden=True),
    ),
    verdict=reports.in_words,
    settles=lambda stack, options: resolve_name("napari_blurkit.focus.fusion:settled_optics")(stack, options),
)

PROJECT = Entry(
    "focus.project",
    command="project",
    title="Plain projection",
    consumes="Z",
    outputs=(
        Output(
            "image",
            "projection",
            Kind.IMAGE,
            whole_result,
            named_by="mode",
            has_own_scale=lambda options: options.get("mode") in ("sum", "std"),
        ),
    ),
)

_SHARP, _BLURRED, _FLAT = ("sharp", "lime"), ("blurred", "magenta"), ("flat", "gray")

MAPS = (
    Entry(
        "maps.blur_probability",
        command="blur-probability",
        title="Blur probability",
        outputs=(Output("probability", "blur probability", Kind.MAP, whole_result, lambda options: (0, 1)),),
    ),
    Entry(
        "maps.defocus_radius",
        command="defocus-radius",
        title="Defocus radius",
        outputs=(
            Output(
                "radius",
                "defocus radius (px)",
                Kind.MAP,
                whole_result,
                lambda options: (0, options["largest"]) if options["psfs"] is None else None,
            ),
        ),
    ),
    Entry(
        "maps.in_focus",
        command="in-focus",
        title="In-focus mask",
        outputs=(Output("mask", "in focus", Kind.LABELS, whole_result, classes=(_SHARP,)),),
        verdict=lambda call: "Green is in focus. If a microscope's best focus is left out, raise the binning.",
    ),
    Entry(
        "maps.blur_labels",
        command="blur-labels",
        title="Sharp, blurred or flat",
        outputs=(Output("labels", "blur labels", Kind.LABELS, whole_result, classes=(_SHARP, _BLURRED, _FLAT)),),
        verdict=lambda call: "Label 1 (green) is sharp, 2 (magenta) is blurred, and 3 (grey) is too flat to tell.",
    ),
    Entry(
        "maps.sharpness",
        command="sharpness",
        title="Local sharpness",
        outputs=(Output("sharpness", "sharpness", Kind.MAP, whole_result),),
    ),
)

MEASURES = (
    Entry(
        "metrics.measure",
        command="measure",
        title="Measure planes",
        at_once=True,
        outputs=(
            Output("measures", "measures", Kind.TABLE, whole_result),
            Output("plot", "plot", Kind.PLOT, lambda call: Plot(tables.series, call.result)),
        ),
        verdict=reports.about_outliers,
    ),
    Entry(
        "focus.best_plane",
        command="best-plane",
        title="Find the best plane",
        consumes="Z",
        at_once=True,
        outputs=(Output("planes", "best planes", Kind.TABLE, reports.best_planes),),
        verdict=reports.about_best_planes,
    ),
    Entry(
        "focus.keep_in_focus",
        command="keep-in-focus",
        title="Keep the planes in focus",
        at_once=True,
        outputs=(Output("image", "planes in focus", Kind.IMAGE, whole_result),),
        verdict=reports.about_kept_slices,
        grid=lambda call: {str(call.result["slice"].dims[0]): (int(call.result["slice"][0]), 1)},
    ),
    Entry(
        "metrics.tune_denoiser",
        command="tune-denoiser",
        title="Tune a denoiser",
        at_once=True,
        outputs=(
            Output("image", "denoised", Kind.IMAGE),
            Output("curve", "tuning curve", Kind.TABLE),
            Output("plot", "plot", Kind.PLOT, lambda call: Plot(tables.tuning, call.result)),
        ),
        verdict=reports.about_tuning,
    ),
)

ENTRIES = (FUSE, PROJECT, *MAPS, *MEASURES, *PSFS, *DEBLURS, *VIDEOS, *MOTIONS, *CODED)
ON_IMAGES = tuple(entry for entry in ENTRIES if entry.takes_image)


def entry_for(function: Callable[..., Any]) -> Entry:
    """Find a function's entry."""
    for entry in ON_IMAGES:
        if entry.function is function:
            return entry
    offered = ", ".join(entry.name for entry in ON_IMAGES)
    raise InputError(f"{getattr(function, '__name__', function)} cannot be applied to a layer. These can: {offered}.")
