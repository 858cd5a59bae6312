"""Writing OME-TIFF, with the 2016-06 schema. It is uncompressed, so chunks go straight to their place in any order."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile
import xarray as xr
from numpy.typing import DTypeLike

from napari_blurkit._arrays.calibration import physical_step
from napari_blurkit._arrays.units import MICRON, SECOND
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.provenance import RECORD
from napari_blurkit._core.typing import Array
from napari_blurkit.io.note import channel_colors, encode_note
from napari_blurkit.io.photo_metadata import exif_to_write, profile_to_write
from napari_blurkit.io.raw import RawArray
from napari_blurkit.io.tiff_photo import append_exif_directories, exif_tags

_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
_XML_DECLARATION = b'<?xml version="1.0" encoding="UTF-8"?>'
_ILLEGAL_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")

_OME_AXES = "TZCYXS"
_MODULO_AXES = "RQ"
"""Tifffile's letters for the two further axes, which it stores as subdivisions of OME's own."""
_SUBSTITUTE_DTYPES = {"int64": np.int32, "uint64": np.uint32, "float16": np.float32}
"""OME has no such types."""

_MAX_CLASSIC_TIFF_BYTES = 2**32 - 2**25
"""What offsets of 32 bits can reach, less some room for the description. A larger file is a BigTIFF."""
_TAG_BYTES_PER_PLANE = 512
_MIN_PIXEL_SIZE = 1e-5
_MAX_PIXEL_SIZE = 1e9
"""In µm. The resolution tags, which are ratios of 32-bit integers, are written only between these."""


@contextmanager
def ome_tiff_writer(path: Path, array: xr.DataArray) -> Iterator[tuple[xr.DataArray, RawArray]]:
    """Write an image. Axes that OME does not know, such as positions, subdivide T and C as modulo axes."""
    dtype = _SUBSTITUTE_DTYPES.get(array.dtype.name)
    if dtype is not None:
        array = array.copy(data=array.data.map_blocks(_cast_exactly, dtype, dtype=dtype))
    array = _to_file_order(array)

    plane_pixels = array.sizes["Y"] * array.sizes["X"]
    file_bytes = array.nbytes + _TAG_BYTES_PER_PLANE * array.size // plane_pixels
    samples = array.sizes.get("S", 1)
    resolution = _pixels_per_centimetre(array)
    exif = exif_to_write(array)
    # With a shape and no data, tifffile writes the tags and leaves room for the pixels.
    pixel_range = tifffile.imwrite(
        path,
        shape=array.shape,
        dtype=array.dtype,
        byteorder="<",
        bigtiff=file_bytes > _MAX_CLASSIC_TIFF_BYTES,
        photometric="rgb" if samples in (3, 4) else "minisblack",
        planarconfig="contig" if samples > 1 else None,
        description=_ome_xml(array),
        metadata=None,
        ome=False,
        resolution=resolution,
        resolutionunit="centimeter" if resolution else None,
        iccprofile=profile_to_write(array),
        extratags=exif_tags(exif),
        returnoffset=True,
    )
    append_exif_directories(path, exif)
    offset, _ = cast("tuple[int, int]", pixel_range)
    yield array, RawArray(path, offset, array.shape, array.dtype.newbyteorder("<"))


def _cast_exactly(block: Array, dtype: DTypeLike) -> Array:
    converted = block.astype(dtype)
    if not np.array_equal(converted, block, equal_nan=True):
        raise InputError(
            f"OME-TIFF has no {block.dtype}, and these values do not fit {converted.dtype}. Use .ome.zarr."
        )
    return converted


def _to_file_order(array: xr.DataArray) -> xr.DataArray:
    """Put the plane last, and each modulo axis right after the axis that it subdivides."""
    array = array.transpose(..., "Y", "X", "S", missing_dims="ignore")
    modulo_dims = [dim for dim, letter in zip(array.dims, _ome_axes(array), strict=True) if letter in _MODULO_AXES]
    if not modulo_dims:
        return array
    return array.transpose("T", *modulo_dims[:1], "C", *modulo_dims[1:], ..., missing_dims="ignore")


def _ome_axes(array: xr.DataArray) -> str:
    """Unlabelled pages become Z. Other axes take OME's letters for "something else", and the note keeps their own."""
    axes = "".join(map(str, array.dims))
    if "Z" not in axes:
        axes = axes.replace("I", "Z")
    others = [axis for axis in axes if axis not in _OME_AXES]
    if len(others) > len(_MODULO_AXES):
        raise InputError(f"OME-TIFF holds two axes besides T, C, Z, Y, X and S, but there are {others}. Use .ome.zarr.")
    substitutes = dict(zip(others, _MODULO_AXES, strict=False))
    return "".join(substitutes.get(axis, axis) for axis in axes)


