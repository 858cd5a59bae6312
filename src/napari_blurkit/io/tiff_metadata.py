"""The calibration and channels of each flavour of TIFF: OME, Zeiss LSM, Micro-Manager, ImageJ and plain."""

import re
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from tifffile import TiffFile, TiffPage, TiffPageSeries

from napari_blurkit._arrays.optics import (
    APERTURE,
    CONFOCAL,
    EXCITATION,
    INDEX,
    MODALITY,
    PINHOLE,
    TRANSMITTED,
    WAVELENGTH,
    airy_units,
)
from napari_blurkit._arrays.units import MICRON, SECOND, standard_unit
from napari_blurkit._core.provenance import RECORD
from napari_blurkit.io.modalities import laser_scanning_optics, ome_modality
from napari_blurkit.io.orientation import UPRIGHT
from napari_blurkit.io.series import Series, Step, hex_color
from napari_blurkit.io.tiff_metamorph import apply_metaseries, apply_stk

_OME_STEPS = {
    "Z": ("PhysicalSizeZ", MICRON),
    "Y": ("PhysicalSizeY", MICRON),
    "X": ("PhysicalSizeX", MICRON),
    "T": ("TimeIncrement", SECOND),
}
"""For each axis, the attribute of OME's Pixels element, and its default unit."""
_MICRO_MANAGER_STEPS = {
    "Y": ("PixelSize_um", MICRON),
    "X": ("PixelSize_um", MICRON),
    "Z": ("z-step_um", MICRON),
    "T": ("Interval_ms", "ms"),
}
"""For each axis, the key in Micro-Manager's summary, and its unit."""
_LSM_TRANSMISSION_DETECTORS = ("ChD", "T PMT")
_RESOLUTION_UNITS = {3: "cm", 4: "mm", 5: MICRON}
"""By the ResolutionUnit tag. Its value 2 is left out: dots per inch are a printer's setting."""


def apply_metadata(series: Series, tiff: TiffFile, source: TiffPageSeries, number: int) -> None:
    """Fill in `series` from the metadata of tifffile's series `source`, which has that `number` in the file."""
    if source.kind == "ome":
        _apply_ome(series, ElementTree.fromstring(tiff.ome_metadata or ""), number)
    elif source.kind == "lsm":
        _apply_lsm(series, tiff.lsm_metadata or {})
    elif source.kind in ("mmstack", "ndtiff"):
        metadata = tiff.micromanager_metadata or {}
        _apply_micro_manager(series, metadata.get("Summary", {}))
        if tiff.is_imagej and "X" not in series.steps:
            _apply_resolution(series, source.keyframe, tiff.imagej_metadata or {})
    elif source.kind == "imagej":
        metadata = tiff.imagej_metadata or {}
        _apply_imagej(series, metadata)
        _apply_resolution(series, source.keyframe, metadata)
    elif source.kind == "stk":
        _apply_resolution(series, source.keyframe, {})
        apply_stk(series, tiff)
    elif source.keyframe.is_metaseries:
        apply_metaseries(series, source)
    else:
        _apply_resolution(series, source.keyframe, {})
        series.apply_orientation(source.keyframe.tags.valueof("Orientation", UPRIGHT))


def _apply_ome(series: Series, root: Element, number: int) -> None:
    # An image that has no TiffData is not among tifffile's series.
    images = [image for image in root.iterfind("{*}Image") if image.find("{*}Pixels/{*}TiffData") is not None]
    if number >= len(images):
        return
    image = images[number]
    pixels = image.findall("{*}Pixels")[0]
    series.steps |= _ome_steps(pixels)

    channels = pixels.findall("{*}Channel")
    series.channel_names = [channel.get("Name") for channel in channels]
    series.channel_colors = [_ome_color(channel) for channel in channels]
    series.optics = _ome_optics(root, image, channels)
    series.note = root.findtext(f".//{{*}}M[@K='{RECORD}']")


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


def _ome_steps(pixels: Element) -> dict[str, Step]:
    """Read each axis's step. Without a time increment, take the mean interval between the planes' own times."""
    steps = {}
    for axis, (attribute, default_unit) in _OME_STEPS.items():
        size = pixels.get(attribute)
        if size:
            steps[axis] = (float(size), pixels.get(f"{attribute}Unit", default_unit))

    first_plane_at: dict[int, Element] = {}
    for plane in pixels.iterfind("{*}Plane[@DeltaT]"):
        first_plane_at.setdefault(int(plane.get("TheT", 0)), plane)
    if "T" not in steps and len(first_plane_at) > 1:
        first_t = min(first_plane_at)
        last_t = max(first_plane_at)
        start = first_plane_at[first_t].attrib
        end = first_plane_at[last_t].attrib
        duration = float(end["DeltaT"]) - float(start["DeltaT"])
        steps["T"] = (duration / (last_t - first_t), start.get("DeltaTUnit", SECOND))
    return steps


def _ome_color(channel: Element) -> str | None:
    """OME packs a colour into a signed 32-bit integer, as RGBA with red in the highest byte."""
    text = channel.get("Color")
    if not text:
        return None
    rgba = int(text)
    return hex_color(rgba >> 24, rgba >> 16, rgba >> 8)


