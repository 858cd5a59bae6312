"""The index that Harmony exports with the images of an Opera Phenix or an Operetta."""

from pathlib import Path
from xml.etree.ElementTree import Element

from napari_blurkit._arrays.optics import (
    APERTURE,
    CONFOCAL,
    EXCITATION,
    MODALITY,
    TRANSMITTED,
    WAVELENGTH,
    as_number,
)
from napari_blurkit.io.sidecars.sidecar import Channel, Sidecar, read_once, xml_elements

_INDEX_NAMES = ("Index.idx.xml", "Index.xml", "Index.ref.xml")
_MICRONS_PER_METRE = 1e6


def find_harmony(image: Path) -> Sidecar | None:
    """Read the index beside an image, or above its well's folder."""
    candidates = (folder / name for folder in image.parents[:2] for name in _INDEX_NAMES)
    index = next((path for path in candidates if path.is_file()), None)
    sidecar = _read_index(index) if index else None
    return sidecar if sidecar and image.name in sidecar.positions["Z"] else None


@read_once
def _read_index(path: Path) -> Sidecar:
    """Older versions describe the channel with every image, and newer ones in an Entry."""
    sidecar = Sidecar()
    for element in xml_elements(path, ("Image", "Entry")):
        number = element.get("ChannelID") or element.findtext("ChannelID", "")
        if number.isdecimal() and int(number) not in sidecar.channels and element.findtext("ChannelName"):
            sidecar.channels[int(number)] = _read_channel(element)
            sidecar.optics.setdefault(APERTURE, element.findtext("ObjectiveNA"))
        file = element.findtext("URL", "").rpartition("/")[2]
        if file:
            sidecar.positions["Z"][file] = as_number(element.findtext("PositionZ")) * _MICRONS_PER_METRE
            sidecar.positions["T"][file] = as_number(element.findtext("MeasurementTimeOffset"))
    return sidecar


def _read_channel(element: Element) -> Channel:
    optics: dict[str, object] = {
        WAVELENGTH: element.findtext("MainEmissionWavelength"),
        EXCITATION: element.findtext("MainExcitationWavelength"),
    }
    if element.findtext("ChannelType") == "Brightfield":
        optics[MODALITY] = TRANSMITTED
    elif element.findtext("AcquisitionType") == "NipkowConfocal":
        optics[MODALITY] = CONFOCAL
    pixel_size = (as_number(element.findtext("ImageResolutionX")), "m")
    return Channel(element.findtext("ChannelName"), optics=optics, pixel_size=pixel_size)
