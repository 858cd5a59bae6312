"""Compiling hot loops into *kernels* with numba, and the few primitives that make them quick."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite.ir import FunctionType, IntType, PointerType, VoidType
from numba.core.caching import FunctionCache
from numba.core.runtime.nrt import rtsys
from numba.extending import intrinsic

from napari_blurkit._core.typing import Array

F = TypeVar("F", bound=Callable[..., Any])

f32 = np.float32
"""Every constant in a kernel is wrapped in this, or numba would do the arithmetic in float64."""

# Not `fastmath=True`, which assumes that there is no NaN. Never `parallel=True`: it aborts under dask's threads.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "arcp", "nsz"}}


class _Cache(FunctionCache):
    """Loads compiled code without first importing all that numba needs to compile, which takes a third of a second."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        return super().load_overload(sig, _Ready(target_context))  # type: ignore[no-untyped-call]


@dataclass(frozen=True)
class _Ready:
    context: Any

    def refresh(self) -> None:
        """Leave that to the compiler, which does it anyway."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self.context, name)


def jit(function: F, **options: Any) -> F:
    """Compile a loop on first use, and keep it on disk for the next run."""
    compiled = numba.njit(**_OPTIONS | options)(function)
    compiled._cache = _Cache(function)  # type: ignore[no-untyped-call]
    return cast("F", compiled)


def jit_sum(function: F) -> F:
    """Compile a loop that may add in any order, which lets its sums be vectorised."""
    return jit(function, fastmath=_OPTIONS["fastmath"] | {"reassoc"})


def jit_row(function: F) -> F:
    """Compile a step that kernels take on each row. It cannot make or return arrays, and so counts no references."""
    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "_nrt": False}
    return cast("F", numba.njit(**options)(function))


def jit_inline(function: F) -> F:
    """Compile a scalar function into the kernels that call it."""
    return cast("F", numba.njit(forceinline=True, **_OPTIONS)(function))


def read_only(array: Array) -> Array:
    """Return a view that cannot be written to, so that a kernel is compiled once for all sources."""
    view = array.view()
    view.flags.writeable = False
    return view


def _extreme(end: str) -> Any:
    """Make a `min` or `max` of two numbers of one type, in which NaN loses.

    Python's own, stored over one of its operands, is compiled to a masked store, which is very slow on AMD.
    """

    def typed(context: Any, a: Any, b: Any) -> Any:
        name = f"llvm.{end}num" if isinstance(a, numba.types.Float) else f"llvm.{'s' if a.signed else 'u'}{end}"

        def emit(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
            kind = operands[0].type
            return builder.call(
                builder.module.declare_intrinsic(name, [kind], FunctionType(kind, [kind] * 2)), operands
            )

        return a(a, a), emit

    return intrinsic(typed)


fmin = _extreme("min")
fmax = _extreme("max")


def _prefetching(context: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, operands: Any) -> None:
        pointer = PointerType(IntType(8))
        number = IntType(32)
        hint = builder.module.declare_intrinsic(
            "llvm.prefetch", [pointer], FunctionType(VoidType(), [pointer, *[number] * 3])
        )
        for_reading, into_second_level, as_data = number(0), number(2), number(1)
        builder.call(hint, [builder.inttoptr(operands[0], pointer), for_reading, into_second_level, as_data])

    return numba.types.void(address), emit


_prefetch_line: Any = intrinsic(_prefetching)


@jit_row
def prefetch(row: Array, ahead: int) -> None:
    """Have the cache fetch what lies `ahead` bytes beyond `row` while the arithmetic goes on. It need not exist."""
    start = np.int64(row.ctypes.data) + ahead
    for offset in range(0, row.size * row.itemsize, 64):
        _prefetch_line(start + offset)


@jit_inline
def fast_log1p(x: Any) -> Any:
    """Return log(1 + x) for a finite x >= 0, to 0.001. A float's bits, read as an integer, are nearly its logarithm."""
    bits = f32(f32(1) + x).view(np.int32)
    mantissa = f32(np.int32(bits & 0x7FFFFF)) * f32(2.0**-23)
    piecewise_linear = f32(np.int32(bits - (127 << 23))) * f32(0.69314718 * 2.0**-23)
    return piecewise_linear + (mantissa - mantissa * mantissa) * (f32(0.2917) - f32(0.1084) * mantissa)


@jit_inline
def fast_exp_neg(x: Any) -> Any:
    """Return exp(-x) for x >= 0, to 0.4%. It levels off at 1e-26, long before floats turn denormal and slow."""
    halvings = (x if x < f32(60) else f32(60)) * f32(1.44269504)
    whole = np.int32(halvings)
    fraction = halvings - f32(whole)
    power_of_two = np.int32((127 - whole) << 23).view(f32)
    return (f32(1) + fraction * (f32(-0.6699) + fraction * f32(0.1699))) * power_of_two
