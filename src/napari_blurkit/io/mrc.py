"""Reading MRC, as electron microscopes write it. The header's fields have their names from the MRC2014 format."""

from pathlib import Path

import mrcfile
from mrcfile.utils import data_dtype_from_header, data_shape_from_header

from napari_blurkit.io.raw import RawArray
from napari_blurkit.io.series import Series, tile_chunks

_IMAGE_STACK = 0
"""The space group (``ispg``) of a file whose sections are not the slices of a volume."""
_CELL_AXES = {1: "x", 2: "y", 3: "z"}
"""As ``mapc``, ``mapr`` and ``maps`` number them, for the columns, the rows and the sections."""


def open_mrc(path: Path) -> list[Series]:
    """Describe the file's one image."""
    with mrcfile.open(path, header_only=True, permissive=False) as file:
        header = file.header.copy()
    shape = tuple(map(int, data_shape_from_header(header)))
    dtype = data_dtype_from_header(header)
    extended_header_bytes = int(header.nsymbt)
    raw = RawArray(path, header.nbytes + extended_header_bytes, shape, dtype)
    raw.check_length()

    # Many programs leave a volume's space group at 0. Its cell then still spans all the sections.
    cell_spans_sections = shape[0] > 1 and header.mz == shape[0]
    is_volume = header.ispg != _IMAGE_STACK or cell_spans_sections
    all_axes = "TZYX" if is_volume else "TIYX"
    axes = all_axes[-len(shape) :]
    chunks = tile_chunks(shape[-2], shape[-1], dtype.itemsize)
    series = Series(path, axes, shape, dtype, raw, chunks)

    # The voxel size is the length of the cell, over the number of intervals along it.
    for axis, cell_axis_number in zip("XYZ", (header.mapc, header.mapr, header.maps), strict=True):
        cell_axis = _CELL_AXES.get(int(cell_axis_number), axis.lower())
        intervals = int(header[f"m{cell_axis}"])
        if intervals:
            series.steps[axis] = (float(header.cella[cell_axis]) / intervals, "Å")
    return [series]
