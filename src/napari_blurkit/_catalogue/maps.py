"""The entries of the Blur map dock."""

from napari_blurkit._catalogue.entry import Entry, Kind, Options, Output, whole_result

_SHARP = ("sharp", "lime")
_BLURRED = ("blurred", "magenta")
_FLAT = ("flat", "gray")


def _radius_limits(options: Options) -> tuple[float, float] | None:
    """Return the range of the radii that are tried, unless the user's own PSFs take their place."""
    if options["psfs"] is not None:
        return None
    return 0, options["largest"]


MAPS = (
    Entry(
        "maps.blur_probability",
        command="blur-probability",
        title="Blur probability",
        outputs=(Output("probability", "blur probability", Kind.MAP, whole_result, limits=lambda options: (0, 1)),),
    ),
    Entry(
        "maps.defocus_radius",
        command="defocus-radius",
        title="Defocus radius",
        outputs=(Output("radius", "defocus radius (px)", Kind.MAP, whole_result, limits=_radius_limits),),
    ),
    Entry(
        "maps.in_focus",
        command="in-focus",
        title="In-focus mask",
        outputs=(Output("mask", "in focus", Kind.LABELS, whole_result, classes=(_SHARP,)),),
        verdict=lambda call: "Green is in focus. If even the best focus is left out, raise the binning.",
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
