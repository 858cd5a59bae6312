"""Putting computed values back into an image's own dtype."""

from typing import Any

import numpy as np

from napari_blurkit._core.typing import Array


def float_for(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Choose float32, or float64 where that cannot hold every value of `dtype`."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def as_dtype(values: Array, dtype: np.dtype[Any]) -> Array:
    """Convert, rounding and clipping where floats become integers. `values` may be overwritten."""
    if values.dtype.kind == "f" and dtype.kind != "f":
        limits = np.iinfo(dtype)
        real = values.dtype.type
        # The largest integer may round up as a float, and would wrap around.
        highest = np.nextafter(real(limits.max + 1), real(0))
        np.rint(values, out=values)
        values.clip(real(limits.min), highest, out=values)
    return values.astype(dtype, copy=False)
