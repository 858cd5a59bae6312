"""``--at``: taking one index on an axis of the input."""

import re
from collections.abc import Sequence

import xarray as xr

from napari_blurkit._core.errors import InputError


def select_at(image: xr.DataArray, selections: Sequence[str]) -> xr.DataArray:
    """Index `image` by words such as ``Z=3``."""
    for selection in selections:
        match = re.fullmatch(r"([A-Za-z])=(\d+)", selection)
        if match is None:
            raise _selection_error(image, selection)
        axis = match[1].upper()
        index = int(match[2])
        if axis not in image.dims and index == 0:
            continue  # Files are read without their axes of length 1.
        if axis in "YX" or index >= image.sizes.get(axis, 0):
            raise _selection_error(image, selection)
        image = image.isel({axis: index})
    return image


def _selection_error(image: xr.DataArray, selection: str) -> InputError:
    ranges = [f"{axis}=0 to {size - 1}" for axis, size in image.sizes.items() if axis not in ("Y", "X", "S")]
    available = ", ".join(ranges) or "only one plane"
    return InputError(f"--at {selection} is not a place in this image, which has {available}.")
