"""Compiling hot loops, and a logarithm and an exponential that the compiler can vectorise."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

F = TypeVar("F", bound=Callable[..., Any])

f32 = np.float32
"""Every constant in a kernel is wrapped in this, or numba would do the arithmetic in float64."""

# Not `fastmath=True`, which assumes that there is no NaN. Never `parallel=True`: it aborts under dask's threads.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "arcp", "nsz"}}


def kernel(function: F) -> F:
    """Compile a loop on first use, and keep it on disk for the next run."""
    return cast("F", numba.njit(cache=True, **_OPTIONS)(function))


def inline(function: F) -> F:
    """Compile a scalar function into the kernels that call it."""
    return cast("F", numba.njit(forceinline=True, **_OPTIONS)(function))


@inline
def log1p(x: Any) -> Any:
    """Return log(1 + x) for a finite x >= 0, to 1e-5."""
    bits = f32(f32(1) + x).view(np.int32)
    exponent = f32(np.int32((bits >> 23) - 127))
    m = np.int32((bits & 0x7FFFFF) | 0x3F800000).view(f32) - f32(1)
    series = f32(0.99949556) + m * (
        f32(-0.49190896) + m * (f32(0.28947478) + m * (f32(-0.13606275) + m * f32(0.03215845)))
    )
    return exponent * f32(0.69314718) + m * series


@inline
def decay(x: Any) -> Any:
    """Return exp(-x) for x >= 0, to 1e-4 of itself, and exactly 0 long before floats turn denormal and slow."""
    y = (x if x < f32(30) else f32(30)) * f32(1.44269504)
    whole = np.int32(y)
    r = y - f32(whole)
    series = f32(1) + r * (f32(-0.69304) + r * (f32(0.23922) + r * (f32(-0.05288) + r * f32(0.00670))))
    return series * np.int32((127 - whole) << 23).view(f32) if x < f32(30) else f32(0)
