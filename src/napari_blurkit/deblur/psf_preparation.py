"""Preparing a PSF: from whatever a user gives, to kernels with odd sides, a unit sum and their centre in the middle."""

from contextlib import suppress
from dataclasses import dataclass
from numbers import Number
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr
from scipy import interpolate, ndimage

from napari_blurkit._arrays.axes import letters_of
from napari_blurkit._arrays.inputs import InputArray, as_input
from napari_blurkit._arrays.optics import MODELLED
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import collecting_warnings, quietly
from napari_blurkit._core.typing import Array
from napari_blurkit._image.kernels import (
    TILES,
    is_noisy_spot,
    lines_through_peak,
    moments,
    unit_sum,
    widths_at_half_maximum,
    without_background,
)
from napari_blurkit.psf.families import GAUSSIAN_FWHM
from napari_blurkit.psf.points import from_points
from napari_blurkit.psf.results import GRID_AXES, stack_kernels, voxel_size_of

_ALL_AXES = f"C{GRID_AXES}ZYXS"
"""The axes that a PSF may have, in the order in which they are worked on."""
_AXES_BY_NDIM = {2: "YX", 3: "ZYX", 4: f"{GRID_AXES}YX", 5: f"{GRID_AXES}ZYX"}
_MOST_VOXELS = 1 << 26
_LARGEST_RADIUS = 4096
"""In the image's pixels. A resampled PSF that is larger is taken for a mistake of calibration."""

_SYMMETRIC_CORRELATION = 0.95
"""A kernel that is more like its mirror image than this is centred on its centre of mass."""
_FAR_OFF_CENTRE = 1.5
"""In standard deviations of the kernel. A lopsided one is moved only if its centre of mass is further off."""
_NARROW_VARIANCE = 2
"""In pixels squared. A sub-pixel shift would widen a narrower kernel too much, so the image moves instead."""
_PEAK_SHARE = 0.8
"""A volume's centre is that of the voxels above this share of its peak. Less is steadier, and follows a flare."""
_WRAPPED_SHARE = 0.02
"""Of the peak. A kernel is taken for wrapped if a peak on its rim goes on, this brightly, at the opposite rim."""
_ZOOM_TOLERANCE = 0.01
_SHIFT_TOLERANCE = 0.1
"""A smaller change of scale, or a smaller shift in pixels, is not worth the blur that interpolating adds."""
_TRIMMED_SHARE = 1e-4
"""Of the light, along each axis. More gives smaller kernels, which are quicker and less exact."""


@dataclass(frozen=True, eq=False)
class Psf:
    """A PSF that is ready for one image."""

    kernels: Array
    """(channel, down, across, ..., Y, X), with a length of 1 where it does not vary."""
    z_axis: str
    """The letter of the image's axis that it blurs along too. It is empty for a 2-D PSF."""
    modalities: tuple[str, ...] = ()
    """Of each channel, if the PSF is a model from the image's own optics."""

    @classmethod
    def of(cls, psf: object, image: InputArray) -> "Psf":
        """Check `psf`, and fit it to `image`."""
        source = _as_psf_input(psf)
        z_axis = _z_axis_for(source, image)
        sizes = image.array.sizes
        channels = source.array.sizes.get("C", 1)
        if channels not in (1, sizes.get("C")):
            raise InputError(f"The PSF has {channels} channels, but the image has {sizes.get('C', 1)}.")
        values = _grey_values(source)

        zooms = _zooms(source, image, "ZYX" if z_axis else "YX")
        lateral_radius = 2 * max(sizes["Y"], sizes["X"])
        largest_radii = [lateral_radius, lateral_radius]
        if z_axis:
            largest_radii.insert(0, sizes[z_axis] - 1)
        kernel_shape = values.shape[-len(zooms) :]
        prepared = []
        for kernel in values.reshape(-1, *kernel_shape):
            centred = _centre_and_resample(_subtract_background(_unwrap(kernel)), zooms)
            prepared.append(_trim(centred, largest_radii))
        kernels = stack_kernels(prepared)
        return cls(kernels.reshape(*values.shape[:3], *kernels.shape[1:]), z_axis)

    def has_no_model(self, place: dict[str, int]) -> bool:
        """Say whether a place is in a channel, such as one of transmitted light, whose blur is unknown."""
        return bool(self.modalities) and self.modalities[place.get("C", 0)] not in MODELLED

    def for_channel(self, place: dict[str, int]) -> Array:
        """Return the (down, across, ..., Y, X) kernels for a place on the image's other axes."""
        channel = place["C"] if len(self.kernels) > 1 else 0
        grid: Array = self.kernels[channel]
        return grid


def is_3d_psf(psf: object) -> bool:
    """Say whether a PSF blurs along Z."""
    return _has_depth(_as_psf_input(psf))