def _ome_wavelength(channel: Element, attribute: str) -> str | None:
    if channel.get(f"{attribute}Unit", "nm") != "nm":
        return None
    return channel.get(attribute)


def _ome_pinhole(channel: Element, objective: dict[str, str]) -> float | None:
    """Convert a spinning disc's pinhole to Airy units. A point scanner has a magnification that OME does not record."""
    is_in_microns = standard_unit(channel.get("PinholeSizeUnit", MICRON)) == (MICRON, 1)
    if channel.get("AcquisitionMode") != "SpinningDiskConfocal" or not is_in_microns:
        return None
    magnification = objective.get("CalibratedMagnification") or objective.get("NominalMagnification")
    emission = _ome_wavelength(channel, "EmissionWavelength")
    return airy_units(channel.get("PinholeSize"), magnification, objective.get("LensNA"), emission)


def _apply_lsm(series: Series, metadata: dict[str, Any]) -> None:
    series.steps = {axis: (metadata.get(f"VoxelSize{axis}", 0), "m") for axis in "ZYX"}
    series.steps["T"] = (metadata.get("TimeIntervall", 0), SECOND)  # The format spells it so.
    channels = metadata.get("ChannelColors") or {}
    series.channel_names = channels.get("ColorNames", ())
    series.channel_colors = [hex_color(*rgba[:3]) for rgba in channels.get("Colors", ())]
    series.optics = _lsm_optics(metadata.get("ScanInformation") or {}, metadata.get("DimensionChannels", 1))


def _lsm_optics(scan: dict[str, Any], channel_count: int) -> dict[str, object]:
    """Read each detector's band and laser, and the aperture from the objective's name, such as "40x/1.30 Oil"."""
    channels: list[tuple[str, float | None, float | None]] = []
    for track in scan.get("Tracks", ()):
        lasers = [laser.get("Wavelength", 0) for laser in track.get("IlluminationChannels", ())]
        for detector in track.get("DetectionChannels", ()):
            if not (track.get("Acquire") and detector.get("Acquire")):
                continue
            band = (detector.get("SpiWavelengthStart", 0), detector.get("SpiWavelengthStop", 0))
            if detector.get("ChannelName") in _LSM_TRANSMISSION_DETECTORS:
                channels.append((TRANSMITTED, None, None))
            elif all(band):
                channels.append(laser_scanning_optics(band, lasers))
            else:
                channels.append((CONFOCAL, None, None))
    if len(channels) != channel_count:
        channels = [(CONFOCAL, None, None)] * channel_count
    optics: dict[str, object] = dict(zip((MODALITY, WAVELENGTH, EXCITATION), zip(*channels, strict=True), strict=False))
    if match := re.search(r"x/(\d\.\d+)", scan.get("Objective", "")):
        optics[APERTURE] = match[1]
    return optics


def _apply_micro_manager(series: Series, summary: dict[str, Any]) -> None:
    for axis, (key, unit) in _MICRO_MANAGER_STEPS.items():
        if summary.get(key):
            series.steps[axis] = (float(summary[key]), unit)
    series.channel_names = summary.get("ChNames") or ()
    packed_colors = summary.get("ChColors") or ()
    series.channel_colors = [hex_color(rgb >> 16, rgb >> 8, rgb) for rgb in packed_colors]
    # Tifffile calls the stage positions R.
    series.axes = series.axes.replace("R", "P")


def _apply_imagej(series: Series, metadata: dict[str, Any]) -> None:
    # ImageJ leaves out a spacing of 1, and the units that equal the first.
    z_unit = metadata.get("zunit", metadata.get("unit", ""))
    # It takes centimetres and inches from a plain TIFF's resolution, which says nothing about depth.
    has_unit_spacing = "Z" in series.axes and z_unit not in ("cm", "inch")
    default_spacing = 1 if has_unit_spacing else 0
    series.steps["Z"] = (metadata.get("spacing", default_spacing), z_unit)
    series.steps["T"] = (metadata.get("finterval", 0), metadata.get("tunit", SECOND))

    # A channel's colour is the last entry of its lookup table.
    lookup_tables = [table for table in metadata.get("LUTs", ()) if table.ndim == 2]
    series.channel_colors = [hex_color(*table[:, -1].tolist()) for table in lookup_tables]

    # Every plane has a label. They are the channels' names if they repeat with the channels.
    labels = metadata.get("Labels", ())
    if "C" in series.axes and isinstance(labels, list):
        channel_count = series.shape[series.axes.index("C")]
        names = labels[:channel_count]
        repeats = len(labels) // channel_count
        if labels == names * repeats:
            series.channel_names = names


def _apply_resolution(series: Series, page: TiffPage, imagej_metadata: dict[str, Any]) -> None:
    """Read the pixel size from the resolution tags, each of which is a number of pixels over a length."""
    unit = imagej_metadata.get("unit") or _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit"))
    for axis in "YX":
        pixels, length = page.tags.valueof(f"{axis}Resolution", (0, 0))
        if unit and pixels:
            axis_unit = imagej_metadata.get(f"{axis.lower()}unit", unit)
            series.steps[axis] = (length / pixels, axis_unit)
