"""Names for the kinds of array that pass between modules."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

A = TypeVar("A")
"""A NumPy, dask or zarr array, or a DataArray. What goes in comes out, except that zarr gives dask."""

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float32]
Mask: TypeAlias = NDArray[np.bool_]
