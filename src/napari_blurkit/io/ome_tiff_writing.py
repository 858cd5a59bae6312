"""Writing OME-TIFF. It is uncompressed, so that chunks can go straight to their place in any order."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
import xarray as xr

from napari_blurkit._arrays.calibration import physical_step
from napari_blurkit._arrays.units import MICRON, SECOND
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.provenance import RECORD
from napari_blurkit._core.typing import Array
from napari_blurkit.io.raw import RawArray
from napari_blurkit.io.stored import channel_colors, describe

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_NARROWER = {"int64": np.int32, "uint64": np.uint32, "float16": np.float32}
"""OME has no such types."""
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


@contextmanager
def ome_tiff_writer(path: Path, array: xr.DataArray) -> Iterator[tuple[xr.DataArray, Any]]:
    """Write an image. Axes that OME does not know, such as positions, subdivide T and C as modulo axes."""
    if (dtype := _NARROWER.get(array.dtype.name)) is not None:
        array = array.copy(data=array.data.map_blocks(_cast, dtype, dtype=dtype))
    array = array.transpose(..., "Y", "X", *"S" * ("S" in array.dims))
    if others := [axis for axis, ome in zip(array.dims, _ome_axes(array), strict=True) if ome not in "TZCYXS"]:
        array = array.transpose("T", *others[:1], "C", *others[1:], ..., missing_dims="ignore")
    axes = _ome_axes(array)

    pixel_sizes = [physical_step(array, axis, MICRON) for axis in "XY"]
    per_centimetre = [1e4 / abs(size) for size in pixel_sizes if size and 1e-5 < abs(size) < 1e9]
    is_colour = array.sizes.get("S") in (3, 4)
    offset, _ = tifffile.imwrite(  # type: ignore[misc]
        path,
        shape=array.shape,
        dtype=array.dtype,
        bigtiff=array.nbytes + 512 * array.size // (array.sizes["Y"] * array.sizes["X"]) > 2**32 - 2**25,
        photometric="rgb" if is_colour else "minisblack",
        planarconfig="contig" if array.sizes.get("S", 1) > 1 else None,
        description=_ome_xml(array, axes),
        metadata=None,
        ome=False,
        resolution=tuple(per_centimetre) if len(per_centimetre) == 2 else None,  # type: ignore[arg-type]
        resolutionunit="centimeter" if len(per_centimetre) == 2 else None,
        returnoffset=True,
    )
    yield array, RawArray(path, offset, array.shape, array.dtype)


def _ome_axes(array: xr.DataArray) -> str:
    """Unlabelled pages become Z. Other axes take OME's letters for "something else", and the note keeps their own."""
    axes = "".join(map(str, array.dims))
    if "Z" not in axes:
        axes = axes.replace("I", "Z")
    others = [axis for axis in axes if axis not in "TZCYXS"]
    if len(others) > 2:
        raise InputError(f"OME-TIFF holds two axes besides T, C, Z, Y, X and S, but there are {others}. Use .ome.zarr.")
    return axes.translate(dict(zip(map(ord, others), "RQ", strict=False)))


def _cast(block: Array, dtype: Any) -> Array:
    narrow = block.astype(dtype)
    if not np.array_equal(narrow, block, equal_nan=True):
        raise InputError(f"OME-TIFF has no {block.dtype}, and these values do not fit {narrow.dtype}. Use .ome.zarr.")
    return narrow


def _ome_xml(array: xr.DataArray, axes: str) -> bytes:
    metadata: dict[str, Any] = {}
    for axis in "XYZ":
        if size := physical_step(array, axis, MICRON):
            metadata |= {f"PhysicalSize{axis}": abs(size), f"PhysicalSize{axis}Unit": MICRON}
    if interval := physical_step(array, "T", SECOND):
        metadata |= {"TimeIncrement": abs(interval), "TimeIncrementUnit": SECOND}
    rows, cols, samples = (array.sizes.get(axis, 1) for axis in "YXS")
    pages = (array.size // (rows * cols * samples), 1, 1, rows, cols, samples)
    ome = tifffile.OmeXml(Creator="napari-blurkit")
    ome.addimage(array.dtype, array.shape, pages, axes=axes, **metadata)

    # Users' text goes in through an XML library, because tifffile leaves some of it unescaped.
    root = ElementTree.fromstring(ome.tostring())
    image = root.findall("{*}Image")[0]
    if array.name:
        image.set("Name", _NOT_XML.sub(" ", str(array.name)))
    names = array["C"].values.reshape(-1) if "C" in array.coords else ()
    for channel, name in zip(image.iterfind(".//{*}Channel"), names, strict=False):
        channel.set("Name", _NOT_XML.sub(" ", str(name)))
    for channel, color in zip(image.iterfind(".//{*}Channel"), channel_colors(array), strict=False):
        if color:
            channel.set("Color", str(int.from_bytes(bytes.fromhex(f"{color}ff"), signed=True)))

    def add(parent: ElementTree.Element, tag: str, **attributes: str) -> ElementTree.Element:
        return ElementTree.SubElement(parent, f"{{{_SCHEMA}}}{tag}", attributes)

    annotations = (root.findall("{*}StructuredAnnotations") or [add(root, "StructuredAnnotations")])[0]
    add(image, "AnnotationRef", ID=f"Annotation:{RECORD}")
    add(add(add(annotations, "MapAnnotation", ID=f"Annotation:{RECORD}"), "Value"), "M", K=RECORD).text = describe(
        array
    )
    for element in root.iter():
        element.tag = element.tag.removeprefix(f"{{{_SCHEMA}}}")
    root.set("xmlns", _SCHEMA)
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "us-ascii")  # type: ignore[no-any-return]
