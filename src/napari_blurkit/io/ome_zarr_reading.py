"""Reading OME-Zarr, in versions 0.4 and 0.5 of the OME-NGFF specification, and bare Zarr arrays."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np
import zarr

from napari_blurkit._arrays.axes import letters_of
from napari_blurkit._core.errors import FileError
from napari_blurkit._core.progress import warn
from napari_blurkit._core.provenance import RECORD
from napari_blurkit._core.typing import Array
from napari_blurkit.io.early_stop import warn_if_shorter
from napari_blurkit.io.errors import check_sparse_shape
from napari_blurkit.io.indexing import Index
from napari_blurkit.io.ome_zarr_chunks import count_written_time_points
from napari_blurkit.io.series import Chunks, Series

_Json: TypeAlias = dict[str, Any]

_MERGED_CHUNK_SIDE = 1024
"""Small chunks are read several at a time, up to this side, or the graph would cost more than the pixels."""
_DEFAULT_AXES = "tczyx"
"""Of an image that lists none."""
_LETTERS_BY_TYPE = {"time": "T", "channel": "C"}
_UNLABELLED_LETTERS = "IQPABDE"
"""For the axes of an array that names none, from the plane outwards."""


def open_zarr(path: Path) -> list[Series]:
    """Describe one image, the numbered images of a bioformats2raw root, the fields of a plate, or a bare array."""
    root = zarr.open(str(path), mode="r")
    if isinstance(root, zarr.Array):
        names = getattr(root.metadata, "dimension_names", None) or ()
        return [_describe_array(path, root, names)]
    return [_describe_image(path, group, multiscale) for group, multiscale in _find_multiscales(path, root)]


def _ome_metadata(group: zarr.Group) -> _Json:
    """Version 0.5 keeps under one key what 0.4 has at the top."""
    return cast("_Json", group.attrs.get("ome", group.attrs))


def _find_multiscales(path: Path, group: zarr.Group) -> Iterator[tuple[zarr.Group, _Json]]:
    """Yield the metadata of every image at or below `group`, each with the group that holds it."""
    metadata = _ome_metadata(group)
    if "multiscales" in metadata:
        for multiscale in metadata["multiscales"]:
            yield group, multiscale
    else:
        for child in _child_groups(path, group):
            yield from _find_multiscales(path, child)


def _child_groups(path: Path, group: zarr.Group) -> Iterator[zarr.Group]:
    """Yield the wells of a plate, the fields of a well, or else the groups that are numbered from 0."""
    metadata = _ome_metadata(group)
    members = metadata.get("plate", {}).get("wells") or metadata.get("well", {}).get("images")
    if members:
        children = [group.get(member["path"]) for member in members]
        if missing := sum(child is None for child in children):
            message = f"{path} is incomplete: {missing} of the {len(members)} parts of /{group.path} are not there."
            warn(message)
        yield from (child for child in children if isinstance(child, zarr.Group))
        return
    for number in count():
        child = group.get(str(number))
        if not isinstance(child, zarr.Group):
            return
        yield child


def _describe_image(path: Path, group: zarr.Group, multiscale: _Json) -> Series:
    # Before version 0.4, an axis was only a name.
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in multiscale.get("axes", _DEFAULT_AXES)]
    names = [_LETTERS_BY_TYPE.get(axis.get("type", ""), axis["name"]) for axis in axes]
    arrays = _open_levels(path, group, multiscale)
    series, *lower_levels = (_describe_array(path, array, names) for array in arrays)
    series.lower_levels = lower_levels
    series.name = group.path or multiscale.get("name", "").strip("/")

    scale, translation = _compose_transformations(multiscale, len(axes))
    for letter, axis, step, origin in zip(series.axes, axes, scale, translation, strict=True):
        series.steps[letter] = (step, axis.get("unit", ""))
        series.origins[letter] = origin

    channels = _ome_metadata(group).get("omero", {}).get("channels", [])
    series.channel_names = [channel.get("label") for channel in channels]
    colors = [channel.get("color") for channel in channels]
    series.channel_colors = [f"#{color.lstrip('#')[:6].lower()}" if color else None for color in colors]

    note = group.attrs.get(RECORD)
    if note:
        series.note = json.dumps(note)
        _restore_rgb(series, cast("_Json", note))
    elif "image-label" not in _ome_metadata(group):
        _keep_time_points_taken(series, arrays[0])
    return series


def _open_levels(path: Path, group: zarr.Group, multiscale: _Json) -> list["zarr.Array[Any]"]:
    """Open the pyramid. Its lower levels are written last, and the image can do without them."""
    level_paths = [dataset["path"] for dataset in multiscale["datasets"]]
    missing = [level_path for level_path in level_paths if level_path not in group]
    message = f"{path} is incomplete: it lists the levels {missing}, which are not there."
    if level_paths[0] in missing:
        raise FileError(message)
    if missing:
        warn(message)
    return [cast("zarr.Array[Any]", group[level_path]) for level_path in level_paths if level_path not in missing]


def _keep_time_points_taken(series: Series, array: "zarr.Array[Any]") -> None:
    """Leave out the end of a time-lapse that has no chunks. Unlike labels or a result, a camera's planes all have."""
    if not series.axes.startswith("T"):
        return
    promised = series.sizes
    count = count_written_time_points(series.path, array)
    if 0 < count < promised["T"]:
        for level in (series, *series.lower_levels):
            level.shape = (min(count, level.shape[0]), *level.shape[1:])
        warn_if_shorter(series, promised)


