"""The calibration and channels of Micro-Manager's TIFFs, in versions 1.4 and 2, as stacks or as single planes.

A summary holds what was planned, and each plane has its own JSON. Which key is where differs between the versions.
"""

import json
from contextlib import suppress
from typing import Any

from tifffile import TiffFile

from napari_blurkit._arrays.optics import as_number
from napari_blurkit._arrays.units import MICRON
from napari_blurkit.io.series import Series, hex_color
from napari_blurkit.io.tiff_ome import apply_ome_steps, ome_images
from napari_blurkit.io.tiff_resolution import apply_resolution

_PIXEL_SIZE_KEYS = ("PixelSizeUm", "PixelSize_um")
_STEPS = {
    "Y": (_PIXEL_SIZE_KEYS, MICRON),
    "X": (_PIXEL_SIZE_KEYS, MICRON),
    "Z": (("z-step_um",), MICRON),
    "T": (("Interval_ms", "WaitInterval"), "ms"),
}
"""For each axis, the keys that may hold its step, and their unit."""


def micro_manager_settings(tiff: TiffFile) -> dict[str, Any]:
    """Return the first plane's metadata and the summary, as one. Both are empty in another program's file."""
    plane = tiff.pages.first.tags.valueof("MicroManagerMetadata")
    summary = (tiff.micromanager_metadata or {}).get("Summary")
    if not plane and not summary:
        plane = _imagej_info(tiff)
    plane = plane if isinstance(plane, dict) else {}
    summary = summary if isinstance(summary, dict) else {}
    return summary | plane | {key: value for key, value in summary.items() if value}


def _imagej_info(tiff: TiffFile) -> dict[str, Any]:
    """A plane that is a file of its own has its JSON as ImageJ's info. ImageJ keeps that, so it may be stale."""
    metadata = tiff.imagej_metadata or {}
    if metadata.get("images", 1) > 1 or metadata.get("unit") not in (None, "um", "cm"):
        return {}
    with suppress(TypeError, ValueError):
        info = json.loads(metadata.get("Info", ""))
        if isinstance(info, dict) and info.get("Width", tiff.pages.first.imagewidth) == tiff.pages.first.imagewidth:
            return info if any(key in info for key in _PIXEL_SIZE_KEYS) else {}
    return {}


def apply_micro_manager(series: Series, tiff: TiffFile, settings: dict[str, Any]) -> None:
    """Read the settings. The resolution tags come last: they are rounded, and say 1 µm where nothing is known."""
    for axis, (keys, unit) in _STEPS.items():
        for key in keys:
            if abs(step := as_number(settings.get(key))) > 0:
                series.steps.setdefault(axis, (step, unit))
    # Only the OME-XML lists every plane's time in one place.
    for image in ome_images(tiff)[:1]:
        apply_ome_steps(series, image)
    if "X" not in series.steps and not any(key in settings for key in _PIXEL_SIZE_KEYS):
        apply_resolution(series, tiff.pages.first, tiff.imagej_metadata or {})

    series.channel_names = settings.get("ChNames") or ()
    if "C" not in series.axes and isinstance(settings.get("Channel"), str):
        series.channel_names = [settings["Channel"]]
    packed_colors = settings.get("ChColors") or ()
    series.channel_colors = [hex_color(rgb >> 16, rgb >> 8, rgb) for rgb in packed_colors if isinstance(rgb, int)]
