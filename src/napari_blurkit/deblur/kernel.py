"""From whatever a user gives as a PSF to kernels that have odd sides, a unit sum and their centre in the middle."""

from dataclasses import dataclass
from numbers import Number
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr
from scipy import interpolate, ndimage

from napari_blurkit._arrays.axes import letters_of
from napari_blurkit._arrays.inputs import InputArray, as_input
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array
from napari_blurkit._image import kernels
from napari_blurkit.psf.results import GRID, stack_kernels, voxel_size_of

_AXES = {2: "YX", 3: "ZYX", 4: f"{GRID}YX", 5: f"{GRID}ZYX"}
_MOST_VOXELS = 1 << 26
_SYMMETRIC, _FAR_OFF = 0.95, 1.5
_NARROW = 2
"""A variance. Moving a narrower kernel by part of a pixel would widen it too much, so the image moves instead."""
_TRACE = 1e-4


@dataclass(frozen=True, eq=False)
class Psf:
    """A PSF that is ready for one image."""

    kernels: Array
    """(channel, down, across, ..., Y, X), with a length of 1 where it does not vary."""
    z: str
    """The image's axis that it blurs along too, if any."""

    @classmethod
    def of(cls, psf: Any, image: InputArray) -> "Psf":
        """Check `psf`, and fit it to `image`."""
        given = _lettered(psf)
        array, sizes = given.array, image.array.sizes
        z = next((axis for axis in "ZI" if axis in sizes), "") if is_3d_psf(psf) else ""
        if is_3d_psf(psf) and not z:
            raise InputError(
                f"The PSF, of shape {array.shape}, has a Z axis, but the image's axes are {image.axes}. Give a 2-D PSF."
            )
        if array.sizes.get("C", 1) not in (1, sizes.get("C")):
            raise InputError(f"The PSF has {array.sizes['C']} channels, but the image has {sizes.get('C', 1)}.")
        values = array.expand_dims([axis for axis in f"C{GRID}ZS" if axis not in array.dims]).transpose(*f"C{GRID}ZYXS")
        values = np.asarray(values[..., :3], float).mean(-1)
        if not np.isfinite(values).all():
            raise InputError("The PSF has NaN or infinite values.")
        own, wanted = voxel_size_of(given), voxel_size_of(image)
        zooms = [own[a] / wanted[a] if a in own and a in wanted else 1 for a in "ZYX"[not z :]]
        reach = [sizes[axis] - 1 for axis in z] + [2 * max(sizes["Y"], sizes["X"])] * 2
        one_by_one = values.reshape(-1, *values.shape[-2 - bool(z) :])
        tidy = stack_kernels([_trimmed(_centred(_without_ground(one), zooms), reach) for one in one_by_one])
        return cls(tidy.reshape(*values.shape[:3], *tidy.shape[1:]), z)

    def for_channel(self, place: dict[str, int]) -> Array:
        """Return (down, across, ..., Y, X) for a place in the image."""
        return self.kernels[place["C"] if len(self.kernels) > 1 else 0]  # type: ignore[no-any-return]


def is_3d_psf(psf: Any) -> bool:
    """Say whether a PSF blurs along Z."""
    return bool(_lettered(psf).array.sizes.get("Z", 1) > 1)


