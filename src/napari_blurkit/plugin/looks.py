"""How each kind of result is first shown."""

from typing import Any

import numpy as np
from napari.layers import Image
from napari.utils.colormaps import DirectLabelColormap

from napari_blurkit._catalogue.entry import Kind, Output
from napari_blurkit.plugin.computing import Outcome

_OVERLAY_OPACITY = 0.45


def look_of(output: Output, parent: Image, outcome: Outcome, covers: bool) -> dict[str, Any]:
    """Return the layer's options. `covers` is for the first channel, which hides what is beneath it."""
    name = f"{parent.name} {'preview' if outcome.source.region else output.title}"
    if output.kind is Kind.IMAGE:
        # An additive result would be summed with the source beneath it.
        blending = "translucent_no_depth" if covers and parent.blending == "additive" else parent.blending
        copied = {key: getattr(parent, key) for key in ("colormap", "contrast_limits", "gamma")}
        if output.stretched:
            copied["contrast_limits"] = _span(outcome.glimpse)
        return {
            "name": name,
            "blending": blending,
            "visible": (covers or parent.visible) and not output.hidden,
            **copied,
        }
    if output.kind is Kind.HEIGHT:
        limits = _apart(outcome.positions.min(), outcome.positions.max())
        return {"name": name, "colormap": "turbo", "contrast_limits": limits, "visible": False}
    if output.kind is Kind.FRACTION:
        return {"name": name, "colormap": "gray", "contrast_limits": (0, 1), "visible": False}

    overlay = {"name": name, "opacity": _OVERLAY_OPACITY, "blending": "translucent_no_depth", "visible": covers}
    if output.kind is Kind.LABELS:
        names, colors = zip(("", "transparent"), *output.classes, strict=True)
        colormap = DirectLabelColormap(color_dict=dict([(None, "transparent"), *enumerate(colors)]))
        return overlay | {"colormap": colormap, "features": {"class": names}}
    limits = output.limits(outcome.options) or _span(outcome.glimpse)
    return overlay | {"colormap": "turbo", "contrast_limits": limits}


def _span(values: Any) -> tuple[float, float]:
    return _apart(*np.percentile(np.nan_to_num(values), (0, 99.5)))


def _apart(low: Any, high: Any) -> tuple[float, float]:
    return float(low), float(high if high > low else low + 1)
