"""Names for the kinds of array that pass between modules."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import NDArray

A = TypeVar("A")
"""A NumPy, dask or zarr array, or a DataArray. What goes in comes out, except that zarr gives dask."""

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float32]
Mask: TypeAlias = NDArray[np.bool_]

Numbers: TypeAlias = float | Array | xr.DataArray
"""A float for one plane, stack or video. For several it is an array, which is labelled if the input was."""
Kernel: TypeAlias = Floats | xr.DataArray
"""A PSF with odd sides and a unit sum. It carries its pixel size if it was made from or like a DataArray."""
