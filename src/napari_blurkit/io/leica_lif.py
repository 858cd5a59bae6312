"""Reading Leica LIF, through liffile."""

import math
from functools import partial
from pathlib import Path
from typing import Any, cast

import liffile
import numpy as np
from PIL import ImageColor

from napari_blurkit._arrays.axes import letters_of
from napari_blurkit._arrays.units import SECOND
from napari_blurkit._core.typing import Array
from napari_blurkit.io.early_stop import (
    IncompleteError,
    describe_each,
    keep_whole_stacks,
    planes_per_step,
    warn_if_shorter,
)
from napari_blurkit.io.errors import refuse_absurd_lengths
from napari_blurkit.io.frame_times import apply_frame_times
from napari_blurkit.io.indexing import Index
from napari_blurkit.io.leica_optics import leica_optics
from napari_blurkit.io.raw import RawArray
from napari_blurkit.io.series import Series, hex_color, tile_chunks

_DESCRIPTION = "./Data/Image/ImageDescription"
_DIMENSION_IDS = {"X": "1", "Y": "2", "Z": "3", "T": "4"}
_BLUE_TAG = "3"
_FAR_FUTURE = np.datetime64("3000-01-01")
_CSS_COLOR_NAMES = {"green": "lime", "gray": "white"}
"""Leica's names are for the full colours, which CSS calls lime and white."""


def open_lif(path: Path) -> list[Series]:
    """Describe each image. A mosaic's tiles are the axis M, and a vertical scan has no Y."""
    with refuse_absurd_lengths(path), liffile.LifFile(path) as file:
        numbers = [number for number, image in enumerate(file.images) if not image.is_flim]
        return describe_each(partial(_describe, path, file), numbers)


def _describe(path: Path, file: liffile.LifFile, number: int) -> Series:
    image = file.images[number]
    axes = letters_of(image.dims) or ""
    block = _memory_block(path, image)
    series = Series(path, axes, image.shape, image.dtype, partial(_read_frame, path, number), name=image.name)
    # A chunk is what liffile calls a frame.
    loops = {}
    for axis, dim, size in zip(axes, image.dims, image.shape, strict=True):
        if dim in image.frames.frame_dims:
            series.chunks[axis] = size
        else:
            loops[axis] = size

    # Opening the file parses all of its XML, which is slow. Most images are one array, and can be read without.
    channels = image.xml_element.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")
    stored_order = np.argsort([int(channel.get("BytesInc", 0)) for channel in channels], kind="stable")
    if block.size <= image.nbytes and "S" not in axes:
        series.read = RawArray(path, block.offset, image.shape, image.dtype)
        if axes.endswith("YX"):
            series.chunks |= tile_chunks(image.shape[-2], image.shape[-1], image.itemsize)
    elif axes.endswith("YXS") and (padded := _padded_rows(path, image)):
        is_blue_first = channels[stored_order[0]].get("ChannelTag") == _BLUE_TAG
        series.read = partial(_read_padded_rgb, padded, is_blue_first)

    times = _frame_times(image)
    _keep_frames_taken(series, image, loops, len(times))
    _apply_calibration(series, image)
    if "T" in loops and len(times) <= math.prod(loops.values()):
        apply_frame_times(series, times[:: planes_per_step(loops, "T")], "ms")
    series.channel_colors = [_lookup_table_color(channels[n].get("LUTName", "")) for n in stored_order]
    series.optics = leica_optics(image.xml_element, image.sizes.get("C", 1))
    return series


def _memory_block(path: Path, image: liffile.LifImageABC) -> liffile.LifMemoryBlock:
    try:
        return image.memory_block
    except LookupError:
        raise IncompleteError(f'{path} is truncated: it ends before the pixels of "{image.name}".') from None


def _dimensions(image: liffile.LifImageABC) -> dict[str, dict[str, str]]:
    """Return the attributes of the axes that are lengths or times."""
    elements = image.xml_element.iterfind(f"{_DESCRIPTION}/Dimensions/DimensionDescription")
    by_id = {element.get("DimID"): element.attrib for element in elements}
    return {axis: by_id[number] for axis, number in _DIMENSION_IDS.items() if number in by_id}


def _padded_rows(path: Path, image: liffile.LifImageABC) -> RawArray | None:
    """Return an RGB image as stored, if its rows are longer than its width. Liffile's frames of it are sheared."""
    *outer_shape, cols, samples = image.shape
    stored_cols = int(_dimensions(image)["Y"]["BytesInc"]) // (samples * image.itemsize)
    if stored_cols <= cols:
        return None
    return RawArray(path, image.memory_block.offset, (*outer_shape, stored_cols, samples), image.dtype)


def _read_padded_rgb(raw: RawArray, is_blue_first: bool, index: Index) -> Array:
    return raw(index)[..., ::-1] if is_blue_first else raw(index)


def _frame_times(image: liffile.LifImageABC) -> Array:
    """Return the time in ms of each frame that has one. A stamp of 0 reads as a date in the far future."""
    try:
        stamps = image.timestamps
    except (KeyError, OverflowError, ValueError):
        stamps = None
    return np.empty(0) if stamps is None else stamps[stamps < _FAR_FUTURE].astype(np.int64)


def _keep_frames_taken(series: Series, image: liffile.LifImageABC, loops: dict[str, int], stamp_count: int) -> None:
    """Find where the pixels end: with the file, with their block, or where blank frames without a time begin."""
    block = image.memory_block
    total = math.prod(loops.values())
    stored = RawArray(series.path, block.offset, (total, max(block.size, image.nbytes) // total), np.dtype(np.uint8))
    frame_bytes = stored.shape[1]
    count = min(block.size, stored.bytes_present()) // frame_bytes
    if 0 < stamp_count < count:
        unstamped = (stored((slice(n, n + 1), slice(0, frame_bytes))) for n in (stamp_count, count - 1))
        count = count if any(frame.any() for frame in unstamped) else stamp_count
    keep_whole_stacks(series, loops, count, is_cut=stored.bytes_present() < block.size)
    warn_if_shorter(series, loops)


def _apply_calibration(series: Series, image: liffile.LifImageABC) -> None:
    """An axis's length runs from its first position to its last. Only Z keeps its origin."""
    for axis, dimension in _dimensions(image).items():
        intervals = int(dimension["NumberOfElements"]) - 1
        if intervals > 0:
            unit = dimension.get("Unit") or (SECOND if axis == "T" else "m")
            series.steps[axis] = (float(dimension["Length"]) / intervals, unit)
            series.origins[axis] = float(dimension["Origin"]) if axis == "Z" else 0


def _lookup_table_color(table_name: str) -> str | None:
    """Return the colour that a lookup table is named for, if it is named for one."""
    name = table_name.lower()
    name = _CSS_COLOR_NAMES.get(name, name)
    if name not in ImageColor.colormap:
        return None
    return hex_color(*ImageColor.getrgb(name)[:3])


def _read_frame(path: Path, number: int, index: Index) -> Array:
    with liffile.LifFile(path) as file:
        image = cast("liffile.LifImage", file.images[number])
        position: dict[str, Any] = {}
        for dim, span in zip(image.dims, index, strict=True):
            if dim not in image.frames.frame_dims:
                position[dim] = span.start
        return np.asarray(image.frame(**position))
