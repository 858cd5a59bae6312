"""The calibration and channels of each flavour of TIFF. Zeiss LSM's and ImageJ's are read here."""

import re
from typing import Any

from tifffile import TiffFile, TiffPageSeries

from napari_blurkit._arrays.optics import APERTURE, CONFOCAL, EXCITATION, MODALITY, TRANSMITTED, WAVELENGTH
from napari_blurkit._arrays.units import SECOND
from napari_blurkit.io.modalities import laser_scanning_optics
from napari_blurkit.io.orientation import UPRIGHT
from napari_blurkit.io.series import Series, hex_color
from napari_blurkit.io.tiff_metamorph import apply_metaseries, apply_stk
from napari_blurkit.io.tiff_micro_manager import apply_micro_manager, micro_manager_settings
from napari_blurkit.io.tiff_ome import apply_ome
from napari_blurkit.io.tiff_resolution import apply_resolution

_LSM_TRANSMISSION_DETECTORS = ("ChD", "T PMT")


def apply_metadata(series: Series, tiff: TiffFile, source: TiffPageSeries, number: int) -> None:
    """Fill in `series` from the metadata of tifffile's series `source`, which has that `number` in the file."""
    page = source.keyframe
    if source.kind == "ome":
        apply_ome(series, tiff, number)
    elif source.kind == "lsm":
        _apply_lsm(series, tiff.lsm_metadata or {})
    elif settings := micro_manager_settings(tiff):
        apply_micro_manager(series, tiff, settings)
    elif source.kind == "imagej":
        _apply_imagej(series, tiff.imagej_metadata or {})
        apply_resolution(series, page, tiff.imagej_metadata or {})
    else:
        apply_resolution(series, page, {})
        if source.kind == "stk":
            apply_stk(series, tiff)
        elif page.is_metaseries:
            apply_metaseries(series, source)
        series.apply_orientation(page.tags.valueof("Orientation", UPRIGHT))


def _apply_lsm(series: Series, metadata: dict[str, Any]) -> None:
    series.steps = {axis: (metadata.get(f"VoxelSize{axis}", 0), "m") for axis in "ZYX"}
    series.steps["T"] = (metadata.get("TimeIntervall", 0), SECOND)  # The format spells it so.
    channels = metadata.get("ChannelColors") or {}
    series.channel_names = channels.get("ColorNames", ())
    series.channel_colors = [hex_color(*rgba[:3]) for rgba in channels.get("Colors", ())]
    series.optics = _lsm_optics(metadata.get("ScanInformation") or {}, series.sizes.get("C", 1))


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
