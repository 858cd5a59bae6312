"""What every measured or modelled kernel comes with: its labels, and its size in physical units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from napari_blurkit._arrays.calibration import physical_step
from napari_blurkit._arrays.inputs import InputArray
from napari_blurkit._arrays.units import MICRON
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.provenance import origin_of
from napari_blurkit._core.typing import Array

GRID = "VU"
"""The axes of a grid of kernels: down the field, and across it."""


def voxel_size_of(source: InputArray | None) -> dict[str, float]:
    """Return the voxel's sides in µm, as far as they are known."""
    steps = {axis: physical_step(source.array, axis, MICRON) for axis in "ZYX"} if source else {}
    return {axis: abs(step) for axis, step in steps.items() if step}


def pixel_size_of(source: InputArray) -> float | None:
    """Return the side of a pixel in µm, if it is known and square."""
    steps = voxel_size_of(source)
    return steps["X"] if {"Y", "X"} <= set(steps) and np.isclose(steps["Y"], steps["X"], rtol=0.01) else None


def as_kernel(kernel: Array, axes: str, source: InputArray | None, steps: dict[str, float] | None = None) -> Any:
    """Return a kernel bare or, if the source was a DataArray, with its pixel size and its centre at 0."""
    if source is None or source.own_dims is None:
        return kernel
    steps = voxel_size_of(source) if steps is None else steps
    coords = {
        axis: (axis, steps[axis] * (np.arange(side) - side // 2), {"units": MICRON})
        for axis, side in zip(axes, kernel.shape, strict=True)
        if axis in steps
    }
    labelled = xr.DataArray(kernel, dims=tuple(axes), coords=coords, attrs=origin_of(source.array.attrs))
    return labelled.rename({axis: name for axis, name in source.own_dims.items() if axis in axes})


def stack_kernels(kernels: Sequence[Array]) -> Array:
    """Pad kernels to one size, and stack them."""
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    return np.stack([np.pad(kernel, [(n // 2, n // 2) for n in shape - kernel.shape]) for kernel in kernels])


def require_one(planes: Stack, what: str = "plane", allowed: str = "", advice: str = "") -> None:
    """Refuse an image that has more than one place on any axis but those `allowed`."""
    sizes = planes.source.array.sizes
    if extra := [axis for axis in planes.mapped if sizes[axis] > 1 and axis not in allowed]:
        raise InputError(
            f"This measures one {what}, but the image has {sizes[extra[0]]} along {extra[0]}. Choose one by indexing "
            f"it, or in the shell with --at {extra[0]}=0.{advice}"
        )


def width_text(pixels: float, pixel_size: float | None) -> str:
    """Write a width in pixels and, if that is known, in µm."""
    return f"{pixels:.3g} px" + (f" ({pixels * pixel_size:.3g} µm)" if pixel_size else "")
