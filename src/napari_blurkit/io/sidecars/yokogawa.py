"""The measurement files of a Yokogawa CellVoyager: pixel sizes (.mrf), positions (.mlf) and channels (.mes)."""

import re
from datetime import datetime
from pathlib import Path, PureWindowsPath
from xml.etree.ElementTree import Element

import numpy as np

from napari_blurkit._arrays.optics import CONFOCAL, MODALITY, TRANSMITTED, WAVELENGTH, as_number
from napari_blurkit._arrays.units import MICRON
from napari_blurkit.io.sidecars.sidecar import Channel, Sidecar, files_in, read_once, xml_elements

_MODALITY_BY_KIND = {"ConfocalFluorescence": CONFOCAL, "Brightfield": TRANSMITTED, "PhaseContrast": TRANSMITTED}


def find_yokogawa(image: Path) -> Sidecar | None:
    """Read whichever of the three files lie beside an image."""
    detail = image.with_name("MeasurementDetail.mrf")
    data = image.with_name("MeasurementData.mlf")
    if not (detail.is_file() or data.is_file()):
        return None
    settings_name, pixel_sizes = _read_detail(detail) if detail.is_file() else ("", {})
    settings = sorted(files_in(image.parent, ".mes"), key=lambda path: path.name != settings_name)
    described = _read_settings(settings[0]) if settings else {}

    sidecar = Sidecar(positions=_read_positions(data) if data.is_file() else {})
    for number in described.keys() | pixel_sizes.keys():
        channel = described.get(number, Channel())
        pixel_size = (pixel_sizes.get(number, np.nan), MICRON)
        sidecar.channels[number] = Channel(channel.name, channel.color, channel.optics, pixel_size)
    return sidecar


@read_once
def _read_detail(path: Path) -> tuple[str, dict[int, float]]:
    """Return the name of the settings file, and each channel's pixel size."""
    settings_name = ""
    pixel_sizes = {}
    for element in xml_elements(path, ("MeasurementChannel", "MeasurementDetail")):
        if element.tag == "MeasurementChannel":
            pixel_sizes[int(element.get("Ch", ""))] = as_number(element.get("HorizontalPixelDimension"))
        else:
            settings_name = PureWindowsPath(element.get("MeasurementSettingFileName", "")).name
    return settings_name, pixel_sizes


@read_once
def _read_positions(path: Path) -> dict[str, dict[str, float]]:
    positions: dict[str, dict[str, float]] = {"Z": {}, "T": {}}
    for record in xml_elements(path, ("MeasurementRecord",)):
        file = PureWindowsPath((record.text or "").strip()).name
        positions["Z"][file] = as_number(record.get("Z"))
        if time := record.get("Time"):
            positions["T"][file] = datetime.fromisoformat(time).timestamp()
    return positions


@read_once
def _read_settings(path: Path) -> dict[int, Channel]:
    return {int(element.get("Ch", "")): _read_channel(element) for element in xml_elements(path, ("Channel",))}


def _read_channel(element: Element) -> Channel:
    """A colour is written as #AARRGGBB, and an emission filter as BP525/50."""
    color = re.fullmatch(r"#[0-9A-Fa-f]{2}([0-9A-Fa-f]{6})", element.get("Color", ""))
    band = re.match(r"BP([0-9]{3})", element.get("Acquisition", ""))
    optics: dict[str, object] = {MODALITY: _MODALITY_BY_KIND.get(element.get("Kind", "")), WAVELENGTH: band and band[1]}
    return Channel(element.get("Target"), f"#{color[1].lower()}" if color else None, optics)
