"""Reading TIFF: OME, ImageJ, LSM, Micro-Manager, BigTIFF and plain pages.

Tifffile groups the pages into series. A series' keyframe is the page whose size, type and compression all share.
"""

import math
import struct
import warnings
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
from tifffile import PHOTOMETRIC, TiffFile, TiffPageSeries

from napari_blurkit._core.errors import FileError
from napari_blurkit._core.typing import Array
from napari_blurkit.io.indexing import ChunkReader, Index
from napari_blurkit.io.raw import RawArray
from napari_blurkit.io.series import Chunks, Series, tile_chunks
from napari_blurkit.io.tiff_metadata import apply_metadata
from napari_blurkit.io.tiff_pages import PageReader, check_file_lengths, file_of, locate_pages, segment_shape

_PLAIN_KINDS = ("generic", "uniform", "shaped")
"""Tifffile's kinds of series that no microscope's metadata describes."""
_UNLABELLED = "Q"
"""Tifffile's letter for every axis that it knows nothing about."""
_SPARE_LETTERS = "IQPABDEFG"
_SERIES_IN_WARNING = 4


def open_tiff(path: Path) -> list[Series]:
    """Describe each series, leaving out thumbnails."""
    with TiffFile(path) as tiff:
        # A file may have both descriptions, and only OME's is calibrated.
        cast("Any", tiff).is_shaped = tiff.is_shaped and not tiff.is_ome
        _check_page_chain(path, tiff)
        sources = [source for n, source in enumerate(tiff.series) if n == 0 or not source.keyframe.is_reduced]
        sources = _merge_single_pages(path, sources)
        if not sources:
            raise FileError(f"{path} holds no image, and may be truncated.")
        _check_plane_count(path, tiff, sources[0])

        all_series = [_describe(path, source) for source in sources]
        for number, (series, source) in enumerate(zip(all_series, sources, strict=True)):
            series.lower_levels = [_describe(path, level) for level in source.levels[1:]]
            apply_metadata(series, tiff, source, number)
            if source.keyframe.photometric == PHOTOMETRIC.PALETTE and source.kind in _PLAIN_KINDS:
                _apply_palette(series, np.asarray(source.keyframe.colormap))
        return all_series


def _check_page_chain(path: Path, tiff: TiffFile) -> None:
    """Tifffile stops quietly at the last page that it can reach. In a whole file, that page points nowhere."""
    if tiff.is_mmstack or tiff.is_scanimage or tiff.is_ndtiff:
        return  # These have an index of their own, and a chain that may be unfinished.
    page_count = len(tiff.pages)
    if not page_count or _offset_after_last_page(tiff) != 0:
        raise FileError(f"{path} is truncated or damaged: its list of pages breaks off after {page_count}.")


def _offset_after_last_page(tiff: TiffFile) -> int | None:
    """Return where the last page says that the next one starts, or None if the file ends before it says so."""
    tiff.filehandle.seek(cast("int", tiff.pages.next_page_offset))
    link = tiff.filehandle.read(tiff.tiff.offsetsize)
    if len(link) < tiff.tiff.offsetsize:
        return None
    offset: int = struct.unpack(tiff.tiff.offsetformat, link)[0]
    return offset


def _check_plane_count(path: Path, tiff: TiffFile, source: TiffPageSeries) -> None:
    """A truncated ImageJ stack would read as its first plane."""
    claimed = 1
    if source.kind in ("imagej", *_PLAIN_KINDS) and tiff.imagej_metadata:
        claimed = tiff.imagej_metadata.get("images", 1)
    present = source.size // (source.keyframe.imagelength * source.keyframe.imagewidth)
    if present < claimed:
        raise FileError(f"{path} is truncated: its header lists {claimed} planes, but only {present} can be read.")


