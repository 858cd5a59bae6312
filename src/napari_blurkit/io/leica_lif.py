"""Reading Leica LIF."""

from functools import partial
from pathlib import Path
from typing import Any

import liffile
import numpy as np
from PIL import ImageColor

from napari_blurkit._arrays.axes import letters_of
from napari_blurkit._core.typing import Array
from napari_blurkit.io.raw import RawArray, require_length
from napari_blurkit.io.series import Index, Series, hex_color, tile_chunks


def open_lif(path: Path) -> list[Series]:
    """Describe each image. A mosaic's tiles are the axis M, and a vertical scan has no Y."""
    with liffile.LifFile(path) as file:
        return [_describe(path, image, n) for n, image in enumerate(file.images) if not image.is_flim]


def _describe(path: Path, image: Any, number: int) -> Series:
    axes, block = letters_of(image.dims) or "", image.memory_block
    require_length(path, block.offset + block.size)
    series = Series(path, axes, image.shape, image.dtype, partial(_read, path, number), name=image.name)
    series.chunks = {
        axis: size
        for axis, name, size in zip(axes, image.dims, image.shape, strict=True)
        if name in image.frames.frame_dims
    }
    channels = image.xml_element.findall("./Data/Image/ImageDescription/Channels/ChannelDescription")
    offsets = [int(channel.get("BytesInc", 0)) for channel in channels]
    # Opening the file parses all of its XML, which is slow. Most images can be read without.
    if block.size == image.nbytes and "S" not in axes and offsets == sorted(offsets):
        series.read = RawArray(path, block.offset, image.shape, image.dtype)
        if axes.endswith("YX"):
            series.chunks |= tile_chunks(image.shape[-2], image.shape[-1], image.itemsize)
    for axis, name in zip(axes, image.dims, strict=True):
        if axis in "TZYX" and len(values := image.coords.get(name, ())) > 1:
            series.steps[axis] = (values[-1] - values[0]) / (len(values) - 1), "s" if axis == "T" else "m"
            series.origins[axis] = values[0] if axis == "Z" else 0
    series.channel_colors = [_color(channel.get("LUTName", "").lower()) for channel in channels]
    for settings in image.xml_element.iterfind(".//*[@NumericalAperture]"):
        series.aperture, series.refractive_index = settings.get("NumericalAperture"), settings.get("RefractionIndex")
        break
    return series


def _color(table: str) -> str | None:
    # Leica's names are for the full colours, which CSS calls lime and white.
    name = {"green": "lime", "gray": "white"}.get(table, table)
    return hex_color(*ImageColor.getrgb(name)[:3]) if name in ImageColor.colormap else None


def _read(path: Path, number: int, index: Index) -> Array:
    with liffile.LifFile(path) as file:
        image: Any = file.images[number]
        at = {
            name: side.start
            for name, side in zip(image.dims, index, strict=True)
            if name not in image.frames.frame_dims
        }
        return np.asarray(image.frame(**at))
