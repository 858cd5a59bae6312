"""How each kind of result is first shown."""

from typing import Any

import numpy as np
from napari.layers import Image
from napari.utils.colormaps import DirectLabelColormap

from napari_blurkit._catalogue.entry import Kind, Output
from napari_blurkit._core.typing import Array
from napari_blurkit.plugin.computing import Outcome

_OVERLAY_OPACITY = 0.45


def look_of(output: Output, parent: Image, outcome: Outcome, channel: int | None) -> dict[str, Any]:
    """Return the options of the layer that shows one `channel` of an output, or all of it."""
    title = "preview" if outcome.source.region else output.title
    name = " ".join([parent.name, *output.variant(outcome.options), title])
    covers = channel in (None, 0)  # The first channel hides what is beneath it.
    if output.kind is Kind.IMAGE:
        # An additive result would be summed with the source beneath it.
        blending = "translucent_no_depth" if covers and parent.blending == "additive" else parent.blending
        copied = {key: getattr(parent, key) for key in ("colormap", "contrast_limits", "gamma")}
        if output.stretched:
            copied["contrast_limits"] = _span(outcome.glimpse)
        elif output.has_own_scale(outcome.options):
            copied["contrast_limits"] = _span(_channel_glimpse(outcome, output, channel))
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


def _channel_glimpse(outcome: Outcome, output: Output, channel: int | None) -> Array | None:
    if channel is None or outcome.glimpse is None:
        return outcome.glimpse
    dims = outcome.levels[0][output.field].dims
    # Counted from the end, because the glimpse of a browsed series lacks the leading axes.
    return outcome.glimpse.take([channel], axis=dims.index("C") - len(dims))


def _span(values: Any) -> tuple[float, float]:
    return _apart(*np.percentile(np.nan_to_num(values), (0, 99.5)))


def _apart(low: Any, high: Any) -> tuple[float, float]:
    return float(low), float(high if high > low else low + 1)
