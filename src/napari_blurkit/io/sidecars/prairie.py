"""The XML file of a Bruker PrairieView scan."""

from pathlib import Path

from napari_blurkit._arrays.optics import APERTURE, as_number
from napari_blurkit._arrays.units import MICRON
from napari_blurkit.io.sidecars.sidecar import Channel, Sidecar, read_once, xml_elements


def find_prairie(image: Path) -> Sidecar | None:
    """Read the file that has the part of an image's name before its cycle."""
    stem, cycle, _ = image.name.rpartition("_Cycle")
    path = image.with_name(f"{stem}.xml")
    return _read_scan(path) if cycle and path.is_file() else None


@read_once
def _read_scan(path: Path) -> Sidecar:
    sidecar = Sidecar()
    for element in xml_elements(path, ("PVStateValue", "File")):
        if element.tag == "File":
            sidecar.channels.setdefault(int(element.get("channel", "")), Channel(element.get("channelName")))
        elif element.get("key") == "objectiveLensNA":
            sidecar.optics[APERTURE] = element.get("value")
        elif element.get("key") == "micronsPerPixel":
            for size in element:
                axis = size.get("index", "").removesuffix("Axis")
                sidecar.steps.setdefault(axis, (as_number(size.get("value")), MICRON))
    return sidecar
