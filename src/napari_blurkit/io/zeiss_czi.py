"""Reading Zeiss CZI, through pylibCZIrw."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from napari_blurkit._arrays.optics import (
    APERTURE,
    EXCITATION,
    INDEX,
    MODALITY,
    PINHOLE,
    TRANSMITTED,
    WAVELENGTH,
)
from napari_blurkit._arrays.units import SECOND
from napari_blurkit._core.errors import FileError
from napari_blurkit._core.typing import Array
from napari_blurkit.io.indexing import Index, chunk_shape
from napari_blurkit.io.modalities import ome_modality
from napari_blurkit.io.series import Series, tile_chunks

_LETTERS = {"V": "V", "B": "B", "H": "H", "R": "R", "I": "L", "T": "T", "C": "C", "Z": "Z"}
"""For each of CZI's dimensions. Its I is the illumination direction, not unlabelled pages."""
_PIXEL_TYPES = {
    "Gray8": ("u1", 1),
    "Gray16": ("u2", 1),
    "Gray32Float": ("f4", 1),
    "Bgr24": ("u1", 3),
    "Bgr48": ("u2", 3),
    "Bgr96Float": ("f4", 3),
}
"""The dtype, and the samples in a pixel."""


def open_czi(path: Path) -> list[Series]:
    """Describe each scene, with its tiles stitched."""
    with _open(path) as file:
        bounds = file.total_bounding_box_no_pyramid
        pixel_types = set(file.pixel_types.values())
        scenes = file.scenes_bounding_rectangle_no_pyramid or {None: file.total_bounding_rectangle_no_pyramid}
        metadata = ElementTree.fromstring(file.raw_metadata or "<none/>")
    if len(pixel_types) != 1 or not pixel_types.issubset(_PIXEL_TYPES):
        raise FileError(f"{path} has channels of the pixel types {sorted(pixel_types)}, which do not make one image.")
    dtype_name, samples = _PIXEL_TYPES[pixel_types.pop()]
    dtype = np.dtype(dtype_name)

    # A dimension's indices need not start at 0.
    ranges = {dimension: range(*bounds[dimension]) for dimension in _LETTERS if dimension in bounds}
    first_plane = {dimension: indices.start for dimension, indices in ranges.items()}
    outer_shape = [len(indices) for indices in ranges.values()]
    axes = "".join(_LETTERS[dimension] for dimension in ranges) + "YXS"
    scene_elements = metadata.iterfind(".//Dimensions/S/Scenes/Scene")
    scene_names = {element.get("Index"): element.get("Name", "") for element in scene_elements}

    all_series = []
    for scene, (left, top, width, height) in scenes.items():
        shape = (*outer_shape, height, width, samples)
        read = partial(_read_region, path, scene, first_plane, (top, left))
        chunks = tile_chunks(height, width, samples * dtype.itemsize)
        series = Series(path, axes, shape, dtype, read, chunks, name=scene_names.get(str(scene), ""))
        _apply_calibration(series, metadata)
        _apply_channels(series, metadata)
        _apply_objective(series, metadata)
        all_series.append(series)
    return all_series


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    try:
        from pylibCZIrw import czi
    except ImportError:
        raise FileError(f'{path} needs the CZI reader. Install it with: pip install "napari-blurkit[czi]"') from None
    with czi.open_czi(str(path)) as file:
        yield file


def _apply_calibration(series: Series, metadata: Element) -> None:
    for distance in metadata.iterfind(".//Scaling/Items/Distance"):
        axis = distance.get("Id", "")
        series.steps[axis] = (float(distance.findtext("Value") or 0), "m")
    # Time is given as an interval, or as the time of each frame.
    interval = metadata.findtext(".//Dimensions/T/Positions/Interval/Increment")
    offsets = metadata.findtext(".//Dimensions/T/Positions/List/Offsets") or ""
    times = np.array(offsets.split(), float)
    if interval:
        series.steps["T"] = (float(interval), SECOND)
    elif len(times) > 1:
        series.steps["T"] = (float(np.diff(times).mean()), SECOND)


def _apply_channels(series: Series, metadata: Element) -> None:
    channels = metadata.findall(".//Image/Dimensions/Channels/Channel")
    series.channel_names = [channel.get("Name") for channel in channels]
    series.optics[WAVELENGTH] = [channel.findtext("EmissionWavelength") for channel in channels]
    series.optics[EXCITATION] = [channel.findtext("ExcitationWavelength") for channel in channels]
    series.optics[PINHOLE] = [channel.findtext("PinholeSizeAiry") for channel in channels]
    series.optics[MODALITY] = [_modality(channel) for channel in channels]
    # The display's colours come first, if it has one for each channel. They are written as #AARRGGBB.
    displayed = metadata.findall(".//DisplaySetting/Channels/Channel[Color]")
    colored_channels = displayed if len(displayed) == len(channels) else channels
    colors = [channel.findtext("Color") for channel in colored_channels]
    series.channel_colors = [f"#{color[-6:].lower()}" if color else None for color in colors]


def _modality(channel: Element) -> str | None:
    # ZEN lists the detector of transmitted light, and the Airyscan, as confocal.
    name = channel.get("Name", "").replace("-", " ")
    if name.startswith(("T PMT", "ESID")):
        return TRANSMITTED
    if channel.findtext("AiryscanSettings/Mode", "Off") != "Off":
        return "airyscan"
    return ome_modality(*map(channel.findtext, ("AcquisitionMode", "IlluminationType", "ContrastMethod")))


def _apply_objective(series: Series, metadata: Element) -> None:
    objective = ".//Instrument/Objectives/Objective"
    series.optics[APERTURE] = metadata.findtext(f"{objective}/LensNA")
    index_in_use = metadata.findtext(".//Image/ObjectiveSettings/RefractiveIndex")
    series.optics[INDEX] = index_in_use or metadata.findtext(f"{objective}/ImmersionRefractiveIndex")


def _read_region(
    path: Path, scene: int | None, first_plane: dict[str, int], scene_corner: tuple[int, int], index: Index
) -> Array:
    *outer_index, rows, cols, _ = index
    plane = dict(first_plane)
    for dimension, span in zip(first_plane, outer_index, strict=True):
        plane[dimension] += span.start
    top, left = scene_corner
    height, width = chunk_shape((rows, cols))
    roi = (left + cols.start, top + rows.start, width, height)
    with _open(path) as file:
        pixels: Array = file.read(roi=roi, plane=plane, scene=scene)
    # Colour is stored blue first.
    return pixels[..., ::-1]
