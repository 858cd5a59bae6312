"""The calibration, channels and optics in an OME-TIFF's XML."""

import math
from functools import lru_cache
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from tifffile import TiffFile

from napari_blurkit._arrays.optics import (
    APERTURE,
    EXCITATION,
    INDEX,
    MODALITY,
    NM_PER_MICRON,
    PINHOLE,
    WAVELENGTH,
    airy_units,
    as_number,
)
from napari_blurkit._arrays.units import MICRON, SECOND, standard_unit
from napari_blurkit._core.provenance import RECORD
from napari_blurkit.io.frame_times import apply_frame_times
from napari_blurkit.io.modalities import ome_modality
from napari_blurkit.io.series import Series, hex_color

_OME_STEPS = {
    "Z": ("PhysicalSizeZ", MICRON),
    "Y": ("PhysicalSizeY", MICRON),
    "X": ("PhysicalSizeX", MICRON),
    "T": ("TimeIncrement", SECOND),
}
"""For each axis, the attribute of OME's Pixels element, and its default unit."""


def ome_root(tiff: TiffFile) -> Element:
    """Return the file's XML, which is empty if there is none or it is damaged."""
    return _parse(tiff.ome_metadata or "")


@lru_cache(maxsize=1)
def _parse(xml: str) -> Element:
    """The cache saves parsing a plate's XML again for each of its images."""
    try:
        return ElementTree.fromstring(xml)
    except ElementTree.ParseError:
        return Element("OME")


def ome_images(tiff: TiffFile) -> list[Element]:
    """List the images that have TiffData. The others are not among tifffile's series."""
    images = ome_root(tiff).iterfind("{*}Image")
    return [image for image in images if image.find("{*}Pixels/{*}TiffData") is not None]


def apply_ome(series: Series, tiff: TiffFile, number: int) -> None:
    """Fill in the series that has this `number` in the file."""
    root = ome_root(tiff)
    images = ome_images(tiff)
    # Tifffile also skips images whose files are missing, after which only the name tells which this is.
    namesakes = [image for image in images if image.get("Name") == series.name]
    if len(namesakes) != 1 and number >= len(images):
        return
    image = namesakes[0] if len(namesakes) == 1 else images[number]
    apply_ome_steps(series, image)

    channels = image.findall("{*}Pixels/{*}Channel")
    series.channel_names = [channel.get("Name") for channel in channels]
    series.channel_colors = [_ome_color(channel) for channel in channels]
    series.optics = _ome_optics(root, image, channels)
    series.note = root.findtext(f"{{*}}StructuredAnnotations//{{*}}M[@K='{RECORD}']")


def apply_ome_steps(series: Series, image: Element) -> None:
    """Read the step of each axis that has none yet, and the time of each time point's first plane."""
    pixels = image.findall("{*}Pixels")[0]
    for axis, (attribute, default_unit) in _OME_STEPS.items():
        if size := pixels.get(attribute):
            series.steps.setdefault(axis, (as_number(size), pixels.get(f"{attribute}Unit", default_unit)))

    first_plane_at: dict[float, Element] = {}
    for plane in pixels.iterfind("{*}Plane[@DeltaT]"):
        first_plane_at.setdefault(as_number(plane.get("TheT", 0)), plane)
    if len(first_plane_at) < 2:
        return
    time_points = sorted(first_plane_at)
    times = [as_number(first_plane_at[point].get("DeltaT")) for point in time_points]
    unit = first_plane_at[time_points[0]].get("DeltaTUnit", SECOND)
    # This holds even where only some of the time points are listed.
    series.steps.setdefault("T", ((times[-1] - times[0]) / (time_points[-1] - time_points[0]), unit))
    apply_frame_times(series, times, unit)


def _ome_optics(root: Element, image: Element, channels: list[Element]) -> dict[str, object]:
    settings_element = image.find("{*}ObjectiveSettings")
    settings = {} if settings_element is None else settings_element.attrib
    objectives = root.findall("{*}Instrument/{*}Objective")
    if "ID" in settings:
        objectives = [objective for objective in objectives if objective.get("ID") == settings["ID"]]
    objective = objectives[0].attrib if len(objectives) == 1 else {}
    modality_keys = ("AcquisitionMode", "IlluminationType", "ContrastMethod")
    return {
        APERTURE: objective.get("LensNA"),
        INDEX: settings.get("RefractiveIndex"),
        WAVELENGTH: [_ome_wavelength(channel, "EmissionWavelength") for channel in channels],
        EXCITATION: [_ome_wavelength(channel, "ExcitationWavelength") for channel in channels],
        PINHOLE: [_ome_pinhole(channel, objective) for channel in channels],
        MODALITY: [ome_modality(*map(channel.get, modality_keys)) for channel in channels],
    }


def _ome_color(channel: Element) -> str | None:
    """OME packs a colour into a signed 32-bit integer, as RGBA with red in the highest byte."""
    text = channel.get("Color")
    if not text:
        return None
    rgba = int(text)
    return hex_color(rgba >> 24, rgba >> 16, rgba >> 8)


def _ome_wavelength(channel: Element, attribute: str) -> float:
    """Return a wavelength in nm, or NaN."""
    _, microns = standard_unit(channel.get(f"{attribute}Unit", "nm")) or (None, math.nan)
    return as_number(channel.get(attribute)) * (microns * NM_PER_MICRON)


def _ome_pinhole(channel: Element, objective: dict[str, str]) -> float | None:
    """Convert a spinning disc's pinhole to Airy units. A point scanner has a magnification that OME does not record."""
    is_in_microns = standard_unit(channel.get("PinholeSizeUnit", MICRON)) == (MICRON, 1)
    if channel.get("AcquisitionMode") != "SpinningDiskConfocal" or not is_in_microns:
        return None
    magnification = objective.get("CalibratedMagnification") or objective.get("NominalMagnification")
    emission = _ome_wavelength(channel, "EmissionWavelength")
    return airy_units(channel.get("PinholeSize"), magnification, objective.get("LensNA"), emission)
