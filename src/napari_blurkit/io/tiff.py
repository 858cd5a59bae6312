"""Reading TIFF: OME, ImageJ, LSM, Micro-Manager, MetaMorph, BigTIFF and plain pages.

Tifffile groups the pages into series. A series' keyframe is the page whose size, type and compression all share.
"""

import math
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
from tifffile import TiffFile, TiffPageSeries

from napari_blurkit._core.errors import FileError
from napari_blurkit._core.progress import warn
from napari_blurkit.io.early_stop import (
    IncompleteError,
    acquisition_order,
    describe_each,
    keep_whole_stacks,
    warn_if_shorter,
)
from napari_blurkit.io.errors import refuse_absurd_lengths
from napari_blurkit.io.raw import RawArray
from napari_blurkit.io.series import Chunks, Series, tile_chunks
from napari_blurkit.io.tiff_claims import (
    check_page_size,
    check_promised_planes,
    follow_page_chain,
    shorten_endless_plan,
)
from napari_blurkit.io.tiff_colors import PLAIN_KINDS, apply_color_model, holds_colors
from napari_blurkit.io.tiff_metadata import apply_metadata
from napari_blurkit.io.tiff_ome import ome_images
from napari_blurkit.io.tiff_pages import PageReader, file_of, locate_pages, pages_within_their_files, segment_shape
from napari_blurkit.io.tiff_photo import read_photo_tags

_UNLABELLED = "Q"
"""Tifffile's letter for every axis that it knows nothing about."""
_SPARE_LETTERS = "IQPABDEFG"
_SERIES_IN_WARNING = 4
_MICRO_MANAGER_KINDS = ("mmstack", "ndtiff")
_IMAGEJ_SIZES = {"T": "frames", "Z": "slices", "C": "channels"}


def open_tiff(path: Path) -> list[Series]:
    """Describe each series, leaving out thumbnails."""
    with refuse_absurd_lengths(path), TiffFile(path) as tiff:
        # A file may have both descriptions, and only OME's is calibrated.
        cast("Any", tiff).is_shaped = tiff.is_shaped and not tiff.is_ome
        page_count, breaks_off = follow_page_chain(path, tiff)
        truncated = f"{path} is truncated or damaged: its list of pages breaks off after {page_count}."
        if not page_count:
            raise FileError(truncated)
        planned = shorten_endless_plan(tiff)
        check_promised_planes(path, tiff, page_count)
        # These have an index of their own, and a chain that may be unfinished.
        is_cut = breaks_off and not (tiff.is_mmstack or tiff.is_scanimage or tiff.is_ndtiff)

        sources = _find_sources(path, tiff)
        if is_cut and not _lists_its_planes(tiff, sources[0]):
            raise FileError(truncated)
        all_series = describe_each(partial(_describe_with_metadata, path, tiff, planned, is_cut), enumerate(sources))
        if is_cut:
            warn(truncated)
        _warn_of_missing_images(path, tiff)
        return all_series


def _lists_its_planes(tiff: TiffFile, source: TiffPageSeries) -> bool:
    """Say whether a header gives the shape of a stack. Without one, there is no knowing what a cut file lacks."""
    if source.kind == "imagej":
        return "images" in (tiff.imagej_metadata or {})
    return source.kind in ("ome", "lsm") or (source.kind == "shaped" and source.size > source.keyframe.size)


def _warn_of_missing_images(path: Path, tiff: TiffFile) -> None:
    """Tifffile passes over an OME image that has no plane, such as a position that was never reached."""
    present, listed = len(tiff.series), len(ome_images(tiff))
    if tiff.series[0].kind == "ome" and present < listed:
        warn(f"{path} is incomplete: it has {present} of the {listed} images that it lists.")


def _find_sources(path: Path, tiff: TiffFile) -> list[TiffPageSeries]:
    sources = [source for n, source in enumerate(tiff.series) if n == 0 or not source.keyframe.is_reduced]
    if not sources:
        raise FileError(f"{path} holds no image, and may be truncated.")
    if tiff.is_imagej and sources[0].kind in ("imagej", *PLAIN_KINDS):
        sources[0] = _as_imagej_promises(tiff, sources[0])
    return _merge_single_pages(path, sources)


def _as_imagej_promises(tiff: TiffFile, source: TiffPageSeries) -> TiffPageSeries:
    """Restore the shape in ImageJ's header, which tifffile ignores if the file is too short for it."""
    metadata = tiff.imagej_metadata or {}
    keyframe = source.keyframe
    promised = metadata.get("images", 1)
    if promised <= source.size // (keyframe.imagelength * keyframe.imagewidth):
        return source
    sizes = {axis: metadata.get(key, 1) for axis, key in _IMAGEJ_SIZES.items()}
    if math.prod(sizes.values()) != promised or metadata.get("order", "czt").lower() not in ("czt", "default"):
        sizes = {"I": promised}
    shape = (*sizes.values(), *keyframe.shape)
    axes = "".join(sizes) + keyframe.axes
    return TiffPageSeries(list(source), shape, source.dtype, axes, kind="imagej", truncated=True)


def _merge_single_pages(path: Path, sources: list[TiffPageSeries]) -> list[TiffPageSeries]:
    """Make one stack of pages that were appended one by one, and warn of those that cannot join it."""
    if len(sources) < 2 or sources[0].kind not in PLAIN_KINDS:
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
        warn(message)
    return sources


