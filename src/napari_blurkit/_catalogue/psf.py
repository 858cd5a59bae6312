"""The entries of the PSF dock."""

import pandas as pd

from napari_blurkit._arrays.tables import axes_in
from napari_blurkit._catalogue.entry import Call, Entry, Kind, Output, plot_output, result_as_text, whole_result
from napari_blurkit._plots.psf import plot_edge_fit, plot_kernel, plot_mtf
from napari_blurkit._plots.tables import plot_measures

_KERNEL = Output("kernel", "PSF", Kind.KERNEL)
KERNEL_PLOT = plot_output(plot_kernel, lambda call: call.result.kernel)


def model_entry(name: str, command: str, title: str) -> Entry:
    """Describe a function that makes a PSF, and takes an image only for its pixel size."""
    return Entry(
        name,
        command=command,
        title=f"Model: {title}",
        outputs=(Output("kernel", f"{title} PSF", Kind.KERNEL, whole_result), plot_output(plot_kernel)),
        eager=True,
        keeps="ZI",
        verdict=_describe_kernel,
    )


def _describe_kernel(call: Call) -> str:
    shape = " x ".join(str(side) for side in call.result.shape)
    return f"The kernel has {shape} pixels."


def _sigma_by_frame(call: Call) -> pd.DataFrame:
    """Keep only each frame's place and sigma, and mark those that are not to be trusted as outliers."""
    table = call.result
    columns = [name for name in table if name[0].isupper() or name == "sigma"]
    if not axes_in(table):
        return table[columns]
    return table[columns].assign(outlier=~table["reliable"])


def _describe_widths(call: Call) -> str:
    """Say how the width changes from frame to frame."""
    sigma = call.result["sigma"]
    verdict = f"Sigma goes from {sigma.min():.3g} to {sigma.max():.3g} px."
    unreliable_count = int((~call.result["reliable"]).sum())
    if unreliable_count:
        verdict += f" {unreliable_count} of {len(sigma)} planes have a poor fit, or no edge."
    return verdict


WIDEFIELD = model_entry("psf.widefield", command="psf-widefield", title="widefield")
CONFOCAL = model_entry("psf.confocal", command="psf-confocal", title="confocal")
MODELS = (
    model_entry("psf.gaussian", command="psf-gaussian", title="Gaussian"),
    model_entry("psf.disc", command="psf-disc", title="disc"),
    model_entry("psf.line", command="psf-line", title="line"),
    model_entry("psf.airy", command="psf-airy", title="Airy"),
    WIDEFIELD,
    CONFOCAL,
)

PSFS = (
    Entry(
        "psf.from_edges",
        command="psf-edges",
        title="From edges",
        outputs=(
            _KERNEL,
            Output("grid", "PSF grid", Kind.KERNEL),
            Output("edges", "edges", Kind.TABLE, marked="sigma"),
            plot_output(plot_edge_fit),
        ),
        eager=True,
        keeps="",
        verdict=result_as_text,
    ),
    Entry(
        "psf.by_frame",
        command="psf-by-frame",
        title="From edges, frame by frame",
        outputs=(Output("widths", "widths", Kind.TABLE, whole_result), plot_output(plot_measures, _sigma_by_frame)),
        eager=True,
        verdict=_describe_widths,
    ),
    Entry(
        "psf.slanted_edge",
        command="mtf",
        title="MTF of a slanted edge",
        outputs=(
            Output("channels", "MTF figures", Kind.TABLE),
            Output("curves", "MTF curves", Kind.TABLE),
            Output("spread", "edge and line spread", Kind.TABLE),
            plot_output(plot_mtf),
        ),
        eager=True,
        keeps="C",
        verdict=result_as_text,
    ),
    Entry(
        "psf.from_corner",
        command="psf-corner",
        title="From a corner",
        outputs=(_KERNEL, KERNEL_PLOT),
        eager=True,
        keeps="",
        verdict=result_as_text,
    ),
    Entry(
        "psf.from_points",
        command="psf-points",
        title="From beads or stars",
        outputs=(_KERNEL, Output("points", "widths", Kind.TABLE, marked="fwhm X"), KERNEL_PLOT),
        eager=True,
        keeps="ZI",
        verdict=result_as_text,
    ),
    *MODELS,
)