def _merge_single_pages(path: Path, sources: list[TiffPageSeries]) -> list[TiffPageSeries]:
    """Make one stack of pages that were appended one by one, and warn of those that cannot join it."""
    if len(sources) < 2 or sources[0].kind not in _PLAIN_KINDS:
        return sources
    first = sources[0]
    are_single_pages = all(len(source) == 1 and source.shape == source.keyframe.shape for source in sources)
    are_alike = len({source.keyframe.hash for source in sources}) == 1
    if are_single_pages and are_alike:
        pages = [source[0] for source in sources]
        shape = (len(pages), *first.shape)
        return [TiffPageSeries(pages, shape, first.dtype, "I" + first.axes, kind="generic")]
    if are_single_pages or first.kind != "shaped":
        layouts = ", ".join(f"{source.shape} {source.dtype}" for source in sources[:_SERIES_IN_WARNING])
        message = f"{path} holds pages of different sizes or types, which open as {len(sources)} series: {layouts}."
        warnings.warn(message, stacklevel=2)
    return sources


def _describe(path: Path, source: TiffPageSeries) -> Series:
    """Choose how to read a series: straight from the file if it lies there in one piece, or else page by page."""
    keyframe = source.keyframe
    shape = tuple(source.shape)
    axes = _axis_letters(source)
    # The first axes run over the pages, and the others lie within one.
    outer_ndim = next(n for n in range(len(shape) + 1) if math.prod(shape[n:]) <= keyframe.size)
    chunks: Chunks = dict(zip(axes[outer_ndim:], shape[outer_ndim:], strict=True))
    y_axis = _tileable_y_axis(source, axes)

    read: ChunkReader
    if source.dataoffset is not None and not source.is_multifile:
        stored_dtype = source.dtype.newbyteorder(keyframe.parent.byteorder)
        raw = RawArray(file_of(keyframe), source.dataoffset, shape, stored_dtype)
        raw.check_length()
        read = raw
        files = [raw.path]
        segment = (1, 1)
    else:
        outer_shape = shape[:outer_ndim]
        pages = locate_pages(path, source, math.prod(outer_shape))
        files = check_file_lengths(pages)
        read = PageReader(pages, outer_shape, y_axis)
        segment = segment_shape(keyframe)

    if y_axis is not None:
        rows, cols = shape[y_axis : y_axis + 2]
        pixel_bytes = keyframe.nbytes // max(1, rows * cols)
        chunks |= tile_chunks(rows, cols, pixel_bytes, segment)
    return Series(path, axes, shape, source.dtype, read, chunks, source.name, other_files=files)


def _tileable_y_axis(source: TiffPageSeries, axes: str) -> int | None:
    """Return the number of the Y axis, if Y and X are a page's rows and columns, so that a part of it can be read."""
    keyframe = source.keyframe
    if "YX" not in axes or keyframe.imagedepth != 1:
        return None
    y_axis = axes.index("Y")
    plane_shape = tuple(source.shape[y_axis : y_axis + 2])
    return y_axis if plane_shape == (keyframe.imagelength, keyframe.imagewidth) else None


def _axis_letters(source: TiffPageSeries) -> str:
    """Give every axis its own letter. The innermost unlabelled one is I; samples that are not colours are channels."""
    axes = source.axes
    if "S" in axes and "C" not in axes:
        has_color_model = source.keyframe.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
        samples = source.shape[axes.index("S")]
        if not has_color_model or samples not in (3, 4):
            axes = axes.replace("S", "C")

    taken = axes.replace(_UNLABELLED, "")
    spare = (letter for letter in _SPARE_LETTERS if letter not in taken)
    letters = list(axes)
    for n in reversed(range(len(letters))):
        if letters[n] == _UNLABELLED:
            letters[n] = next(spare)
    return "".join(letters)


def _apply_palette(series: Series, colormap: Array) -> None:
    """Turn indices into colours, unless the colormap is a ramp: then they are intensities with a display colour."""
    differences = np.diff(colormap.astype(int))
    is_ramp = (differences >= 0).all() or (differences <= 0).all()
    if is_ramp or "S" in series.axes:
        return
    # The format asks for 16 bits, but a colormap may use only the lower 8.
    if colormap.max() > 255:
        colormap = colormap >> 8
    colors = colormap.T.astype(np.uint8)
    series.read = partial(_read_through_palette, series.read, colors)
    series.axes += "S"
    series.shape = (*series.shape, 3)
    series.dtype = colors.dtype
    series.lower_levels = []


def _read_through_palette(read: ChunkReader, colors: Array, index: Index) -> Array:
    indices = read(index[:-1])
    return colors.take(indices, axis=0)