def _describe_with_metadata(
    path: Path, tiff: TiffFile, planned: dict[str, int], is_cut: bool, numbered: tuple[int, TiffPageSeries]
) -> Series:
    number, source = numbered
    series = _describe(path, source, is_cut)
    promised = {axis: size for axis, size in zip(series.axes, source.shape, strict=False) if axis != "S"}
    warn_if_shorter(series, promised | (planned if source.kind == "mmstack" else {}))
    with suppress(IncompleteError):  # The full resolution can do without its pyramid.
        levels = [_describe(path, level, is_cut) for level in source.levels[1:]]
        series.lower_levels = [level for level in levels if _outer_sizes(level) == _outer_sizes(series)]
    series.attrs = read_photo_tags(path, source.keyframe)
    apply_metadata(series, tiff, source, number)
    return series


def _outer_sizes(series: Series) -> list[int]:
    """List the sizes that every level of a pyramid shares. Those of a cut file may differ."""
    return [size for axis, size in series.sizes.items() if axis in "TPC"]


def _describe(path: Path, source: TiffPageSeries, is_cut: bool) -> Series:
    """Choose how to read a series: straight from the file if it lies there in one piece, or else page by page."""
    keyframe = source.keyframe
    check_page_size(path, keyframe)
    shape = tuple(source.shape)
    axes = _axis_letters(source)
    # The first axes run over the pages, and the others lie within one.
    outer_ndim = next(n for n in range(len(shape) + 1) if math.prod(shape[n:]) <= keyframe.size)
    loops = dict(zip(axes[:outer_ndim], shape[:outer_ndim], strict=True))
    chunks: Chunks = dict(zip(axes[outer_ndim:], shape[outer_ndim:], strict=True))
    y_axis = _tileable_y_axis(source, axes)

    if raw := _as_raw_array(source):
        series = Series(path, axes, shape, source.dtype, raw, chunks, source.name, other_files=[raw.path])
        page_bytes = math.prod(shape[outer_ndim:]) * source.dtype.itemsize
        keep_whole_stacks(series, loops, raw.bytes_present() // page_bytes, is_cut=True)
        segment = (1, 1)
    else:
        listed = locate_pages(source, math.prod(loops.values()))
        pages = pages_within_their_files(listed)
        read = PageReader(pages, shape[:outer_ndim], y_axis)
        files = list(dict.fromkeys(page.path for page in pages.values()))
        series = Series(path, axes, shape, source.dtype, read, chunks, source.name, other_files=files)
        _keep_whole_pages(series, loops, list(pages), is_cut=is_cut or len(pages) < len(listed))
        segment = segment_shape(keyframe)

    if y_axis is not None:
        rows, cols = shape[y_axis : y_axis + 2]
        pixel_bytes = keyframe.nbytes // max(1, rows * cols)
        series.chunks |= tile_chunks(rows, cols, pixel_bytes, segment)
    apply_color_model(series, keyframe, source.kind)
    _name_samples(series, source)
    return series


def _as_raw_array(source: TiffPageSeries) -> RawArray | None:
    """Return the pixels if they lie in one piece. Where they fall short, further pages tell better which are there."""
    if source.dataoffset is None or source.is_multifile:
        return None
    tiff = source.keyframe.parent
    stored_dtype = source.dtype.newbyteorder(tiff.byteorder)
    raw = RawArray(file_of(source.keyframe), source.dataoffset, tuple(source.shape), stored_dtype)
    is_whole = raw.bytes_present() >= source.nbytes
    return raw if is_whole or not tiff.pages.is_multipage else None


def _keep_whole_pages(series: Series, loops: dict[str, int], numbers: list[int], *, is_cut: bool) -> None:
    """Shorten a series of which only the pages with these `numbers` are there, or refuse it if they have gaps."""
    total = math.prod(loops.values())
    order: dict[str, int] | None = loops
    if numbers and numbers[-1] >= len(numbers):
        is_present = np.zeros(total, bool)
        is_present[numbers] = True
        order = acquisition_order("".join(loops), is_present.reshape(list(loops.values())))
    if order is None:
        missing = total - len(numbers)
        raise IncompleteError(f"{series.path} is incomplete: {missing} of its {total} planes are missing.")
    keep_whole_stacks(series, order, len(numbers), is_cut=is_cut)


def _tileable_y_axis(source: TiffPageSeries, axes: str) -> int | None:
    """Return the number of the Y axis, if Y and X are a page's rows and columns, so that a part of it can be read."""
    keyframe = source.keyframe
    if "YX" not in axes or keyframe.imagedepth != 1:
        return None
    y_axis = axes.index("Y")
    plane_shape = tuple(source.shape[y_axis : y_axis + 2])
    return y_axis if plane_shape == (keyframe.imagelength, keyframe.imagewidth) else None


def _axis_letters(source: TiffPageSeries) -> str:
    """Give every axis its own letter. The innermost unlabelled one is I."""
    axes = source.axes
    if source.kind in _MICRO_MANAGER_KINDS:
        axes = axes.replace("R", "P")  # Tifffile calls the stage positions R.
    taken = axes.replace(_UNLABELLED, "")
    spare = (letter for letter in _SPARE_LETTERS if letter not in taken)
    letters = list(axes)
    for n in reversed(range(len(letters))):
        if letters[n] == _UNLABELLED:
            letters[n] = next(spare)
    return "".join(letters)


def _name_samples(series: Series, source: TiffPageSeries) -> None:
    """Call a page's samples channels, if they are not colours."""
    if "S" in source.axes and "C" not in series.axes and not holds_colors(source.keyframe):
        series.axes = series.axes.replace("S", "C")
        series.chunks.pop("S", None)
        series.chunks["C"] = series.sizes["C"]
