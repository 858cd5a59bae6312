"""Reading Leica LIF, through liffile."""

from functools import partial
from pathlib import Path
from typing import Any, cast

import liffile
import numpy as np
from PIL import ImageColor

from napari_blurkit._arrays.axes import letters_of
from napari_blurkit._arrays.units import SECOND
from napari_blurkit._core.typing import Array
from napari_blurkit.io.indexing import Index
from napari_blurkit.io.leica_optics import leica_optics
from napari_blurkit.io.raw import RawArray, require_length
from napari_blurkit.io.series import Series, hex_color, tile_chunks

_CSS_COLOR_NAMES = {"green": "lime", "gray": "white"}
"""Leica's names are for the full colours, which CSS calls lime and white."""


def open_lif(path: Path) -> list[Series]:
    """Describe each image. A mosaic's tiles are the axis M, and a vertical scan has no Y."""
    with liffile.LifFile(path) as file:
        return [_describe(path, image, number) for number, image in enumerate(file.images) if not image.is_flim]


def _describe(path: Path, image: liffile.LifImageABC, number: int) -> Series:
    axes = letters_of(image.dims) or ""
    block = image.memory_block
    require_length(path, block.offset + block.size)
    series = Series(path, axes, image.shape, image.dtype, partial(_read_frame, path, number), name=image.name)
    # A chunk is what liffile calls a frame.
    for axis, dim, size in zip(axes, image.dims, image.shape, strict=True):
        if dim in image.frames.frame_dims:
            series.chunks[axis] = size

    # Opening the file parses all of its XML, which is slow. Most images are one plain array, and can be read without.
    channels = image.xml_element.findall("./Data/Image/ImageDescription/Channels/ChannelDescription")
    channel_offsets = [int(channel.get("BytesInc", 0)) for channel in channels]
    is_plain_array = block.size == image.nbytes and "S" not in axes and channel_offsets == sorted(channel_offsets)
    if is_plain_array:
        series.read = RawArray(path, block.offset, image.shape, image.dtype)
        if axes.endswith("YX"):
            series.chunks |= tile_chunks(image.shape[-2], image.shape[-1], image.itemsize)

    _apply_calibration(series, image)
    series.channel_colors = [_lookup_table_color(channel.get("LUTName", "")) for channel in channels]
    series.optics = leica_optics(image.xml_element, image.sizes.get("C", 1))
    return series


def _apply_calibration(series: Series, image: liffile.LifImageABC) -> None:
    """Take the mean step along each axis. Only Z keeps its origin."""
    for axis, dim in zip(series.axes, image.dims, strict=True):
        if axis not in "TZYX" or dim not in image.coords:
            continue
        positions = image.coords[dim]
        if len(positions) > 1:
            step = (positions[-1] - positions[0]) / (len(positions) - 1)
            series.steps[axis] = (step, SECOND if axis == "T" else "m")
            series.origins[axis] = positions[0] if axis == "Z" else 0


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