def _compose_transformations(multiscale: _Json, ndim: int) -> tuple[Array, Array]:
    """Return the scale and translation of the full resolution: its own, followed by those that all levels share."""
    of_level = multiscale["datasets"][0].get("coordinateTransformations", [])
    of_all_levels = multiscale.get("coordinateTransformations", [])
    scale = np.ones(ndim)
    translation = np.zeros(ndim)
    for transformation in of_level + of_all_levels:
        factor = transformation.get("scale", 1)
        scale = scale * factor
        translation = translation * factor + transformation.get("translation", 0)
    return scale, translation


def _restore_rgb(series: Series, note: _Json) -> None:
    """OME-Zarr has no RGB, so the samples of an image without channels were written as channels."""
    if "C" not in series.axes or "S" in series.axes:
        return
    original_axes = [axis["name"] for axis in note.get("axes", ())]
    if "S" in original_axes and "C" not in original_axes:
        for level in (series, *series.lower_levels):
            level.axes = level.axes.replace("C", "S")
            level.chunks.pop("C")


def _describe_array(path: Path, array: "zarr.Array[Any]", names: Sequence[str | None]) -> Series:
    axes = letters_of([name or "" for name in names]) or _guess_axes(array.shape)
    if len(axes) != array.ndim or len(set(axes)) != array.ndim:
        raise FileError(f"{path} has an array of the shape {array.shape}, which does not fit the axes {axes}.")
    if array.dtype.kind not in "biufc":
        raise FileError(f"{path} holds values of the type {array.dtype}, which are not pixels.")
    check_sparse_shape(path, array.shape)
    chunks: Chunks = {}
    for axis, size in zip(axes, array.chunks, strict=True):
        merged_count = max(1, _MERGED_CHUNK_SIDE // size) if axis in "YX" else 1
        chunks[axis] = merged_count * size
    return Series(path, axes, array.shape, array.dtype, _ZarrReader(array), chunks)


def _guess_axes(shape: tuple[int, ...]) -> str:
    is_rgb = len(shape) > 2 and shape[-1] in (3, 4)
    plane_axes = "YXS" if is_rgb else "YX"
    outer_axes = _UNLABELLED_LETTERS[: len(shape) - len(plane_axes)]
    return outer_axes[::-1] + plane_axes


@dataclass(frozen=True)
class _ZarrReader:
    array: "zarr.Array[Any]"

    def __dask_tokenize__(self) -> object:
        return str(self.array.store_path)

    def __call__(self, index: Index) -> Array:
        return cast("Array", self.array[index])
