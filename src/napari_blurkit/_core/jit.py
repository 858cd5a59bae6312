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
    """Return log(1 + x) for a finite x >= 0, to 0.001. A float's bits, read as an integer, are nearly its logarithm."""
    bits = f32(f32(1) + x).view(np.int32)
    m = f32(np.int32(bits & 0x7FFFFF)) * f32(2.0**-23)
    return f32(np.int32(bits - (127 << 23))) * f32(0.69314718 * 2.0**-23) + (m - m * m) * (
        f32(0.2917) - f32(0.1084) * m
    )


@inline
def decay(x: Any) -> Any:
    """Return exp(-x) for x >= 0, to 0.4%. It levels off at 1e-26, long before floats turn denormal and slow."""
    y = (x if x < f32(60) else f32(60)) * f32(1.44269504)
    whole = np.int32(y)
    r = y - f32(whole)
    return (f32(1) + r * (f32(-0.6699) + r * f32(0.1699))) * np.int32((127 - whole) << 23).view(f32)
