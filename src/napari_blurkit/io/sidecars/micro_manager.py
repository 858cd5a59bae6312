"""The metadata.txt that Micro-Manager writes beside separate image files."""

import json
import re
from pathlib import Path

from napari_blurkit._arrays.optics import as_number
from napari_blurkit._arrays.units import MICRON
from napari_blurkit.io.series import hex_color
from napari_blurkit.io.sidecars.sidecar import Channel, Sidecar, read_once

_HEAD_CHARACTERS = 2**23
"""Enough for the summary, with its list of stage positions, and the first frame."""
_SHORTEST_INTERVAL = 1
"""In ms. An interval up to this means as fast as possible, and says nothing about the times."""


def find_micro_manager(image: Path) -> Sidecar | None:
    """Read the file beside an image that has one of Micro-Manager's names."""
    path = image.with_name("metadata.txt")
    return _read_metadata(path) if image.name.startswith("img_") and path.is_file() else None


@read_once
def _read_metadata(path: Path) -> Sidecar | None:
    """Only the summary is parsed, since a run that was stopped leaves the JSON unclosed."""
    with path.open(encoding="utf-8", errors="replace") as file:
        text = file.read(_HEAD_CHARACTERS)
    start = re.search(r'"Summary"\s*:\s*', text)
    if start is None:
        return None
    summary, _ = json.JSONDecoder().raw_decode(text, start.end())

    # Version 2 has the pixel size only with each frame.
    in_frame = re.search(r'"PixelSizeUm"\s*:\s*"?([0-9.eE+-]+)', text)
    pixel_size = as_number(summary.get("PixelSize_um") or (in_frame and in_frame[1]))
    steps = {"Y": (pixel_size, MICRON), "X": (pixel_size, MICRON), "Z": (as_number(summary.get("z-step_um")), MICRON)}
    interval = as_number(summary.get("Interval_ms"))
    if interval > _SHORTEST_INTERVAL and not summary.get("CustomIntervals_ms"):
        steps["T"] = (interval, "ms")

    channels = {n: Channel(str(name)) for n, name in enumerate(summary.get("ChNames") or ())}
    for channel, color in zip(channels.values(), summary.get("ChColors") or (), strict=False):
        channel.color = hex_color(color >> 16, color >> 8, color)
    planned = {"T": as_number(summary.get("Frames")), "Z": as_number(summary.get("Slices"))}
    return Sidecar(steps, channels, planned=planned)