def _lettered(psf: Any) -> InputArray:
    if psf is None:
        raise InputError("There is no PSF. Choose its layer, make one from a model, or measure one in the PSF dock.")
    if isinstance(psf, str | PathLike | Number):
        raise InputError(f"The PSF must be an array, not {psf!r}. Read one with io.imread, or use psf.gaussian.")
    psf = psf if hasattr(psf, "shape") else np.asarray(psf)
    psf = psf.astype(float) if psf.dtype == bool else psf
    if isinstance(psf, xr.DataArray) and psf.ndim == 2 and (tiles := psf.attrs.get(kernels.TILES)):
        psf = _untiled(psf, *tiles)
    is_picture = psf.ndim == 3 and psf.shape[2] in (3, 4) and min(psf.shape[:2]) > 4
    guessed = "YXS" if is_picture else _AXES.get(psf.ndim, "")
    axes = (letters_of(psf.dims) if isinstance(psf, xr.DataArray) else None) or guessed
    axes = axes if "Z" in axes else axes.replace("I", "Z")
    if not psf.size:
        raise InputError(f"The PSF is empty: its shape is {psf.shape}.")
    if not {"Y", "X"} <= set(axes) <= set(f"C{GRID}ZYXS") or psf.size > _MOST_VOXELS:
        raise InputError(
            f"A PSF is small and has the axes YX or ZYX, or a grid of those. This one has the shape {psf.shape}"
            + (f" and the axes {axes}." if axes else ", the wrong number of axes.")
        )
    return as_input(psf, axes, "Z")


def _untiled(picture: xr.DataArray, down: int, across: int) -> xr.DataArray:
    rows, cols = picture.shape[0] // down, picture.shape[1] // across
    if picture.shape != (rows * down, cols * across):
        raise InputError(f"The PSF is a grid of {down} x {across} kernels, but has been cropped to {picture.shape}.")
    first = picture[:rows, :cols]
    grid = np.asarray(picture).reshape(down, rows, across, cols).swapaxes(1, 2)
    return xr.DataArray(grid, first.coords, (*GRID, *first.dims))


def _without_ground(kernel: Array) -> Array:
    spot = kernels.without_background(kernel)
    if not spot.any():
        raise InputError("The PSF is all zero, or has no positive value.")
    return spot


def _centred(kernel: Array, zooms: list[float]) -> Array:
    """Put the centre in the middle of odd sides, on pixels that are `zooms` times smaller.

    A lopsided kernel, such as a shake's, has no centre but the one that it is given, unless that is clearly wrong.
    """
    middle, (mass, covariance) = (np.array(kernel.shape) - 1) / 2, kernels.moments(kernel)
    offset = mass - middle
    mirrored = ndimage.shift(np.flip(kernel), 2 * offset, order=1)
    is_symmetric = (kernel * mirrored).sum() > _SYMMETRIC * np.linalg.norm(kernel) * np.linalg.norm(mirrored)
    is_far_off = offset @ np.linalg.solve(covariance + np.eye(kernel.ndim) / 4, offset) > _FAR_OFF**2
    centre = mass if is_symmetric else np.rint(mass) if is_far_off else np.array(kernel.shape) // 2
    for axis, (at, zoom) in enumerate(zip(centre, zooms, strict=True)):
        zoom = 1 if abs(zoom - 1) < 0.01 else zoom
        if abs(at - round(at)) < 0.1 or (zoom == 1 and covariance[axis, axis] < _NARROW):
            at = np.floor(at + 0.501)
        side = kernel.shape[axis]
        half = int(np.ceil(max(at + 0.5, side - 0.5 - at) * zoom - 0.5))
        if half > 4096:
            raise InputError(f"The PSF's pixels are {zoom:.3g} times the image's. Check the calibration of both.")
        # Interpolating the running sum moves no light, whichever way the size changes.
        running = np.insert(kernel.cumsum(axis), 0, 0, axis)
        borders = (at + 0.5 + (np.arange(-half, half + 2) - 0.5) / zoom).clip(0, side)
        kernel = np.diff(interpolate.PchipInterpolator(np.arange(side + 1), running, axis)(borders), axis=axis).clip(0)
    return kernel


def _trimmed(kernel: Array, reach: list[int]) -> Array:
    """Cut off equal margins that hold next to nothing, or that lie farther out than `reach`."""
    for axis, most in enumerate(reach):
        line, half = np.moveaxis(kernel, axis, 0).reshape(kernel.shape[axis], -1).sum(1), kernel.shape[axis] // 2
        cut = max(int(np.searchsorted((line + line[::-1])[:half].cumsum(), _TRACE * line.sum())), half - most)
        kernel = kernel.take(range(cut, 2 * half + 1 - cut), axis)
    return kernels.unit_sum(kernel)
