"""Writing OME-Zarr, in version 0.5 of the OME-NGFF specification: a Zarr group with an array for each pyramid level."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise, product
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._arrays.calibration import physical_step, positions
from napari_blurkit._arrays.units import MICRON, SECOND
from napari_blurkit._chunked.folder_target import FolderTarget
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.provenance import RECORD
from napari_blurkit._core.typing import Array
from napari_blurkit.io.note import channel_colors, encode_note

_Json: TypeAlias = dict[str, Any]
_Level: TypeAlias = "zarr.Array[Any]"

_CHUNK_SIDE = 1024
"""Larger chunks make fewer files, and a viewer reads more than it shows."""
_SMALLEST_LEVEL = 2048
"""A pyramid is made until a level is no larger than this."""
_AXIS_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_AXIS_UNITS = {"T": SECOND, "Z": MICRON, "Y": MICRON, "X": MICRON}
_UNIT_NAMES = {SECOND: "second", MICRON: "micrometer"}
_RGB_COLORS = ["ff0000", "00ff00", "0000ff"]
_DEFAULT_COLOR = "ffffff"


@contextmanager
def ome_zarr_writer(path: Path, array: xr.DataArray) -> Iterator[tuple[xr.DataArray, FolderTarget]]:
    """Write an image in OME's order of axes, and then its pyramid."""
    # The note lists the axes as `imread` will give them, with RGB samples last.
    as_read_back = array.transpose(..., *"TCIZYXS", missing_dims="ignore")
    array = array.transpose(..., *"TCSIZYX", missing_dims="ignore")
    axes = _ome_axes(array)
    group = zarr.create_group(str(path), zarr_format=3)
    levels = _create_levels(group, array, axes)
    yield array, FolderTarget(levels[0], path, levels[0].chunks)

    for finer, coarser in pairwise(levels):
        _downsample(finer, coarser)
    metadata: _Json = {"version": "0.5", "multiscales": [_multiscale_metadata(array, axes, len(levels))]}
    channels = _omero_channels(array, axes, levels[-1])
    if channels:
        metadata["omero"] = {"channels": channels}
    note = json.loads(encode_note(as_read_back))
    group.attrs.update({"ome": metadata, RECORD: note})


def _ome_axes(array: xr.DataArray) -> str:
    """Unlabelled pages become Z and RGB samples become channels, where those letters are free."""
    axes = "".join(map(str, array.dims))
    if "Z" not in axes:
        axes = axes.replace("I", "Z")
    if "C" not in axes:
        axes = axes.replace("S", "C")
    return axes


def _create_levels(group: zarr.Group, array: xr.DataArray, axes: str) -> list[_Level]:
    """Create the empty arrays of the pyramid, each with half the rows and columns of the one before."""
    *outer_shape, rows, cols = array.shape
    plane_shapes = [(rows, cols)]
    while max(rows, cols) > _SMALLEST_LEVEL:
        rows, cols = ceil_div(rows, 2), ceil_div(cols, 2)
        plane_shapes.append((rows, cols))

    outer_chunks = [1] * len(outer_shape)
    levels = []
    for number, (rows, cols) in enumerate(plane_shapes):
        level = group.create_array(
            str(number),
            shape=(*outer_shape, rows, cols),
            dtype=array.dtype,
            chunks=(*outer_chunks, min(rows, _CHUNK_SIDE), min(cols, _CHUNK_SIDE)),
            compressors=BloscCodec(cname="zstd", clevel=1),
            dimension_names=list(axes.lower()),
        )
        levels.append(level)
    return levels


