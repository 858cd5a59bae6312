"""Reading MRC, as electron microscopes write it. The header's fields have their names from the MRC2014 format.

IMOD adds unsigned bytes, RGB and 4-bit counts, which mrcfile does not read.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._core.errors import FileError
from napari_blurkit._core.typing import Array
from napari_blurkit.io.early_stop import keep_whole_stacks, warn_if_shorter
from napari_blurkit.io.indexing import Index
from napari_blurkit.io.raw import RawArray, require_length
from napari_blurkit.io.series import Series, tile_chunks

_BYTES = 0
_RGB = 16
_FOUR_BITS = 101
_DTYPES = {_BYTES: "i1", 1: "i2", 2: "f4", 4: "c8", 6: "u2", 12: "f2", _RGB: "u1", _FOUR_BITS: "u1"}
"""By ``mode``."""

_IMAGE_STACK = 0
"""The space group (``ispg``) of a file whose sections are not the slices of a volume."""
_VOLUME_STACKS = range(401, 631)
"""The space groups of a file that holds several volumes."""
_CELL_AXES = {1: "x", 2: "y", 3: "z"}
"""As ``mapc``, ``mapr`` and ``maps`` number them, for the columns, the rows and the sections."""
_BIG_ENDIAN_STAMP = 0x11

_IMOD_STAMP = 1146047817
_IMOD_FIELDS_OFFSET = 152
"""Of the stamp, which the flags follow."""
_IMOD_SIGNED_BYTES = 1


def open_mrc(path: Path) -> list[Series]:
    """Describe the file's one image."""
    header, byte_order = _read_header(path)
    loops = _section_axes(header)
    rows, cols = int(header["ny"]), int(header["nx"])
    samples = 3 if header["mode"] == _RGB else 1
    shape = (*loops.values(), rows, cols, samples)
    dtype = _pixel_type(header, byte_order)

    raw = RawArray(path, HEADER_DTYPE.itemsize + int(header["nsymbt"]), shape, dtype)
    chunks = tile_chunks(rows, cols, samples * dtype.itemsize)
    series = Series(path, "".join(loops) + "YXS", shape, dtype, raw, chunks)
    if header["mode"] == _FOUR_BITS:
        raw = replace(raw, shape=(*shape[:-2], ceil_div(cols, 2), 1))
        series.read = partial(_read_four_bits, raw)

    # A tilt series or a movie is of use as far as it goes, and a volume is not.
    section_bytes = rows * raw.shape[-2] * samples * dtype.itemsize
    keep_whole_stacks(series, loops, raw.bytes_present() // section_bytes, is_cut=header["ispg"] != _IMAGE_STACK)
    warn_if_shorter(series, loops)
    _apply_voxel_size(series, header)
    return [series]


def _read_header(path: Path) -> tuple[Any, str]:
    """Return the header and its byte order. That is the machine stamp's, unless only the other makes sense."""
    require_length(path, HEADER_DTYPE.itemsize)
    headers = {order: np.fromfile(path, HEADER_DTYPE.newbyteorder(order), 1)[0] for order in "<>"}
    orders = "><" if headers["<"]["machst"][0] == _BIG_ENDIAN_STAMP else "<>"
    for order in orders:
        header = headers[order]
        if header["mode"] in _DTYPES and min(header[["nx", "ny", "nz"]].item()) > 0 and header["nsymbt"] >= 0:
            return header, order
    header = headers[orders[0]]
    raise FileError(
        f"{path} has a damaged header, or one of an unknown kind: mode {header['mode']}, "
        f"{header['nz']} sections of the size {header['ny']} x {header['nx']}, after {header['nsymbt']} extra bytes."
    )


def _section_axes(header: Any) -> dict[str, int]:
    sections, slices = int(header["nz"]), int(header["mz"])
    if int(header["ispg"]) in _VOLUME_STACKS and 0 < slices <= sections:
        return {"T": sections // slices, "Z": slices}
    # Many programs leave a volume's space group at 0. Its cell then still spans all the sections.
    is_volume = header["ispg"] != _IMAGE_STACK or slices == sections
    return {"Z" if is_volume else "I": sections}


def _pixel_type(header: Any, byte_order: str) -> np.dtype[Any]:
    """MRC2014 says that bytes are signed. IMOD has a flag for it, and older programs tell only by their range."""
    mode = int(header["mode"])
    if mode != _BYTES:
        return np.dtype(byte_order + _DTYPES[mode])
    stamp, flags = np.frombuffer(header.tobytes(), f"{byte_order}i4", 2, _IMOD_FIELDS_OFFSET)
    if stamp == _IMOD_STAMP:
        is_unsigned = not flags & _IMOD_SIGNED_BYTES
    else:
        is_unsigned = header["dmin"] >= 0 and header["dmax"] > np.iinfo(np.int8).max
    return np.dtype(np.uint8 if is_unsigned else np.int8)


def _apply_voxel_size(series: Series, header: Any) -> None:
    """The voxel size is the length of the cell, over the number of intervals along it."""
    for axis, field in zip("XYZ", ("mapc", "mapr", "maps"), strict=True):
        cell_axis = _CELL_AXES.get(int(header[field]), axis.lower())
        intervals = int(header[f"m{cell_axis}"])
        if intervals:
            series.steps[axis] = (float(header["cella"][cell_axis]) / intervals, "Å")


def _read_four_bits(raw: RawArray, index: Index) -> Array:
    """Unpack two pixels from each byte, the left one from its lower half. A row starts on a new byte."""
    *outer_index, cols, samples = index
    packed = raw((*outer_index, slice(cols.start // 2, ceil_div(cols.stop, 2)), samples))
    pixels = np.concatenate([packed & 0x0F, packed >> 4], axis=-1).reshape(*packed.shape[:-2], -1)
    first = cols.start % 2
    return pixels[..., first : first + cols.stop - cols.start]
