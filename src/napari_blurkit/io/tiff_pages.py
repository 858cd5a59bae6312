"""Decoding a TIFF's pages, or parts of them, where they are compressed or scattered over the file.

A page is stored as segments, which are strips of rows or tiles. Each segment can be decoded on its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from operator import add
from pathlib import Path
from typing import cast

import numpy as np
from tifffile import TiffFile, TiffFrame, TiffPage, TiffPageSeries

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._core.errors import FileError
from napari_blurkit._core.typing import Array
from napari_blurkit.io.indexing import Index, chunk_shape, flat_index
from napari_blurkit.io.raw import require_length


@dataclass(frozen=True)
class PageLocation:
    """Where a page's segments are, so that reading it need not walk through the pages before it."""

    path: Path
    keyframe_offset: int
    offsets: tuple[int, ...]
    byte_counts: tuple[int, ...]
    jpeg_tables: bytes | None


def file_of(page: TiffPage | TiffFrame) -> Path:
    """Return the file that a page is in, which in a dataset of several files may not be the one that was opened."""
    return Path(page.parent.filehandle.path)


def segment_shape(keyframe: TiffPage) -> tuple[int, int]:
    """Return the rows and columns of a tile or a strip."""
    if keyframe.is_tiled:
        return keyframe.tilelength, keyframe.tilewidth
    return keyframe.rowsperstrip, keyframe.imagewidth


def locate_pages(path: Path, source: TiffPageSeries, expected_count: int) -> list[PageLocation]:
    """List where each page of a series is, and refuse a series that lacks some."""
    locations = []
    for page in source:
        # Micro-Manager lists the planes that an aborted run never took, with an offset of 0.
        if page is None or not (page.offset or any(page.dataoffsets)):
            continue
        keyframe = cast("TiffPage", page.keyframe)
        location = PageLocation(file_of(page), keyframe.offset, page.dataoffsets, page.databytecounts, page.jpegtables)
        locations.append(location)
    missing = expected_count - len(locations)
    if missing:
        raise FileError(f"{path} is incomplete: {missing} of its {expected_count} planes are missing.")
    return locations


def check_file_lengths(pages: Sequence[PageLocation]) -> list[Path]:
    """Refuse a file that ends before its last segment does. Return the files that hold the pages."""
    lengths: dict[Path, int] = {}
    for page in pages:
        page_end = max(map(add, page.offsets, page.byte_counts))
        lengths[page.path] = max(lengths.get(page.path, 0), page_end)
    for file, length in lengths.items():
        require_length(file, length)
    return list(lengths)


@dataclass(frozen=True)
class PageReader:
    """Reads a chunk, which is one page or a part of one."""

    pages: list[PageLocation]
    outer_shape: tuple[int, ...]
    """The sizes of the leading axes, which run over the pages."""
    y_axis: int | None
    """Which axis is a page's rows, with its columns next. None means that pages are read whole."""

    def __dask_tokenize__(self) -> object:
        first_page = self.pages[0]
        return str(first_page.path), first_page.offsets[0]

    def __call__(self, index: Index) -> Array:
        """Decode the chunk at `index`."""
        page = self.pages[flat_index(index, self.outer_shape)]
        with TiffFile(page.path, is_lsm=False, is_scanimage=False) as tiff:
            keyframe = tiff.pages.first
            if keyframe.offset != page.keyframe_offset:
                tiff.filehandle.seek(page.keyframe_offset)
                keyframe = TiffPage(tiff, index=0)
            if self.y_axis is None:
                rows = slice(0, keyframe.imagelength)
                cols = slice(0, keyframe.imagewidth)
            else:
                rows, cols = index[self.y_axis : self.y_axis + 2]
            return _decode_region(tiff, keyframe, page, rows, cols)


def _decode_region(tiff: TiffFile, keyframe: TiffPage, page: PageLocation, rows: slice, cols: slice) -> Array:
    """Decode a region that starts on the grid of the segments, as (separate samples, Z, Y, X, adjacent samples)."""
    planes, depth, _, _, samples = keyframe.shaped
    region = np.zeros((planes, depth, *chunk_shape((rows, cols)), samples), keyframe.dtype)
    for number in _segments_in(keyframe, rows, cols):
        if not page.byte_counts[number]:
            continue  # A sparse file leaves out its empty segments.
        tiff.filehandle.seek(page.offsets[number])
        encoded = tiff.filehandle.read(page.byte_counts[number])
        decoded, position, _ = keyframe.decode(encoded, number, jpegtables=page.jpeg_tables)
        segment = cast("Array", decoded)
        plane, z, y, x, _ = position
        # A tile may reach beyond the image, so both are cropped to what they share.
        destination = region[plane, z:, y - rows.start :, x - cols.start :]
        shared = tuple(slice(min(sizes)) for sizes in zip(destination.shape, segment.shape, strict=True))
        destination[shared] = segment[shared]
    return region


def _segments_in(keyframe: TiffPage, rows: slice, cols: slice) -> list[int]:
    """List the numbers of the segments that a region touches, in every plane of the page."""
    planes, depth, length, width, _ = keyframe.shaped
    segment_rows, segment_cols = segment_shape(keyframe)
    layer_count = planes * ceil_div(depth, keyframe.tiledepth)
    grid_shape = (layer_count, ceil_div(length, segment_rows), ceil_div(width, segment_cols))
    grid_rows = range(rows.start // segment_rows, ceil_div(rows.stop, segment_rows))
    grid_cols = range(cols.start // segment_cols, ceil_div(cols.stop, segment_cols))
    cells = product(range(layer_count), grid_rows, grid_cols)
    return [int(np.ravel_multi_index(cell, grid_shape)) for cell in cells]
