"""``--at``: taking one place on an axis of the input."""

import re
from collections.abc import Sequence

import xarray as xr

from napari_blurkit._core.errors import InputError


def taken_at(image: xr.DataArray, places: Sequence[str]) -> xr.DataArray:
    """Index `image` by words such as ``Z=3``."""
    for place in places:
        match = re.fullmatch(r"([A-Za-z])=(\d+)", place)
        axis, index = (match[1].upper(), int(match[2])) if match else ("", 0)
        if match and axis not in image.dims and index == 0:
            continue  # Files are read without their axes of length 1.
        if axis in "YX" or index >= image.sizes.get(axis, 0):
            offered = ", ".join(
                f"{name}=0 to {size - 1}" for name, size in image.sizes.items() if name not in ("Y", "X", "S")
            )
            raise InputError(f"--at {place} is not a place in this image, which has {offered or 'only one plane'}.")
        image = image.isel({axis: index})
    return image
