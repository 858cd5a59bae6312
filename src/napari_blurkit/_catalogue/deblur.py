"""The entries of the Deblur dock."""

from collections.abc import Mapping
from typing import Any

from napari_blurkit._catalogue import reports
from napari_blurkit._catalogue.entry import Entry, Kind, Output, whole_result
from napari_blurkit._catalogue.psf import KERNEL_PLOT
from napari_blurkit._plots import psf
from napari_blurkit._plots.plot import Plot


def _depth(options: Mapping[str, Any]) -> str:
    from napari_blurkit.deblur.kernel import is_3d_psf  # The catalogue itself imports no method.

    return "ZI" if is_3d_psf(options["psf"]) else ""


def _plain(name: str, command: str, title: str, result: str, **more: Any) -> Entry:
    return Entry(f"deblur.{name}", command, title, (Output("image", result, Kind.IMAGE, whole_result),), **more)


DEBLURS = (
    _plain("deconvolve", "deconvolve", "Deconvolve with a PSF", "deconvolved", spans=_depth),
    Entry(
        "deblur.blind",
        command="deblur-blind",
        title="Find the blur and undo it",
        at_once=True,
        outputs=(
            Output("image", "deblurred", Kind.IMAGE),
            Output("kernel", "estimated PSF", Kind.KERNEL),
            KERNEL_PLOT,
        ),
        verdict=reports.in_words,
    ),
    Entry(
        "deblur.sharpen",
        command="sharpen",
        title="Sharpen",
        at_once=True,
        outputs=(
            Output("image", "sharpened", Kind.IMAGE),
            Output("kernel", "filter", Kind.KERNEL),
            Output("profile", "filter's profile", Kind.TABLE),
            Output("plot", "plot", Kind.PLOT, lambda call: Plot(psf.filter_profile, call.result)),
        ),
        verdict=reports.in_words,
    ),
    _plain("defocus", "deblur-defocus", "Undo a varying defocus", "refocused"),
    _plain("selective", "deblur-selective", "Deblur only what looks blurred", "selectively deblurred"),
    _plain("unsharp", "unsharp", "Unsharp mask where blurred", "unsharp masked"),
)
