"""The entries of the Deblur dock."""

from typing import Any

import xarray as xr

from napari_blurkit._catalogue.entry import (
    Call,
    Entry,
    Kind,
    Options,
    Output,
    plot_output,
    result_as_text,
    whole_result,
)
from napari_blurkit._catalogue.psf import KERNEL_PLOT
from napari_blurkit._plots.psf import plot_filter_gain


def _axes_spanned_by_psf(options: Options) -> str:
    """Return the axes that a 3-D PSF blurs along, besides Y and X."""
    from napari_blurkit.deblur.psf_preparation import is_3d_psf  # The catalogue itself imports no method.

    if options["psf"] is None:
        return "Z"
    return "ZI" if is_3d_psf(options["psf"]) else ""


def _settle_recipes(image: xr.DataArray, options: Options) -> dict[str, Any]:
    from napari_blurkit.deblur.deconvolution import settled_recipes

    return settled_recipes(image, options)


def _recipes_as_text(call: Call) -> str:
    from napari_blurkit.deblur.deconvolution import RECIPES

    return str(call.result.encoding[RECIPES])


DEBLURS = (
    Entry(
        "deblur.deconvolve",
        command="deconvolve",
        title="Deconvolve",
        outputs=(Output("image", "deconvolved", Kind.IMAGE, whole_result),),
        spans=_axes_spanned_by_psf,
        verdict=_recipes_as_text,
        shared_encoding=_settle_recipes,
    ),
    Entry(
        "deblur.blind",
        command="deblur-blind",
        title="Find the blur and undo it",
        outputs=(
            Output("image", "deblurred", Kind.IMAGE),
            Output("kernel", "estimated PSF", Kind.KERNEL),
            KERNEL_PLOT,
        ),
        eager=True,
        verdict=result_as_text,
    ),
    Entry(
        "deblur.sharpen",
        command="sharpen",
        title="Sharpen",
        outputs=(
            Output("image", "sharpened", Kind.IMAGE),
            Output("kernel", "filter", Kind.KERNEL),
            Output("profile", "filter's profile", Kind.TABLE),
            plot_output(plot_filter_gain),
        ),
        eager=True,
        verdict=result_as_text,
    ),
    Entry(
        "deblur.defocus",
        command="deblur-defocus",
        title="Undo a varying defocus",
        outputs=(Output("image", "refocused", Kind.IMAGE, whole_result),),
    ),
    Entry(
        "deblur.selective",
        command="deblur-selective",
        title="Deblur only what looks blurred",
        outputs=(Output("image", "selectively deblurred", Kind.IMAGE, whole_result),),
    ),
    Entry(
        "deblur.unsharp",
        command="unsharp",
        title="Unsharp mask where blurred",
        outputs=(Output("image", "unsharp masked", Kind.IMAGE, whole_result),),
    ),
)
