"""Reading TIFF: OME, ImageJ, LSM, Micro-Manager, BigTIFF and plain pages."""

import math
import struct
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_blurkit._core.errors import FileError
from napari_blurkit._core.typing import Array
from napari_blurkit.io import tiff_metadata
from napari_blurkit.io.raw import RawArray, require_length
from napari_blurkit.io.series import Index, Series, tile_chunks

_PLAIN = ("generic", "uniform", "shaped")


def open_tiff(path: Path) -> list[Series]:
    """Describe each series, leaving out thumbnails."""
    with tifffile.TiffFile(path) as tiff:
        # A file may have both descriptions, and only OME's is calibrated.
        tiff.is_shaped = tiff.is_shaped and not tiff.is_ome  # type: ignore[attr-defined]
        _check_chain(path, tiff)
        found = _merged_pages(path, [s for n, s in enumerate(tiff.series) if not (n and s.keyframe.is_reduced)])
        if not found:
            raise FileError(f"{path} holds no image, and may be truncated.")
        _check_count(path, tiff, found[0])
        described = [_describe(path, series) for series in found]
        for n, (series, description) in enumerate(zip(found, described, strict=True)):
            description.smaller = [_describe(path, level) for level in series.levels[1:]]
            tiff_metadata.apply(description, tiff, series, n)
            if series.keyframe.photometric == tifffile.PHOTOMETRIC.PALETTE and series.kind in _PLAIN:
                _apply_palette(description, series.keyframe.colormap)
        return described


def _check_chain(path: Path, tiff: Any) -> None:
    """Tifffile stops quietly at the last page that it can reach. In a whole file, that page points nowhere."""
    if tiff.is_mmstack or tiff.is_scanimage or tiff.is_ndtiff:
        return  # These have an index of their own, and a chain that may be unfinished.
    count = len(tiff.pages)
    if count:
        tiff.filehandle.seek(tiff.pages.next_page_offset)
    link = tiff.filehandle.read(tiff.tiff.offsetsize)
    if not count or len(link) < tiff.tiff.offsetsize or struct.unpack(tiff.tiff.offsetformat, link)[0]:
        raise FileError(f"{path} is truncated or damaged: its list of pages breaks off after {count}.")


