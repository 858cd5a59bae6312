"""Checking what a TIFF's headers claim against what the file holds, before tifffile allocates anything for it."""

import math
import struct
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from tifffile import COMPRESSION, TiffFile, TiffPage

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._core.errors import FileError
from napari_blurkit.io.errors import check_sparse_shape
from napari_blurkit.io.tiff_ome import ome_root

_MAX_ABSENT_PLANES = 2_000_000
"""Tifffile makes a list entry for each plane that is promised. This many take about 50 MB, and a second."""
_MAX_COMPRESSION_RATIOS = {
    COMPRESSION.NONE: 1,
    COMPRESSION.PACKBITS: 64,
    COMPRESSION.ADOBE_DEFLATE: 1032,
    COMPRESSION.DEFLATE: 1032,
    COMPRESSION.LZW: 4096,
}
"""What each method reaches at best, on a blank image."""
_MICRO_MANAGER_SIZES = {"C": "Channels", "Z": "Slices", "T": "Frames", "P": "Positions"}
"""The keys in its summary, in the order of its index's columns."""


def follow_page_chain(path: Path, tiff: TiffFile) -> tuple[int, bool]:
    """Count the pages, and say whether their chain breaks off. Tifffile passes over that, and may circle for ever."""
    layout = tiff.tiff
    visited: set[int] = set()
    offset = tiff.pages.first.offset if tiff.pages else None
    while offset:
        if offset in visited:
            raise FileError(f"{path} is damaged: its list of pages runs in a circle after {len(visited)}.")
        tag_count = _read_number(tiff, offset, layout.tagnoformat)
        if tag_count is None:
            return len(visited), True
        visited.add(offset)
        offset = _read_number(tiff, offset + layout.tagnosize + tag_count * layout.tagsize, layout.offsetformat)
    return len(visited), offset is None


def _read_number(tiff: TiffFile, offset: int, number_format: str) -> int | None:
    size = struct.calcsize(number_format)
    if offset + size > tiff.filehandle.size:
        return None
    tiff.filehandle.seek(offset)
    number: int = struct.unpack(number_format, tiff.filehandle.read(size))[0]
    return number


def check_promised_planes(path: Path, tiff: TiffFile, page_count: int) -> None:
    """Refuse a header that promises far more planes than even a run that was stopped at once would lack."""
    absent = max(_absent_in_ome(tiff), _absent_in_micro_manager(tiff)) - page_count
    if absent > _MAX_ABSENT_PLANES:
        raise FileError(
            f"{path} claims {absent:,} planes more than its size of {tiff.filehandle.size:,} bytes holds. "
            "Its header is probably damaged."
        )


def _absent_in_ome(tiff: TiffFile) -> int:
    """Count the planes that the XML promises, less one for each entry that says where some are."""
    root = ome_root(tiff)
    page_size = max(tiff.pages.first.size, 1)
    planes = sum(_planes_of(pixels, page_size) for pixels in root.iterfind("{*}Image/{*}Pixels"))
    subdivisions = sum(_modulo_steps(element) for element in root.iterfind(".//{*}Modulo/*[@Start]"))
    return max(planes, subdivisions) - len(root.findall("{*}Image/{*}Pixels/{*}TiffData"))


def _planes_of(pixels: Element, page_size: int) -> int:
    rows, cols, *outer_shape = (abs(int(pixels.get(f"Size{axis}", 1))) for axis in "YXZCT")
    pages_per_plane = max(rows * cols // page_size, 1)
    entries = pixels.iterfind("{*}TiffData")
    listed = sum(abs(int(entry.get("PlaneCount") or entry.get("NumPlanes") or 1)) for entry in entries)
    return max(math.prod(outer_shape) * pages_per_plane, listed)


def _modulo_steps(along: Element) -> int:
    span = float(along.get("End", 0)) - float(along.get("Start", 0))
    return int(abs(span / float(along.get("Step", 1))))


def _absent_in_micro_manager(tiff: TiffFile) -> int:
    """Count the planes that the index and the plan span, and that the index does not list."""
    index = _micro_manager_metadata(tiff).get("IndexMap", ())
    if not len(index):
        return 0
    spanned = [int(last) + 1 for last in index[:, :4].max(axis=0)]
    return math.prod(map(max, spanned, _micro_manager_plan(tiff).values())) - len(index)


def shorten_endless_plan(tiff: TiffFile) -> dict[str, int]:
    """Lower the time points of a Micro-Manager run that was meant to be stopped. Return its T and Z as planned."""
    plan = _micro_manager_plan(tiff)
    planes_per_time_point = max(plan["C"] * plan["Z"] * plan["P"], 1)
    if plan["T"] * planes_per_time_point > _MAX_ABSENT_PLANES:
        _micro_manager_metadata(tiff)["Summary"]["Frames"] = _MAX_ABSENT_PLANES // planes_per_time_point
    return {axis: plan[axis] for axis in "TZ"}


def _micro_manager_metadata(tiff: TiffFile) -> dict[str, Any]:
    """Return tifffile's own copy, from which it makes the series."""
    return (tiff.micromanager_metadata or {}) if tiff.is_mmstack else {}


def _micro_manager_plan(tiff: TiffFile) -> dict[str, int]:
    summary = _micro_manager_metadata(tiff).get("Summary", {})
    return {axis: int(summary.get(key, 1)) for axis, key in _MICRO_MANAGER_SIZES.items()}


def check_page_size(path: Path, keyframe: TiffPage) -> None:
    """Refuse a page that has more pixels than its segments, or the whole file, could hold."""
    claim = f"{path} is truncated or damaged: it claims pages of the size {' x '.join(map(str, keyframe.shape))}"
    if keyframe.dtype is None:
        raise FileError(f"{path} has samples of an unknown type: {keyframe.bitspersample} bits each.")
    if not keyframe.size:
        raise FileError(f"{claim}, which hold no pixels.")
    if keyframe.is_tiled and len(keyframe.dataoffsets) < math.prod(keyframe.chunked):
        raise FileError(f"{claim}, but lists only {len(keyframe.dataoffsets)} tiles.")

    ratio = _MAX_COMPRESSION_RATIOS.get(keyframe.compression)  # type: ignore[call-overload]
    if ratio is None or keyframe.is_subsampled or not isinstance(keyframe.bitspersample, int):
        check_sparse_shape(path, keyframe.shape)
        return
    is_sparse = not all(keyframe.databytecounts)
    samples = math.prod(keyframe.chunks) if is_sparse else keyframe.size
    file_bytes = keyframe.parent.filehandle.size
    if ceil_div(samples * keyframe.bitspersample, 8) > ratio * file_bytes:
        raise FileError(f"{claim}, which its {file_bytes:,} bytes cannot hold.")