def _downsample(finer: _Level, coarser: _Level) -> None:
    """Fill `coarser` with the means of 2 x 2 pixels of `finer`, one chunk at a time."""
    *outer_shape, rows, cols = coarser.shape
    corners = list(product(range(0, rows, _CHUNK_SIDE), range(0, cols, _CHUNK_SIDE)))
    for plane in np.ndindex(*outer_shape):
        for top, left in corners:
            checkpoint()
            bottom = top + _CHUNK_SIDE
            right = left + _CHUNK_SIDE
            block = cast("Array", finer[*plane, 2 * top : 2 * bottom, 2 * left : 2 * right])
            coarser[*plane, top:bottom, left:right] = _bin_2x2(block)


def _bin_2x2(block: Array) -> Array:
    """Average each 2 x 2 pixels, and round the means of integers. An odd side repeats its last pixel."""
    padding = [(0, side % 2) for side in block.shape]
    block = np.pad(block, padding, mode="edge")
    quarters = (block[row::2, col::2] * 0.25 for row, col in np.ndindex(2, 2))
    with np.errstate(invalid="ignore"):
        mean = cast("Array", sum(quarters))
    return mean if block.dtype.kind == "f" else np.rint(mean)


def _multiscale_metadata(array: xr.DataArray, axes: str, level_count: int) -> _Json:
    """Describe the axes, and the scale and translation of each level."""
    axis_entries = []
    scale = np.ones(array.ndim)
    origin = np.zeros(array.ndim)
    for n, axis in enumerate(axes):
        entry = {"name": axis.lower()}
        if axis in _AXIS_TYPES:
            entry["type"] = _AXIS_TYPES[axis]
        if axis in _AXIS_UNITS:
            unit = _AXIS_UNITS[axis]
            dim = str(array.dims[n])
            step = physical_step(array, dim, unit)
            calibration = positions(array, dim)
            if step and calibration:
                coordinates, _ = calibration
                entry["unit"] = _UNIT_NAMES[unit]
                scale[n] = abs(step)
                origin[n] = coordinates.min()
        axis_entries.append(entry)
    datasets = [_dataset_metadata(level, axes, scale, origin) for level in range(level_count)]
    return {"name": str(array.name or ""), "axes": axis_entries, "datasets": datasets}


def _dataset_metadata(level: int, axes: str, scale: Array, origin: Array) -> _Json:
    """Describe one level of the pyramid, given the scale and origin of the full resolution."""
    binning = [2**level if axis in "YX" else 1 for axis in axes]
    level_scale = scale * binning
    # A binned pixel's centre lies between those that it replaces.
    translation = origin + (level_scale - scale) / 2
    transformations = [
        {"type": "scale", "scale": level_scale.tolist()},
        {"type": "translation", "translation": translation.tolist()},
    ]
    return {"path": str(level), "coordinateTransformations": transformations}


def _omero_channels(array: xr.DataArray, axes: str, overview: _Level) -> list[_Json]:
    """Describe the channels, if they have names or colours. The format wants a colour and a display range for each."""
    if "C" not in axes:
        return []
    is_rgb = "C" not in array.dims
    has_names = "C" in array.coords and not is_rgb
    if not (is_rgb or has_names or "color" in array.coords):
        return []
    colors = dict(enumerate(_RGB_COLORS if is_rgb else channel_colors(array)))

    channel_axis = axes.index("C")
    middle_plane = [size // 2 for size in overview.shape[:-2]]
    channels = []
    for n in range(overview.shape[channel_axis]):
        middle_plane[channel_axis] = n
        plane = cast("Array", overview[*middle_plane])
        color = colors.get(n) or _DEFAULT_COLOR
        is_alpha = is_rgb and n == len(_RGB_COLORS)
        channel = {"color": color.upper(), "active": not is_alpha, "window": _display_window(plane)}
        if is_alpha:
            channel["label"] = "alpha"
        if has_names:
            channel["label"] = str(array["C"].values[n])
        channels.append(channel)
    return channels


def _display_window(plane: Array) -> dict[str, float]:
    values = plane[np.isfinite(plane)]
    low = float(values.min()) if values.size else 0.0
    high = float(values.max()) if values.size else 1.0
    return {"min": low, "max": high, "start": low, "end": high}
