"""What every measured or modelled kernel comes with: its labels, and its size in physical units."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from napari_blurkit._arrays.calibration import physical_step
from napari_blurkit._arrays.inputs import InputArray
from napari_blurkit._arrays.units import MICRON
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.provenance import origin_of
from napari_blurkit._core.typing import Array, Kernel

GRID_AXES = "VU"
"""The axes of a grid of kernels: down the field, and across it."""

_SQUARE_TOLERANCE = 0.01
"""A pixel is square if its sides differ by less than this fraction."""


def voxel_size_of(source: InputArray | None) -> dict[str, float]:
    """Return the voxel's sides in µm, by letter, as far as they are known."""
    if source is None:
        return {}
    voxel_size = {}
    for axis in "ZYX":
        step = physical_step(source.array, axis, MICRON)
        if step:
            voxel_size[axis] = abs(step)
    return voxel_size


def pixel_size_of(source: InputArray) -> float | None:
    """Return the side of a pixel in µm, if it is known and square."""
    voxel_size = voxel_size_of(source)
    if "Y" not in voxel_size or "X" not in voxel_size:
        return None
    is_square = np.isclose(voxel_size["Y"], voxel_size["X"], rtol=_SQUARE_TOLERANCE)
    return voxel_size["X"] if is_square else None


def label_kernel(kernel: Array, axes: str, source: InputArray | None, steps: dict[str, float] | None = None) -> Kernel:
    """Return a kernel bare or, if the source was a DataArray, with its pixel size and its centre at 0.

    `steps` is the voxel's size in µm, if that is not the source's.
    """
    if source is None or source.own_dims is None:
        return kernel
    if steps is None:
        steps = voxel_size_of(source)
    coords = {}
    for axis, side in zip(axes, kernel.shape, strict=True):
        if axis in steps:
            offsets = np.arange(side) - side // 2
            coords[axis] = (axis, steps[axis] * offsets, {"units": MICRON})
    labelled = xr.DataArray(kernel, dims=tuple(axes), coords=coords, attrs=origin_of(source.array.attrs))
    return labelled.rename({axis: name for axis, name in source.own_dims.items() if axis in axes})


def stack_kernels(kernels: Sequence[Array]) -> Array:
    """Pad kernels with zeros to one size, and stack them."""
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    padded = []
    for kernel in kernels:
        margins = (shape - kernel.shape) // 2
        padded.append(np.pad(kernel, [(margin, margin) for margin in margins]))
    return np.stack(padded)


def require_single_plane(planes: Stack, what: str = "plane", allowed: str = "", advice: str = "") -> None:
    """Refuse an image that has more than one place on any axis but those `allowed`."""
    for axis in planes.mapped:
        size = planes.source.array.sizes[axis]
        if size > 1 and axis not in allowed:
            raise InputError(
                f"This measures one {what}, but the image has {size} along {axis}. "
                f"Choose one by indexing it, or in the shell with --at {axis}=0.{advice}"
            )


def width_text(pixels: float, pixel_size: float | None) -> str:
    """Write a width in pixels and, if that is known, in µm."""
    text = f"{pixels:.3g} px"
    if pixel_size:
        text += f" ({pixels * pixel_size:.3g} µm)"
    return text
