"""Reading MRC, as electron microscopes write it."""

from pathlib import Path

import mrcfile
from mrcfile.utils import data_dtype_from_header, data_shape_from_header

from napari_blurkit.io.raw import RawArray
from napari_blurkit.io.series import Series, tile_chunks

_IMAGE_STACK = 0
"""The space group of a file whose sections are not the slices of a volume."""


def open_mrc(path: Path) -> list[Series]:
    """Describe the file's one image."""
    with mrcfile.open(path, header_only=True, permissive=False) as file:
        header = file.header.copy()
    shape, dtype = tuple(map(int, data_shape_from_header(header))), data_dtype_from_header(header)
    raw = RawArray(path, header.nbytes + int(header.nsymbt), shape, dtype)
    raw.check_length()
    axes = ("TIYX" if header.ispg == _IMAGE_STACK else "TZYX")[-len(shape) :]
    series = Series(path, axes, shape, dtype, raw, tile_chunks(shape[-2], shape[-1], dtype.itemsize))
    for axis, cell_axis in zip("XYZ", (header.mapc, header.mapr, header.maps), strict=True):
        name = {1: "x", 2: "y", 3: "z"}.get(int(cell_axis), axis.lower())
        if samples := int(header[f"m{name}"]):
            series.steps[axis] = float(header.cella[name]) / samples, "Å"
    if "I" in axes and shape[0] > 1 and header.mz == shape[0]:
        # Many programs leave a volume's space group at 0.
        series.axes = axes.replace("I", "Z")
    return [series]
