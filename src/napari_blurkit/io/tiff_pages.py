"""Decoding a TIFF's pages, or parts of them, where they are compressed or scattered over the file.

A page is stored as segments, which are strips of rows or tiles. Each segment can be decoded on its own.
"""

from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, product
from operator import add
from pathlib import Path
from typing import cast

import numpy as np
from tifffile import TIFF, TiffFile, TiffFrame, TiffPage, TiffPageSeries

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._core.typing import Array
from napari_blurkit.io.indexing import Index, chunk_shape, flat_index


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


def locate_pages(source: TiffPageSeries, count: int) -> dict[int, PageLocation]:
    """Find those of a series' first `count` pages that were written, by their number in it."""
    locations = {}
    with suppress(IndexError):  # The file has fewer pages than the series lists.
        for number, page in enumerate(islice(source, count)):
            if page is None or page.shape != source.keyframe.shape or not _was_written(page):
                continue
            keyframe_offset = cast("TiffPage", page.keyframe).offset
            segments = (page.dataoffsets, page.databytecounts, page.jpegtables)
            locations[number] = PageLocation(file_of(page), keyframe_offset, *segments)
    return locations


def _was_written(page: TiffPage | TiffFrame) -> bool:
    """A plane that was never taken has an offset of 0, or strips of no bytes. Only tiles are left out on purpose."""
    is_tiled = cast("TiffPage", page.keyframe).is_tiled
    return bool(page.dataoffsets) and (is_tiled or (any(page.dataoffsets) and any(page.databytecounts)))


def pages_within_their_files(pages: dict[int, PageLocation]) -> dict[int, PageLocation]:
    """Leave out the pages whose file ends before their last segment does."""
    sizes = {file: file.stat().st_size for file in {page.path for page in pages.values()}}
    return {n: page for n, page in pages.items() if max(map(add, page.offsets, page.byte_counts)) <= sizes[page.path]}


@dataclass(frozen=True)
class PageReader:
    """Reads a chunk, which is one page or a part of one."""

    pages: dict[int, PageLocation]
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
        segment, (plane, z, y, x, _) = _decode_segment(keyframe, encoded, number, page.jpeg_tables)
        # A tile may reach beyond the image, so both are cropped to what they share.
        destination = region[plane, z:, y - rows.start :, x - cols.start :]
        shared = tuple(slice(min(sizes)) for sizes in zip(destination.shape, segment.shape, strict=True))
        destination[shared] = segment[shared]
    return region


def _decode_segment(
    keyframe: TiffPage, encoded: bytes, number: int, jpeg_tables: bytes | None
) -> tuple[Array, tuple[int, ...]]:
    """Return a segment as (Z, Y, X, adjacent samples), and where it starts in its page."""
    is_interleaved = keyframe.shaped[-1] == 3
    if keyframe.is_subsampled and is_interleaved and keyframe.compression not in TIFF.IMAGE_COMPRESSIONS:
        return _decode_subsampled(keyframe, encoded, number)
    decoded, position, _ = keyframe.decode(encoded, number, jpegtables=jpeg_tables)
    return cast("Array", decoded), position


def _decode_subsampled(keyframe: TiffPage, encoded: bytes, number: int) -> tuple[Array, tuple[int, ...]]:
    """Decode YCbCr that tifffile cannot: blocks of pixels, each stored as their Y values, one Cb and one Cr."""
    block_cols, block_rows = cast("tuple[int, int]", keyframe.subsampling)
    segment_rows, segment_cols = segment_shape(keyframe)
    values = np.frombuffer(TIFF.DECOMPRESSORS[keyframe.compression](encoded), np.uint8)
    blocks = values.reshape(-1, ceil_div(segment_cols, block_cols), block_rows * block_cols + 2)
    luma_blocks = blocks[..., :-2].reshape(len(blocks), -1, block_rows, block_cols)
    luma = luma_blocks.swapaxes(1, 2).reshape(len(blocks) * block_rows, -1)
    chroma = blocks[..., -2:].repeat(block_rows, axis=0).repeat(block_cols, axis=1)
    row, col = divmod(number, ceil_div(keyframe.imagewidth, segment_cols))
    return np.dstack([luma, chroma])[None], (0, 0, row * segment_rows, col * segment_cols, 0)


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
