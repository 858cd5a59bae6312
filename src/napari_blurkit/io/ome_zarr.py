"""Reading OME-Zarr 0.4 and 0.5, and writing 0.5."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count, pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec

from napari_blurkit._arrays.axes import letters_of
from napari_blurkit._arrays.calibration import physical_step, positions
from napari_blurkit._arrays.units import MICRON, SECOND
from napari_blurkit._core.errors import FileError
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.provenance import RECORD
from napari_blurkit._core.typing import Array
from napari_blurkit.io.series import Index, Series
from napari_blurkit.io.stored import channel_colors, describe

_CHUNK_SIDE = 1024
_SMALLEST_LEVEL = 2048
"""A pyramid is made until a level is no larger than this."""
_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}


def open_zarr(path: Path) -> list[Series]:
    """Describe one image, the numbered images of a bioformats2raw root, the fields of a plate, or a bare array."""
    root = zarr.open(str(path), mode="r")
    if isinstance(root, zarr.Array):
        return [_level(path, root, getattr(root.metadata, "dimension_names", None) or ())]
    return [_image(path, group, multiscale) for group, multiscale in _multiscales(root)]


def _ome(group: Any) -> Any:
    """Version 0.5 keeps under one key what 0.4 has at the top."""
    return group.attrs.get("ome", group.attrs)


def _multiscales(group: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    ome = _ome(group)
    if "multiscales" in ome:
        yield from ((group, multiscale) for multiscale in ome["multiscales"])
    elif members := ome.get("plate", {}).get("wells") or ome.get("well", {}).get("images"):
        for member in members:
            yield from _multiscales(group[member["path"]])
    else:
        for n in count():
            if not isinstance(child := group.get(str(n)), zarr.Group):
                return
            yield from _multiscales(child)


def _image(path: Path, group: Any, multiscale: dict[str, Any]) -> Series:
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in multiscale.get("axes", "tczyx")]
    names = [{"time": "T", "channel": "C"}.get(axis.get("type", ""), axis["name"]) for axis in axes]
    datasets = multiscale["datasets"]
    if missing := [dataset["path"] for dataset in datasets if dataset["path"] not in group]:
        raise FileError(f"{path} is incomplete: it lists the levels {missing}, which are not there.")
    series, *smaller = (_level(path, group[dataset["path"]], names) for dataset in datasets)

    scale, origin = np.ones(len(axes)), np.zeros(len(axes))
    for step in datasets[0].get("coordinateTransformations", []) + multiscale.get("coordinateTransformations", []):
        scale, origin = scale * step.get("scale", 1), origin * step.get("scale", 1) + step.get("translation", 0)
    for letter, axis, size, start in zip(series.axes, axes, scale, origin, strict=True):
        series.steps[letter], series.origins[letter] = (size, axis.get("unit", "")), start
    channels = _ome(group).get("omero", {}).get("channels", [])
    series.channel_names = [channel.get("label") for channel in channels]
    series.channel_colors = [(color := channel.get("color")) and f"#{color.lower()}" for channel in channels]
    series.name = group.path or multiscale.get("name", "").strip("/")
    series.smaller = smaller
    if note := group.attrs.get(RECORD):
        series.stored = json.dumps(note)
        _restore_colour(series, note)
    return series


def _restore_colour(series: Series, note: Any) -> None:
    """OME-Zarr has no RGB, so the samples were written as channels."""
    if "C" in series.axes and [axis["name"] for axis in note.get("axes", ()) if axis["name"] in "CS"] == ["S"]:
        for level in (series, *series.smaller):
            level.axes = level.axes.replace("C", "S")
            level.chunks.pop("C")


def _level(path: Path, array: Any, names: Any) -> Series:
    plane = "YXS" if array.ndim > 2 and array.shape[-1] in (3, 4) else "YX"
    axes = letters_of([name or "" for name in names]) or "IQPABDE"[: array.ndim - len(plane)][::-1] + plane
    # Small chunks are read several at a time, or the graph would cost more than the pixels.
    chunks = {
        axis: size * (max(1, _CHUNK_SIDE // size) if axis in "YX" else 1)
        for axis, size in zip(axes, array.chunks, strict=True)
    }
    return Series(path, axes, array.shape, array.dtype, _Chunks(array), dict(chunks))


@dataclass(frozen=True)
class _Chunks:
    array: Any

    def __dask_tokenize__(self) -> object:
        return str(self.array.store_path)

    def __call__(self, index: Index) -> Array:
        return self.array[index]  # type: ignore[no-any-return]


@contextmanager
def ome_zarr_writer(path: Path, array: xr.DataArray) -> Iterator[tuple[xr.DataArray, Any]]:
    """Write an image in OME's order of axes, and then its pyramid."""
    note_order = array.transpose(..., *(axis for axis in "TCIZYXS" if axis in array.dims))
    array = array.transpose(..., *(axis for axis in "TCSIZYX" if axis in array.dims))
    renamed = {"I": "Z"} if "Z" not in array.dims else {}
    renamed |= {"S": "C"} if "C" not in array.dims else {}
    axes = "".join(renamed.get(str(axis), str(axis)) for axis in array.dims)

    group = zarr.create_group(str(path), zarr_format=3)
    shapes = [array.shape]
    while max(shapes[-1][-2:]) > _SMALLEST_LEVEL:
        shapes.append((*shapes[-1][:-2], *(-(-side // 2) for side in shapes[-1][-2:])))
    levels = [
        group.create_array(
            str(n),
            shape=shape,
            dtype=array.dtype,
            chunks=(*[1] * (len(shape) - 2), *(min(side, _CHUNK_SIDE) for side in shape[-2:])),
            compressors=BloscCodec(cname="zstd", clevel=1),
            dimension_names=list(axes.lower()),
        )
        for n, shape in enumerate(shapes)
    ]
    yield array, levels[0]

    for larger, smaller in pairwise(levels):
        _halve(larger, smaller)
    ome = {"version": "0.5", "multiscales": [_multiscale(array, axes, len(levels))], **_omero(array, axes, levels[-1])}
    group.attrs.update({"ome": ome, RECORD: json.loads(describe(note_order))})


def _multiscale(array: xr.DataArray, axes: str, levels: int) -> dict[str, Any]:
    described, scale, origin = [], [], []
    for own, axis in zip(map(str, array.dims), axes, strict=True):
        unit, name = (SECOND, "second") if axis == "T" else (MICRON, "micrometer")
        step = physical_step(array, own, unit) if _TYPES.get(axis) in ("time", "space") else None
        described.append(
            {"name": axis.lower()}
            | ({"type": _TYPES[axis]} if axis in _TYPES else {})
            | ({"unit": name} if step else {})
        )
        scale.append(abs(step or 1.0))
        origin.append(float(found[0].min()) if step and (found := positions(array, own)) else 0.0)
    datasets = []
    for n in range(levels):
        sizes = np.multiply(scale, [2**n if axis in "YX" else 1 for axis in axes])
        # A binned pixel's centre lies between those that it replaces.
        centres = origin + (sizes - scale) / 2
        steps = [{"type": "scale", "scale": sizes.tolist()}, {"type": "translation", "translation": centres.tolist()}]
        datasets.append({"path": str(n), "coordinateTransformations": steps})
    return {"name": str(array.name or ""), "axes": described, "datasets": datasets}


def _omero(array: xr.DataArray, axes: str, overview: Any) -> dict[str, Any]:
    """Describe the channels. The format wants a colour and a display range for each."""
    if "C" not in axes or not ("C" in array.coords or "color" in array.coords or "C" not in array.dims):
        return {}
    total = overview.shape[axes.index("C")]
    is_rgb = "C" not in array.dims
    colors = ["ff0000", "00ff00", "0000ff"] if is_rgb else channel_colors(array)
    channels = []
    for n in range(total):
        plane = overview[
            *(n if axis == "C" else size // 2 for axis, size in zip(axes, overview.shape[:-2], strict=False))
        ]
        values = plane[np.isfinite(plane)]
        low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
        channel = {"color": ((colors[n:] or [""])[0] or "ffffff").upper(), "active": True}
        channel["window"] = {"min": low, "max": high, "start": low, "end": high}
        channels.append(channel | ({"label": str(array["C"].values[n])} if "C" in array.coords and not is_rgb else {}))
    return {"omero": {"channels": channels}}


def _halve(larger: Any, smaller: Any) -> None:
    """Fill `smaller` with the means of 2 x 2 pixels, one chunk at a time."""
    corners = (range(0, side, _CHUNK_SIDE) for side in smaller.shape[-2:])
    for *plane, y, x in product(*map(range, smaller.shape[:-2]), *corners):
        checkpoint()
        block = larger[*plane, 2 * y : 2 * (y + _CHUNK_SIDE), 2 * x : 2 * (x + _CHUNK_SIDE)]
        block = np.pad(block, [(0, side % 2) for side in block.shape], mode="edge")
        with np.errstate(invalid="ignore"):
            mean = sum(block[i::2, j::2] * 0.25 for i in (0, 1) for j in (0, 1))
        smaller[*plane, y : y + _CHUNK_SIDE, x : x + _CHUNK_SIDE] = mean if block.dtype.kind == "f" else np.rint(mean)