def _pixels_per_centimetre(array: xr.DataArray) -> tuple[float, float] | None:
    """Return the resolution along X and Y, for programs that do not read OME's description."""
    width = abs(physical_step(array, "X", MICRON) or 0)
    height = abs(physical_step(array, "Y", MICRON) or 0)
    if all(_MIN_PIXEL_SIZE < size < _MAX_PIXEL_SIZE for size in (width, height)):
        return 1e4 / width, 1e4 / height
    return None


def _ome_xml(array: xr.DataArray) -> bytes:
    """Write the description, for an array whose axes are in the file's order."""
    rows = array.sizes["Y"]
    cols = array.sizes["X"]
    samples = array.sizes.get("S", 1)
    page_count = array.size // (rows * cols * samples)
    stored_shape = (page_count, 1, 1, rows, cols, samples)
    ome = tifffile.OmeXml(Creator="napari-blurkit")
    ome.addimage(array.dtype, array.shape, stored_shape, axes=_ome_axes(array), **_calibration_attributes(array))

    # Users' text goes in through an XML library, because tifffile leaves some of it unescaped.
    root = ElementTree.fromstring(ome.tostring())
    image = root.findall("{*}Image")[0]
    _set_names_and_colors(image, array)
    _add_note(root, image, encode_note(array))

    # Declare the namespace once, or ElementTree would put a prefix on every tag.
    for element in root.iter():
        element.tag = element.tag.removeprefix(f"{{{_SCHEMA}}}")
    root.set("xmlns", _SCHEMA)
    document: bytes = ElementTree.tostring(root, "us-ascii")
    return _XML_DECLARATION + document


def _calibration_attributes(array: xr.DataArray) -> dict[str, Any]:
    attributes: dict[str, Any] = {}
    for axis in "XYZ":
        size = physical_step(array, axis, MICRON)
        if size:
            attributes[f"PhysicalSize{axis}"] = abs(size)
            attributes[f"PhysicalSize{axis}Unit"] = MICRON
    interval = physical_step(array, "T", SECOND)
    if interval:
        attributes["TimeIncrement"] = abs(interval)
        attributes["TimeIncrementUnit"] = SECOND
    return attributes


def _set_names_and_colors(image: Element, array: xr.DataArray) -> None:
    if array.name:
        image.set("Name", _xml_text(array.name))
    channels = image.findall(".//{*}Channel")
    if "C" in array.coords:
        for channel, name in zip(channels, array["C"].values.reshape(-1), strict=False):
            channel.set("Name", _xml_text(name))
    for channel, color in zip(channels, channel_colors(array), strict=False):
        if color:
            opaque_rgba = bytes.fromhex(f"{color}ff")
            channel.set("Color", str(int.from_bytes(opaque_rgba, signed=True)))


def _xml_text(name: object) -> str:
    return _ILLEGAL_IN_XML.sub(" ", str(name))


def _add_note(root: Element, image: Element, note: str) -> None:
    """Store the note as a map annotation, which the image refers to."""
    annotations = root.find("{*}StructuredAnnotations")
    if annotations is None:
        annotations = ElementTree.SubElement(root, "StructuredAnnotations")
    annotation_id = f"Annotation:{RECORD}"
    ElementTree.SubElement(image, "AnnotationRef", ID=annotation_id)
    annotation = ElementTree.SubElement(annotations, "MapAnnotation", ID=annotation_id)
    mapping = ElementTree.SubElement(annotation, "Value")
    entry = ElementTree.SubElement(mapping, "M", K=RECORD)
    entry.text = note
