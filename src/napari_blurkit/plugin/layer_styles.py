"""How each kind of result is first shown."""

from typing import Any

import numpy as np
from napari.layers import Image
from napari.utils.colormaps import DirectLabelColormap

from napari_blurkit._catalogue.entry import Kind, Output
from napari_blurkit._core.typing import Array
from napari_blurkit.plugin.computing import Outcome
from napari_blurkit.plugin.contrast import Contrast, Limits, finite_sample

_OVERLAY_OPACITY = 0.45
"""More shows the map more clearly, and the image beneath it less."""
_TOP_PERCENTILE = 99.5
"""Of a map or a statistic. Less gives more colours to the bulk, and saturates more of the rest."""
_BURNT_OUT = 1.5
_TOO_DIM = 0.1
"""A result keeps its source's contrast, for comparing, unless its top lies beyond these shares of that range."""
_CLIPPED_LIGHT = 0.1
"""Nor is it burnt out unless this share of its light is clipped. Less lets the ringing at edges dim a photograph."""
_LEAST_GAMMA = 0.5
"""Less shows fainter objects beside a restoration's bright peaks, and more of its noise."""


def pixels_at_hand(outcome: Outcome, output: Output, channel: int | None) -> Array | None:
    """Return as much of one `channel` of an output, or of all of it, as has been computed."""
    image = outcome.levels[0][output.field]
    pixels = image.data if isinstance(image.data, np.ndarray) else None
    if pixels is None and output is outcome.entry.outputs[0]:
        pixels = outcome.glimpse
    if pixels is None or channel is None:
        return pixels
    # Counted from the end, because the glimpse of a browsed series lacks the leading axes.
    axis = pixels.ndim + image.dims.index("C") - image.ndim
    return pixels[(slice(None),) * axis + (min(channel, pixels.shape[axis] - 1),)]


def style_of(
    output: Output, parent: Image, outcome: Outcome, channel: int | None, contrast: Contrast | None
) -> dict[str, Any]:
    """Return the options of the layer that shows one `channel` of an output, or all of it."""
    title = "preview" if outcome.source.region else output.title
    name = " ".join([parent.name, *output.variant(outcome.options), title])
    covers = channel in (None, 0)  # The first channel hides what is beneath it.
    if output.kind is Kind.IMAGE:
        style = style_like(parent, covers) | {"name": name}
        style["visible"] = style["visible"] and not output.hidden
        if output.stretched or output.has_own_scale(outcome.options):
            style["contrast_limits"] = _bulk_of(pixels_at_hand(outcome, output, channel))
        elif contrast is not None and not parent.rgb:
            limits = _limits_beside(parent, contrast, pixels_at_hand(outcome, output, channel))
            style |= {"contrast_limits": limits, "gamma": _gamma_within(limits, parent)}
        return style
    if output.kind is Kind.HEIGHT:
        limits = _increasing(outcome.positions.min(), outcome.positions.max())
        return {"name": name, "colormap": "turbo", "contrast_limits": limits, "visible": False}
    if output.kind is Kind.FRACTION:
        return {"name": name, "colormap": "gray", "contrast_limits": (0, 1), "visible": False}

    overlay = {"name": name, "opacity": _OVERLAY_OPACITY, "blending": "translucent_no_depth", "visible": covers}
    if output.kind is Kind.LABELS:
        names, colors = zip(("", "transparent"), *output.classes, strict=True)
        colormap = DirectLabelColormap(color_dict=dict([(None, "transparent"), *enumerate(colors)]))
        return overlay | {"colormap": colormap, "features": {"class": names}}
    limits = output.limits(outcome.options) or _bulk_of(outcome.glimpse)
    return overlay | {"colormap": "turbo", "contrast_limits": limits}


def style_like(parent: Image, covers: bool) -> dict[str, Any]:
    """Return the options that make an image look like `parent`. If it `covers`, it hides what is beneath it."""
    # An additive layer would be summed with the source beneath it.
    would_add = covers and parent.blending == "additive"
    return {
        "colormap": parent.colormap,
        "contrast_limits": parent.contrast_limits,
        "gamma": parent.gamma,
        "blending": "translucent_no_depth" if would_add else parent.blending,
        "visible": covers or parent.visible,
    }


def _limits_beside(parent: Image, contrast: Contrast, pixels: Array | None) -> Limits:
    """Keep the source's limits, unless the result would be burnt out in them, or nobody has set them and it is dark."""
    low, high = parent.contrast_limits
    top = contrast.limits[1]
    share = (top - low) / (high - low)
    if share > _BURNT_OUT and pixels is not None and _clipped_share(pixels, high) > _CLIPPED_LIGHT:
        return low, top
    is_unadjusted = parent.contrast_limits == parent.contrast_limits_range
    return contrast.limits if is_unadjusted and share < _TOO_DIM else (low, high)


def _gamma_within(limits: Limits, parent: Image) -> float:
    """Lower the gamma for limits that are far wider than the source's, until the source's white is a middle grey."""
    widening = np.ptp(limits) / np.ptp(parent.contrast_limits)
    gamma = max(1 / np.log2(max(widening, 2)), _LEAST_GAMMA)
    return float(min(gamma, parent.gamma))


def _clipped_share(pixels: Array, high: float) -> float:
    """Say how much of the light above the ground lies above `high`."""
    values = finite_sample(pixels)
    light = np.maximum(values - np.median(values), 0).sum()
    return float(np.maximum(values - high, 0).sum() / light) if light else 1.0


def _bulk_of(values: Array | None) -> Limits:
    if values is None or not np.isfinite(values).any():
        return 0.0, 1.0
    return _increasing(*np.percentile(values[np.isfinite(values)], (0, _TOP_PERCENTILE)))


def _increasing(low: float, high: float) -> Limits:
    return float(low), float(high if high > low else low + 1)
