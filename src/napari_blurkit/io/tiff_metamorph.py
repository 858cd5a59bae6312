"""The calibration and channel of MetaMorph's and MetaXpress's TIFFs: MetaSeries XML, and the older STK tags."""

import math
import re
from typing import Any
from xml.etree import ElementTree

import numpy as np
from tifffile import TiffFile, TiffPageSeries

from napari_blurkit._arrays.optics import (
    APERTURE,
    CONFOCAL,
    INDEX,
    MODALITY,
    PINHOLE,
    TRANSMITTED,
    WAVELENGTH,
    airy_units,
    as_number,
)
from napari_blurkit._arrays.units import MICRON
from napari_blurkit.io.series import Series

_TRANSMITTED_SETTING = re.compile(r"TL(?![a-z])|BF\b|DIC\b|trans|bright ?field|phase", re.IGNORECASE)
"""How the name of an illumination setting starts, if it is one of transmitted light."""
_EVEN_STEP_TOLERANCE = 0.25
"""As a share of the mean step. A stage reports its position with some jitter."""
_MS_PER_DAY = 86_400_000


def apply_metaseries(series: Series, source: TiffPageSeries) -> None:
    """Read the XML that each page has as its description."""
    plane = _plane_properties(source, 0)
    if plane.get("spatial-calibration-state") == "on":
        unit = plane.get("spatial-calibration-units", "")
        for axis in "YX":
            series.steps[axis] = (as_number(plane.get(f"spatial-calibration-{axis.lower()}")), unit)
    _apply_channel(series, plane)
    if series.axes.startswith("I"):
        _label_z_stack(series, source)


def apply_stk(series: Series, tiff: TiffFile) -> None:
    """Read the UIC tags, from which tifffile has already told a z-stack from a time-lapse."""
    tags = tiff.stk_metadata or {}
    if tags.get("SpatialCalibration"):
        for axis in "YX":
            series.steps[axis] = (as_number(tags.get(f"{axis}Calibration")), tags.get("CalibrationUnits", ""))
    if "Z" in series.axes:
        series.steps["Z"] = (float(np.median(tags["ZDistance"])), MICRON)
    if "T" in series.axes:
        # These are times of day, so a run may pass midnight.
        intervals = np.diff(tags["TimeCreated"].astype(np.int64)) % _MS_PER_DAY
        series.steps["T"] = (float(intervals.mean()), "ms")

    properties = {entry["name"]: entry["value"] for entry in tags.get("PlaneProperty", ())}
    wavelengths = set(tags.get("Wavelengths", ()))
    if len(wavelengths) == 1:
        properties["wavelength"] = wavelengths.pop()
    _apply_channel(series, properties)


def _plane_properties(source: TiffPageSeries, number: int) -> dict[str, str]:
    """Return what a page's description lists, which is nothing if that is damaged."""
    page = source[number]
    try:
        root = ElementTree.fromstring(page.aspage().description if page else "")
    except ElementTree.ParseError:
        return {}
    return {element.get("id", ""): element.get("value", "") for element in root.iterfind(".//*[@id]")}


def _apply_channel(series: Series, plane: dict[str, Any]) -> None:
    """Name the channel for its illumination setting, and read the optics."""
    setting = str(plane.get("_IllumSetting_", ""))
    series.channel_names = [setting or None]
    series.optics = {APERTURE: plane.get("_MagNA_"), INDEX: plane.get("_MagRI_"), WAVELENGTH: [plane.get("wavelength")]}
    disc = str(plane.get("IXConfocal Module Disk", ""))
    if _TRANSMITTED_SETTING.match(setting):
        series.optics[MODALITY] = [TRANSMITTED]
    elif disc.startswith("IN"):
        series.optics[MODALITY] = [CONFOCAL]
        series.optics[PINHOLE] = [_pinhole(disc, plane)]


def _pinhole(disc: str, plane: dict[str, Any]) -> float | None:
    """Convert a disc such as "IN - 60 um pinhole" to Airy units, behind an objective such as "20X Plan Apo"."""
    diameter = re.search(r"(\d+) ?um pinhole", disc)
    magnification = re.search(r"([\d.]+) ?[xX]", str(plane.get("_MagSetting_", "")))
    if not (diameter and magnification):
        return None
    return airy_units(diameter[1], magnification[1], plane.get("_MagNA_"), plane.get("wavelength"))


def _label_z_stack(series: Series, source: TiffPageSeries) -> None:
    """Call the pages Z if the stage's first step is also its mean step, as in one sweep."""
    count = series.shape[0]
    if count < 2:
        return
    first, second, last = (as_number(_plane_properties(source, n).get("z-position")) for n in (0, 1, count - 1))
    mean_step = (last - first) / (count - 1)
    if mean_step and math.isclose(second - first, mean_step, rel_tol=_EVEN_STEP_TOLERANCE):
        series.axes = series.axes.replace("I", "Z")
        series.steps["Z"] = (mean_step, MICRON)
