"""MetaMorph's .nd files, MetaXpress's .HTD files, and the stage position that both put into each plane's TIFF."""

import math
import re
from pathlib import Path

from napari_blurkit._arrays.optics import as_number
from napari_blurkit._arrays.units import MICRON
from napari_blurkit.io.listing import is_part_of_parent
from napari_blurkit.io.sidecars.sidecar import Channel, Sidecar, files_in, named_for, read_once

_LINE = re.compile(r'^"(\w+)", *"?(.*?)"?\s*$', re.MULTILINE)


def find_metamorph(image: Path) -> Sidecar | None:
    """Read the file that an image is named for, beside it or above its TimePoint and ZStep folders."""
    for folder in image.parents:
        path = named_for(image, files_in(folder, ".nd") + files_in(folder, ".htd"))
        if path:
            return _read_settings(path)
        if not is_part_of_parent(folder.name):
            break
    return None


def plane_position(image: Path, axis: str) -> float:
    """Return the depth in µm or the time in seconds that a plane's own tags give, or else NaN."""
    if image.suffix.lower() not in (".tif", ".tiff"):
        return math.nan
    import tifffile

    try:
        with tifffile.TiffFile(image) as tiff:
            plane = (tiff.metaseries_metadata or {})["PlaneInfo"]
        return float(plane["z-position"] if axis == "Z" else plane["acquisition-time-local"].timestamp())
    except (AttributeError, KeyError, SyntaxError, TypeError, ValueError):
        return math.nan


@read_once
def _read_settings(path: Path) -> Sidecar:
    """Both kinds of file are lines of a quoted key and its value."""
    settings = dict(_LINE.findall(path.read_text("cp1252", errors="replace")))
    sidecar = Sidecar()
    for key, name in settings.items():
        if wave := re.fullmatch(r"WaveName([0-9]+)", key):
            sidecar.channels[int(wave[1])] = Channel(name)
    # The step is written with the decimal comma of the computer's language.
    sidecar.steps["Z"] = (as_number(settings.get("ZStepSize", "").replace(",", ".")), MICRON)
    sidecar.planned["T"] = as_number(settings.get("NTimePoints") or settings.get("TimePoints"))
    if "TRUE" in (settings.get("DoZSeries"), settings.get("ZSeries")):
        sidecar.planned["Z"] = as_number(settings.get("NZSteps") or settings.get("ZSteps"))
    return sidecar