def _has_depth(psf: InputArray) -> bool:
    return bool(psf.array.sizes.get("Z", 1) > 1)


def _as_psf_input(psf: Any) -> InputArray:
    """Check that a user's PSF is an array of a possible shape, and name its axes."""
    if isinstance(psf, str | PathLike | Number):
        raise InputError(f"The PSF must be an array, not {psf!r}. Read one with io.imread, or use psf.gaussian.")
    if not hasattr(psf, "shape"):
        psf = np.asarray(psf)
    if psf.dtype == bool:
        psf = psf.astype(float)
    if isinstance(psf, xr.DataArray) and psf.ndim == 2 and psf.attrs.get(TILES):
        psf = _split_montage(psf, *psf.attrs[TILES])

    axes = _axes_of(psf)
    if not psf.size:
        raise InputError(f"The PSF is empty: its shape is {psf.shape}.")
    has_psf_axes = {"Y", "X"} <= set(axes) <= set(_ALL_AXES)
    if not has_psf_axes or psf.size > _MOST_VOXELS * dict(zip(axes, psf.shape, strict=True)).get("C", 1):
        about_axes = f" and the axes {axes}" if axes else ", the wrong number of axes"
        raise InputError(
            "A PSF is small and has the axes YX or ZYX, or a grid of those. "
            f"This one has the shape {psf.shape}{about_axes}."
        )
    return as_input(psf, axes, "Z")


def _axes_of(psf: Array | xr.DataArray) -> str:
    """Read a PSF's axes from its labels, or else guess them from its shape. Unlabelled pages are slices."""
    axes = letters_of(psf.dims) if isinstance(psf, xr.DataArray) else None
    if axes:
        return axes if "Z" in axes else axes.replace("I", "Z")
    is_rgb = psf.ndim == 3 and psf.shape[2] in (3, 4) and min(psf.shape[:2]) > 4
    return "YXS" if is_rgb else _AXES_BY_NDIM.get(psf.ndim, "")


def _split_montage(montage: xr.DataArray, down: int, across: int) -> xr.DataArray:
    """Turn kernels that lie side by side in one plane into a (down, across, Y, X) grid."""
    rows = montage.shape[0] // down
    cols = montage.shape[1] // across
    if montage.shape != (rows * down, cols * across):
        raise InputError(f"The PSF is a grid of {down} x {across} kernels, but has been cropped to {montage.shape}.")
    first = montage[:rows, :cols]
    grid = np.asarray(montage).reshape(down, rows, across, cols).swapaxes(1, 2)
    return xr.DataArray(grid, first.coords, (*GRID_AXES, *first.dims))


def _z_axis_for(psf: InputArray, image: InputArray) -> str:
    """Find the image's axis that a 3-D PSF blurs along: Z, or else its unlabelled pages."""
    if not _has_depth(psf):
        return ""
    for axis in "ZI":
        if axis in image.axes:
            return axis
    raise InputError(
        f"The PSF, of shape {psf.array.shape}, has a Z axis, but the image's axes are {image.axes}. Give a 2-D PSF."
    )


def _grey_values(psf: InputArray) -> Array:
    """Read a PSF as (channel, down, across, Z, Y, X), with the mean of its colours."""
    missing_axes = [axis for axis in _ALL_AXES if axis not in psf.array.dims]
    arranged = psf.array.expand_dims(missing_axes).transpose(*_ALL_AXES)
    values: Array = np.asarray(arranged[..., :3], float).mean(-1)
    if not np.isfinite(values).all():
        raise InputError("The PSF has NaN or infinite values.")
    return values


def _zooms(psf: InputArray, image: InputArray, axes: str) -> list[float]:
    """Say how many of the image's pixels one of the PSF's spans. It is 1 unless both are calibrated."""
    psf_steps = voxel_size_of(psf)
    image_steps = voxel_size_of(image)
    calibrated = psf_steps.keys() & image_steps.keys()
    return [psf_steps[axis] / image_steps[axis] if axis in calibrated else 1 for axis in axes]


