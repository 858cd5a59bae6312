"""The entries of the PSF dock."""

from napari_blurkit._catalogue import reports
from napari_blurkit._catalogue.entry import Entry, Kind, Output, whole_result
from napari_blurkit._plots import psf
from napari_blurkit._plots.plot import Plot

_KERNEL = Output("kernel", "PSF", Kind.KERNEL)
KERNEL_PLOT = Output("plot", "plot", Kind.PLOT, lambda call: Plot(psf.kernel, call.result.kernel))


def model_entry(name: str, command: str, title: str) -> Entry:
    """Describe a function that makes a PSF, and takes an image only for its pixel size."""
    return Entry(
        name,
        command=command,
        title=f"Model: {title}",
        at_once=True,
        keeps="Z",
        outputs=(
            Output("kernel", f"{title} PSF", Kind.KERNEL, whole_result),
            Output("plot", "plot", Kind.PLOT, lambda call: Plot(psf.kernel, call.result)),
        ),
        verdict=reports.about_kernel,
    )


def _model(name: str, title: str) -> Entry:
    return model_entry(f"psf.{name}", f"psf-{name}", title)


WIDEFIELD = _model("widefield", "widefield")
MODELS = (
    _model("gaussian", "Gaussian"),
    _model("disc", "disc"),
    _model("line", "line"),
    _model("airy", "Airy"),
    WIDEFIELD,
)

PSFS = (
    Entry(
        "psf.from_edges",
        command="psf-edges",
        title="From edges",
        at_once=True,
        keeps="",
        outputs=(
            _KERNEL,
            Output("grid", "PSF grid", Kind.KERNEL),
            Output("edges", "edges", Kind.TABLE, marked="sigma"),
            Output("plot", "plot", Kind.PLOT, lambda call: Plot(psf.edges, call.result)),
        ),
        verdict=reports.in_words,
    ),
    Entry(
        "psf.by_frame",
        command="psf-by-frame",
        title="From edges, frame by frame",
        at_once=True,
        outputs=(
            Output("widths", "widths", Kind.TABLE, whole_result),
            Output("plot", "plot", Kind.PLOT, reports.widths_plot),
        ),
        verdict=reports.about_widths,
    ),
    Entry(
        "psf.slanted_edge",
        command="mtf",
        title="MTF of a slanted edge",
        at_once=True,
        keeps="C",
        outputs=(
            Output("channels", "MTF figures", Kind.TABLE),
            Output("curves", "MTF curves", Kind.TABLE),
            Output("spread", "edge and line spread", Kind.TABLE),
            Output("plot", "plot", Kind.PLOT, lambda call: Plot(psf.mtf, call.result)),
        ),
        verdict=reports.in_words,
    ),
    Entry(
        "psf.from_corner",
        command="psf-corner",
        title="From a corner",
        at_once=True,
        keeps="",
        outputs=(_KERNEL, KERNEL_PLOT),
        verdict=reports.in_words,
    ),
    Entry(
        "psf.from_points",
        command="psf-points",
        title="From beads or stars",
        at_once=True,
        keeps="ZI",
        outputs=(_KERNEL, Output("points", "beads", Kind.TABLE, marked="fwhm X"), KERNEL_PLOT),
        verdict=reports.in_words,
    ),
    *MODELS,
)
