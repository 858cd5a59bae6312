"""The XML that LAS X and LAS AF export with each series, in a MetaData folder or beside the images."""

from pathlib import Path
from xml.etree.ElementTree import Element

from napari_blurkit._arrays.optics import OF_CHANNEL, OF_IMAGE, as_number
from napari_blurkit.io.leica_optics import leica_optics
from napari_blurkit.io.sidecars.sidecar import Channel, Sidecar, files_in, named_for, read_once, xml_elements

_AXIS_BY_ID = {"1": "X", "2": "Y", "3": "Z", "4": "T"}
_COLORS = {
    "red": "#ff0000",
    "green": "#00ff00",
    "blue": "#0000ff",
    "cyan": "#00ffff",
    "magenta": "#ff00ff",
    "yellow": "#ffff00",
    "gray": "#ffffff",
}


def find_leica(image: Path) -> Sidecar | None:
    """Read the file of the series that an image is named for."""
    path = named_for(image, files_in(image.with_name("MetaData"), ".xml") + files_in(image.parent, ".xml"))
    return _read_series(path) if path else None


@read_once
def _read_series(path: Path) -> Sidecar | None:
    return next((_read_image(image) for image in xml_elements(path, ("Image",))), None)


def _read_image(image: Element) -> Sidecar:
    sidecar = Sidecar()
    for dimension in image.iter("DimensionDescription"):
        axis = _AXIS_BY_ID.get(dimension.get("DimID", ""))
        count = as_number(dimension.get("NumberOfElements"))
        if axis and count > 1:
            sidecar.planned[axis] = count
            # The length runs from the first centre to the last.
            sidecar.steps[axis] = (as_number(dimension.get("Length")) / (count - 1), dimension.get("Unit", ""))

    descriptions = list(image.iter("ChannelDescription"))
    optics = leica_optics(image, len(descriptions))
    sidecar.optics = {key: optics.get(key) for key in OF_IMAGE}
    for number, description in enumerate(descriptions):
        dye = description.findtext("ChannelProperty[Key='DyeName']/Value", "").removeprefix("Leica/")
        channel = Channel(dye or None, _COLORS.get(description.get("LUTName", "").lower()))
        for key in OF_CHANNEL:
            values = optics[key]
            if isinstance(values, list) and len(values) == len(descriptions):
                channel.optics[key] = values[number]
        sidecar.channels[number] = channel
    return sidecar
