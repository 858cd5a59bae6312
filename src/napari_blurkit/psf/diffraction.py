"""Diffraction-limited PSFs: the Airy pattern, and the scalar Debye integral for an objective out of focus."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.kernels import unit_sum
from napari_blurkit.psf.subpixels import subpixel_offsets, sum_subpixels

_FIRST_ZERO_OF_J1 = 3.8317
_AIRY_RADII = 4
"""How far a kernel in focus extends, in radii of the first dark ring. More keeps more of the faint rings."""
_DEPTHS_OF_FIELD = 3
"""How far a 3-D kernel extends to each side of the focus, by default."""
_MAX_RADIUS = 100
"""Of a 3-D kernel, in pixels. More keeps more of the light far from focus, and is slower to deconvolve with."""

# More samples are more exact, and slower.
_OVERSAMPLING = 3
_RADII_PER_RESOLUTION = 20
"""The integral is tabulated at this many radii in each wavelength over the numerical aperture."""
_ANGLES_PER_RADIAN = 3
"""Of the phase across the aperture, at the point that is farthest from the focus."""


def airy_pattern(radius: float) -> Floats:
    """Return ``(J1(v) / v)²`` with a sum of 1, scaled so that its first dark ring has this radius in pixels."""
    kernel_radius = int(np.ceil(_AIRY_RADII * radius))
    distances = _subpixel_distances((kernel_radius, kernel_radius), (1, 1))
    v = np.maximum(distances * _FIRST_ZERO_OF_J1 / radius, 1e-9)
    intensity = np.square(special.j1(v) / v)
    return unit_sum(sum_subpixels(intensity, _OVERSAMPLING))


def debye_psf(
    numerical_aperture: float,
    refractive_index: float,
    wavelength: float,
    voxel_size: dict[str, float],
    depth: int | None,
) -> Floats:
    """Add up the plane waves of the objective's cone, and return their intensity as (Z, Y, X), with a sum of 1.

    The amplitude is the integral of ``sqrt(cos θ) sin θ J0(k r sin θ) exp(i k z cos θ)`` over the angle θ to the axis.
    Lengths are in µm, the wavelength too. Without a step along Z there is only the plane in focus.
    """
    theta_max = np.arcsin(numerical_aperture / refractive_index)
    k = 2 * np.pi * refractive_index / wavelength
    depth_of_field = wavelength / refractive_index / (1 - np.cos(theta_max))
    z = _slice_positions(voxel_size.get("Z"), depth, depth_of_field)

    extent = z[-1] * np.tan(theta_max) + _AIRY_RADII * 0.61 * wavelength / numerical_aperture
    pixel_size = (voxel_size["Y"], voxel_size["X"])
    kernel_radii = [min(int(np.ceil(extent / step)), _MAX_RADIUS) for step in pixel_size]
    distances = _subpixel_distances(kernel_radii, pixel_size)

    # The PSF is round, so it is computed along one radius and interpolated.
    radius_count = _RADII_PER_RESOLUTION * distances.max() * numerical_aperture / wavelength
    r = np.linspace(0, distances.max(), int(np.clip(radius_count, 50, 5000)))
    path_difference = r[-1] * np.sin(theta_max) + z[-1] * (1 - np.cos(theta_max))
    angle_count = int(np.clip(_ANGLES_PER_RADIAN * k * path_difference, 100, 3000))
    theta = (np.arange(angle_count) + 0.5) * theta_max / angle_count

    apodization = np.sqrt(np.cos(theta))
    waves = apodization * np.sin(theta) * np.exp(1j * k * np.outer(z, np.cos(theta)))
    amplitude = waves @ special.j0(k * np.outer(np.sin(theta), r))
    intensity = np.abs(amplitude) ** 2
    planes = [sum_subpixels(np.interp(distances, r, profile), _OVERSAMPLING) for profile in intensity]
    return unit_sum(np.stack(planes))


def _slice_positions(z_step: float | None, depth: int | None, depth_of_field: float) -> Array:
    """Return the distance of each slice from the focus."""
    if z_step is None:
        return np.zeros(1)
    half_depth = depth // 2 if depth else int(np.ceil(_DEPTHS_OF_FIELD * depth_of_field / z_step))
    return z_step * np.arange(-half_depth, half_depth + 1)


def _subpixel_distances(kernel_radii: Sequence[int], pixel_size: tuple[float, float]) -> Array:
    """Return the distance from the centre of several points in each pixel."""
    y = pixel_size[0] * subpixel_offsets(kernel_radii[0], _OVERSAMPLING)
    x = pixel_size[1] * subpixel_offsets(kernel_radii[1], _OVERSAMPLING)
    distances: Array = np.hypot(y[:, np.newaxis], x)
    return distances