def _check_count(path: Path, tiff: Any, series: Any) -> None:
    """A truncated ImageJ stack would read as its first plane."""
    claimed = (tiff.imagej_metadata or {}).get("images", 1) if series.kind in ("imagej", *_PLAIN) else 1
    if (present := series.size // (series.keyframe.imagelength * series.keyframe.imagewidth)) < claimed:
        raise FileError(f"{path} is truncated: its header lists {claimed} planes, but only {present} can be read.")


def _merged_pages(path: Path, found: list[Any]) -> list[Any]:
    """Make one stack of pages that were appended one by one, and speak up about those that cannot join it."""
    if len(found) < 2 or found[0].kind not in _PLAIN:
        return found
    single = all(len(series) == 1 and series.shape == series.keyframe.shape for series in found)
    if single and len({series.keyframe.hash for series in found}) == 1:
        first = found[0]
        pages = [series[0] for series in found]
        return [
            tifffile.TiffPageSeries(pages, (len(pages), *first.shape), first.dtype, "I" + first.axes, kind="generic")
        ]
    if single or found[0].kind != "shaped":
        shapes = ", ".join(f"{series.shape} {series.dtype}" for series in found[:4])
        message = f"{path} holds pages of different sizes or types, which open as {len(found)} series: {shapes}."
        warnings.warn(message, stacklevel=2)
    return found


def _describe(path: Path, series: Any) -> Series:
    keyframe, shape = series.keyframe, tuple(series.shape)
    axes = _axes(series)
    # The axes from `split` on lie within one page.
    split = next(n for n in range(len(shape) + 1) if math.prod(shape[n:]) <= keyframe.size)
    chunks: dict[str, Any] = dict(zip(axes[split:], shape[split:], strict=True))
    page_shape = (keyframe.imagelength, keyframe.imagewidth)
    tileable = "YX" in axes and shape[(y := axes.index("Y")) : y + 2] == page_shape and keyframe.imagedepth == 1
    pixel_bytes = keyframe.nbytes // max(1, math.prod(page_shape))

    if series.dataoffset is not None and not series.is_multifile:
        raw = RawArray(_path_of(keyframe), series.dataoffset, shape, series.dtype.newbyteorder(series.parent.byteorder))
        raw.check_length()
        if tileable:
            chunks |= tile_chunks(*page_shape, pixel_bytes)
        return Series(path, axes, shape, series.dtype, raw, chunks, series.name, other_files=[raw.path])

    # Micro-Manager lists the planes that an aborted run never took, with an offset of 0.
    if (
        missing := sum(page is None or not (page.offset or any(page.dataoffsets)) for page in series)
        + math.prod(shape[:split])
        - len(series)
    ):
        raise FileError(f"{path} is incomplete: {missing} of its {math.prod(shape[:split])} planes are missing.")
    pages = [
        _Page(_path_of(page), page.keyframe.offset, page.dataoffsets, page.databytecounts, page.jpegtables)
        for page in series
    ]
    ends: dict[Path, int] = {}
    for page in pages:
        ends[page.path] = max(ends.get(page.path, 0), *map(int.__add__, page.offsets, page.lengths))
    for file, end in ends.items():
        require_length(file, end)
    if tileable:
        chunks |= tile_chunks(*page_shape, pixel_bytes, _segment_shape(keyframe))
    read = _Pages(pages, shape[:split], axes.index("Y") if tileable else None)
    return Series(path, axes, shape, series.dtype, read, chunks, series.name, other_files=list(ends))


def _apply_palette(series: Series, table: Array) -> None:
    """Turn indices into colours, unless the table is a ramp: then they are intensities with a display colour."""
    if (np.diff(table.astype(int)) < 0).any() and (np.diff(table.astype(int)) > 0).any() and "S" not in series.axes:
        colours = (table.T >> 8 if table.max() > 255 else table.T).astype(np.uint8)
        series.read = partial(_look_up, series.read, colours)
        series.axes, series.shape = series.axes + "S", (*series.shape, 3)
        series.dtype, series.smaller = colours.dtype, []


def _look_up(read: Callable[[Index], Array], colours: Array, index: Index) -> Array:
    return colours.take(read(index[:-1]), axis=0)


def _axes(series: Any) -> str:
    """Give every axis its own letter. The innermost unlabelled one is I; samples that are not colours are channels."""
    axes: str = series.axes
    is_colour = series.keyframe.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
    if "S" in axes and "C" not in axes and not (is_colour and series.shape[axes.index("S")] in (3, 4)):
        axes = axes.replace("S", "C")
    spare = (letter for letter in "IQPABDEFG" if letter not in axes.replace("Q", ""))
    return "".join(next(spare) if letter == "Q" else letter for letter in axes[::-1])[::-1]


def _path_of(page: Any) -> Path:
    return Path(page.parent.filehandle.path)


def _segment_shape(keyframe: Any) -> tuple[int, int]:
    if keyframe.is_tiled:
        return keyframe.tilelength, keyframe.tilewidth
    return keyframe.rowsperstrip, keyframe.imagewidth


@dataclass(frozen=True)
class _Page:
    """Where a page's strips or tiles are, so that reading it need not walk through the pages before it."""

    path: Path
    keyframe_offset: int
    offsets: tuple[int, ...]
    lengths: tuple[int, ...]
    jpeg_tables: bytes | None


@dataclass(frozen=True)
class _Pages:
    pages: list[_Page]
    outer_shape: tuple[int, ...]
    y_axis: int | None

    def __dask_tokenize__(self) -> object:
        return str(self.pages[0].path), self.pages[0].offsets[0]

    def __call__(self, index: Index) -> Array:
        at = [side.start for side in index[: len(self.outer_shape)]]
        page = self.pages[np.ravel_multi_index(at, self.outer_shape) if at else 0]
        with tifffile.TiffFile(page.path, is_lsm=False, is_scanimage=False) as tiff:
            keyframe = tiff.pages.first
            if keyframe.offset != page.keyframe_offset:
                tiff.filehandle.seek(page.keyframe_offset)
                keyframe = tifffile.TiffPage(tiff, index=0)
            whole = slice(0, keyframe.imagelength), slice(0, keyframe.imagewidth)
            rows, cols = whole if self.y_axis is None else index[self.y_axis : self.y_axis + 2]
            return _decode(tiff, keyframe, page, rows, cols)


def _decode(tiff: Any, keyframe: Any, page: _Page, rows: slice, cols: slice) -> Array:
    """Decode the strips or tiles of a region that starts on their grid."""
    planes, depth, length, width, samples = keyframe.shaped
    high, wide = _segment_shape(keyframe)
    grid = (planes * -(-depth // keyframe.tiledepth), -(-length // high), -(-width // wide))
    spans = (range(side.start // size, -(-side.stop // size)) for side, size in ((rows, high), (cols, wide)))
    out = np.zeros((planes, depth, rows.stop - rows.start, cols.stop - cols.start, samples), keyframe.dtype)
    for cell in product(range(grid[0]), *spans):
        n = int(np.ravel_multi_index(cell, grid))
        if page.lengths[n]:
            tiff.filehandle.seek(page.offsets[n])
            data = tiff.filehandle.read(page.lengths[n])
            segment, (plane, z, y, x, _), _ = keyframe.decode(data, n, jpegtables=page.jpeg_tables)
            place = out[plane, z:, y - rows.start :, x - cols.start :][tuple(map(slice, segment.shape))]
            place[:] = segment[tuple(map(slice, place.shape))]
    return out
