"""Reading Zeiss CZI, through pylibCZIrw."""

import math
from collections import defaultdict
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
    as_number,
)
from napari_blurkit._arrays.units import SECOND
from napari_blurkit._core.errors import FileError
from napari_blurkit._core.typing import Array
from napari_blurkit.io.early_stop import acquisition_order, keep_whole_stacks, warn_if_shorter
from napari_blurkit.io.errors import check_sparse_shape, refuse_absurd_lengths
from napari_blurkit.io.frame_times import apply_frame_times
from napari_blurkit.io.indexing import Index, chunk_shape
from napari_blurkit.io.modalities import ome_modality
from napari_blurkit.io.series import Series, tile_chunks
from napari_blurkit.io.zeiss_directory import Subblock, read_subblocks

_LETTERS = {"V": "V", "B": "B", "H": "H", "R": "R", "I": "L", "T": "T", "C": "C", "Z": "Z"}
"""For each of CZI's dimensions. Its I is the illumination direction, not unlabelled pages."""
_PIXEL_TYPES = {0: ("u1", 1), 1: ("u2", 1), 2: ("f4", 1), 3: ("u1", 3), 4: ("u2", 3), 8: ("f4", 3)}
"""By the format's number: the dtype, and the samples in a pixel."""
_MAX_ABSENT_PLANES = 2_000_000
"""Indices that span more planes than this without filling them are damaged."""


def open_czi(path: Path) -> list[Series]:
    """Describe each scene, with its tiles stitched."""
    with refuse_absurd_lengths(path):
        czi = _import_library(path)
        subblocks = read_subblocks(path)
        with czi.open_czi(str(path)) as file:
            scenes = file.scenes_bounding_rectangle_no_pyramid or {None: file.total_bounding_rectangle_no_pyramid}
            metadata = ElementTree.fromstring(file.raw_metadata or "<none/>")
    scene_elements = metadata.iterfind(".//Dimensions/S/Scenes/Scene")
    scene_names = {element.get("Index"): element.get("Name", "") for element in scene_elements}
    by_scene = defaultdict(list)
    for subblock in subblocks:
        by_scene[subblock.position.get("S")].append(subblock)

    all_series = []
    for scene in sorted(scenes.keys() & by_scene.keys()):
        series = _describe_scene(path, scene, scenes[scene], by_scene[scene])
        series.name = scene_names.get(str(scene), "")
        _keep_planes_taken(series, by_scene[scene], metadata)
        _apply_calibration(series, metadata)
        _apply_channels(series, metadata)
        _apply_objective(series, metadata)
        all_series.append(series)
    return all_series


def _describe_scene(
    path: Path, scene: int | None, rectangle: tuple[int, int, int, int], subblocks: list[Subblock]
) -> Series:
    """Give a scene the extent of its own subblocks. Their indices need not start at 0, nor span what others' do."""
    pixel_types = {subblock.pixel_type for subblock in subblocks}
    if len(pixel_types) != 1 or not pixel_types.issubset(_PIXEL_TYPES):
        raise FileError(f"{path} has channels of the pixel types {sorted(pixel_types)}, which do not make one image.")
    dtype_name, samples = _PIXEL_TYPES[pixel_types.pop()]
    dtype = np.dtype(dtype_name)

    indices = _plane_indices(subblocks)
    outer_shape = (np.ptp(indices, axis=0) + 1).tolist()
    if math.prod(outer_shape) > len(subblocks) + _MAX_ABSENT_PLANES:
        raise FileError(f"{path} is damaged: it claims {math.prod(outer_shape):,} planes, and has {len(subblocks):,}.")
    first_plane = dict(zip(_LETTERS, indices.min(axis=0).tolist(), strict=True))
    left, top, width, height = rectangle
    check_sparse_shape(path, (height, width))
    read = partial(_read_region, path, scene, first_plane, (top, left))
    chunks = tile_chunks(height, width, samples * dtype.itemsize)
    axes = "".join(_LETTERS.values()) + "YXS"
    return Series(path, axes, (*outer_shape, height, width, samples), dtype, read, chunks)


def _plane_indices(subblocks: list[Subblock]) -> Array:
    return np.array([[subblock.position.get(dimension, 0) for dimension in _LETTERS] for subblock in subblocks])


def _keep_planes_taken(series: Series, subblocks: list[Subblock], metadata: Element) -> None:
    """Leave out a stack that was not finished. Gaps are by design, as for a channel that has only one slice."""
    axes = series.axes[: len(_LETTERS)]
    indices = _plane_indices(subblocks)
    tile_counts = np.zeros(series.shape[: len(axes)], np.int32)
    np.add.at(tile_counts, tuple((indices - indices.min(axis=0)).T), 1)
    tiles_at_start = tile_counts.take(0, axes.index("T")).min()
    is_whole = tile_counts >= max(tiles_at_start, 1)

    planned = as_number(metadata.findtext(".//Information/Image/SizeT"))
    promised = series.sizes
    promised["T"] = int(planned) if promised["T"] < planned < math.inf else promised["T"]
    if loops := acquisition_order(axes, is_whole):
        keep_whole_stacks(series, loops, int(is_whole.sum()), is_cut=False)
    warn_if_shorter(series, promised)


def _import_library(path: Path) -> Any:
    try:
        from pylibCZIrw import czi
    except ImportError:
        raise FileError(f'{path} needs the CZI reader. Install it with: pip install "napari-blurkit[czi]"') from None
    return czi


def _apply_calibration(series: Series, metadata: Element) -> None:
    for distance in metadata.iterfind(".//Scaling/Items/Distance"):
        axis = distance.get("Id", "")
        series.steps[axis] = (as_number(distance.findtext("Value")), "m")
    # Time is given as an interval, or as the time of each frame.
    interval = metadata.findtext(".//Dimensions/T/Positions/Interval/Increment")
    offsets = metadata.findtext(".//Dimensions/T/Positions/List/Offsets") or ""
    series.steps["T"] = (as_number(interval), SECOND)
    apply_frame_times(series, [as_number(offset) for offset in offsets.split()], SECOND)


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
    with refuse_absurd_lengths(path), _import_library(path).open_czi(str(path)) as file:
        pixels: Array = file.read(roi=roi, plane=plane, scene=scene)
    # Colour is stored blue first.
    return pixels[..., ::-1]
