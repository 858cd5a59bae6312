"""The axes and calibration of a layer that another reader opened, from the file that it came from."""

from functools import lru_cache
from pathlib import Path

import numpy as np
import xarray as xr
from napari.layers import Layer

from napari_blurkit._arrays.calibration import positions
from napari_blurkit._arrays.optics import first_optics_of
from napari_blurkit._arrays.photo import OF_PHOTOGRAPH
from napari_blurkit._core.provenance import RECORD, SOURCE
from napari_blurkit._image.kernels import TILES
from napari_blurkit.io.reading import imread
from napari_blurkit.plugin.layer_metadata import Notes, full_size_data

_COMPARED_SIDE = 256
"""Of the patch by which a layer is told to be its file's. A larger one takes longer to read."""


def plain_attrs(array: xr.DataArray) -> dict[str, object]:
    """Return the attrs that a layer carries on."""
    kept = {key: array.attrs[key] for key in (RECORD, SOURCE, TILES, "units", *OF_PHOTOGRAPH) if key in array.attrs}
    return kept | first_optics_of(array)


def notes_from_file(layer: Layer) -> Notes:
    """Read the notes of a layer's file. There are none unless the layer still holds that file's pixels."""
    if not layer.source.path:
        return {}
    path = Path(layer.source.path)
    try:
        array = _open(path, path.stat().st_mtime_ns)
        data = full_size_data(layer)
        if array.shape != data.shape:
            array = array.squeeze(drop=True)
        if not _has_same_pixels(array, data):
            return {}
    except (OSError, ValueError):
        return {}
    # Where the user has set a scale, that is what counts.
    is_in_pixels = (np.asarray(layer.scale) == 1).all() and not np.any(layer.translate)
    calibration = _calibration_of(array) if is_in_pixels else {}
    return Notes(axes="".join(map(str, array.dims)), attrs=plain_attrs(array), calibration=calibration)


@lru_cache(maxsize=8)
def _open(path: Path, modified: int) -> xr.DataArray:
    return imread(path)


def _has_same_pixels(array: xr.DataArray, data: xr.DataArray) -> bool:
    """Compare a patch, at a place that differs from axis to axis, so that swapped axes are noticed."""
    if array.shape != data.shape:
        return False
    index = []
    for n, (axis, size) in enumerate(array.sizes.items()):
        if axis in ("Y", "X", "S"):
            start = max(0, (size - _COMPARED_SIDE) // 2)
            index.append(slice(start, start + _COMPARED_SIDE))
        else:
            start = min(n, size - 1)
            index.append(slice(start, start + 1))
    return np.array_equal(np.asarray(array.data[*index]), np.asarray(data[*index]), equal_nan=True)


def _calibration_of(array: xr.DataArray) -> dict[str, list[object]]:
    calibration: dict[str, list[object]] = {}
    for axis in map(str, array.dims):
        values, unit = positions(array, axis) or (np.empty(0), None)
        if unit and len(values) > 1:
            step = (values[-1] - values[0]) / (len(values) - 1)
            calibration[axis] = [float(values[0]), float(step), unit]
    return calibration