def _unwrap(kernel: Array) -> Array:
    """Move the centre to the middle from a corner, where programs that work with Fourier transforms keep it."""
    wrapped = []
    for axis, line in enumerate(lines_through_peak(kernel - kernel.min())):
        is_on_rim = max(line[0], line[-1]) == line.max()
        if is_on_rim and min(line[0], line[-1]) > _WRAPPED_SHARE * line.max() + line[len(line) // 2]:
            wrapped.append(axis)
    # A streak with a bright spot at each end looks wrapped too, but only along one axis of the plane.
    is_lateral_wrapped = {kernel.ndim - 2, kernel.ndim - 1} <= set(wrapped)
    axes = [axis for axis in wrapped if is_lateral_wrapped or axis < kernel.ndim - 2]
    return np.fft.fftshift(kernel, axes) if axes else kernel


def _subtract_background(kernel: Array) -> Array:
    if kernel.ndim == 3 and is_noisy_spot(kernel):
        # The stack of a bead, as it was recorded. Its faint cone is under the noise, and has to be fitted.
        with suppress(InputError), collecting_warnings([]), quietly():
            return np.asarray(from_points(kernel, axes="ZYX").kernel, float)
    spot = without_background(kernel)
    if not spot.any():
        raise InputError("The PSF is all zero, or has no positive value.")
    return spot


def _centre_and_resample(kernel: Array, zooms: list[float]) -> Array:
    """Put the centre in the middle of odd sides, on pixels that are `zooms` times smaller."""
    if kernel.ndim == 3:
        # Most of a microscope's light is in the cone, whose centre of mass depends on how it was cropped.
        centres = ndimage.center_of_mass(np.maximum(kernel - _PEAK_SHARE * kernel.max(), 0))
        variances = np.square(widths_at_half_maximum(kernel) / GAUSSIAN_FWHM)
    else:
        centre_of_mass, covariance = moments(kernel)
        centres = _find_centre(kernel, centre_of_mass, covariance)
        variances = covariance.diagonal()
    for axis, (centre, zoom) in enumerate(zip(centres, zooms, strict=True)):
        if abs(zoom - 1) < _ZOOM_TOLERANCE:
            zoom = 1
        is_near_pixel = abs(centre - round(centre)) < _SHIFT_TOLERANCE
        is_narrow = zoom == 1 and variances[axis] < _NARROW_VARIANCE
        if is_near_pixel or is_narrow:
            centre = np.floor(centre + 0.501)  # A half goes up, whichever way it was rounded.
        kernel = _resample_axis(kernel, axis, centre, zoom)
    return kernel


def _find_centre(kernel: Array, centre_of_mass: Array, covariance: Array) -> Array:
    """Choose the position in a kernel that stands for no shift.

    A lopsided kernel, such as a shake's, has no centre but the one that it is given, unless that is clearly wrong.
    """
    offset = centre_of_mass - (np.array(kernel.shape) - 1) / 2
    mirrored = ndimage.shift(np.flip(kernel), 2 * offset, order=1)
    overlap = (kernel * mirrored).sum()
    if overlap > _SYMMETRIC_CORRELATION * np.linalg.norm(kernel) * np.linalg.norm(mirrored):
        return centre_of_mass
    # Half a pixel of spread is added, since a thin line has none across itself.
    squared_mahalanobis = offset @ np.linalg.solve(covariance + np.eye(kernel.ndim) / 4, offset)
    if squared_mahalanobis > _FAR_OFF_CENTRE**2:
        nearest_pixel: Array = np.rint(centre_of_mass)
        return nearest_pixel
    middle: Array = np.array(kernel.shape) // 2
    return middle


def _resample_axis(kernel: Array, axis: int, centre: float, zoom: float) -> Array:
    """Resample around `centre`. Interpolating the cumulative sum moves no light, whichever way the size changes."""
    side = kernel.shape[axis]
    to_farther_end = max(centre + 0.5, side - 0.5 - centre)
    radius = int(np.ceil(to_farther_end * zoom - 0.5))
    if radius > _LARGEST_RADIUS:
        raise InputError(f"The PSF's pixels are {zoom:.3g} times the image's. Check the calibration of both.")
    if zoom == 1 and centre == int(centre):
        margins = [(0, 0)] * kernel.ndim
        margins[axis] = (radius - int(centre), radius - (side - 1 - int(centre)))
        return np.pad(kernel, margins)
    cumulative = np.insert(kernel.cumsum(axis), 0, 0, axis)
    light_up_to = interpolate.PchipInterpolator(np.arange(side + 1), cumulative, axis)
    pixel_edges = centre + 0.5 + (np.arange(-radius, radius + 2) - 0.5) / zoom
    resampled: Array = np.diff(light_up_to(pixel_edges.clip(0, side)), axis=axis)
    return resampled.clip(0)


def _trim(kernel: Array, largest_radii: list[int]) -> Array:
    """Cut off equal margins that hold next to nothing, or that lie beyond the largest radius of each axis."""
    for axis, largest_radius in enumerate(largest_radii):
        side = kernel.shape[axis]
        radius = side // 2
        profile = np.moveaxis(kernel, axis, 0).reshape(side, -1).sum(1)
        light_in_margins = (profile + profile[::-1])[:radius].cumsum()
        faint_margin = int(np.searchsorted(light_in_margins, _TRIMMED_SHARE * profile.sum()))
        margin = max(faint_margin, radius - largest_radius)
        kernel = kernel.take(range(margin, side - margin), axis)
    return unit_sum(kernel)
