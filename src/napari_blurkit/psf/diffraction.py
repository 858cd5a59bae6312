"""Diffraction-limited PSFs: the Airy pattern, and the vectorial integral for a widefield or confocal microscope.

The integral is that of Richards and Wolf (1959), with the phase of Gibson and Lanni (1992) and Fresnel's transmission
for a specimen whose refractive index differs from the immersion's. The fluorophores point in all directions.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from napari_blurkit._arrays.optics import AIRY_DIAMETER
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.kernels import unit_sum
from napari_blurkit.psf.subpixels import revolve, subpixel_offsets, sum_subpixels

_FIRST_ZERO_OF_J1 = 3.8317
_AIRY_RADII = 4
"""How far a kernel in focus extends, in radii of the first dark ring. More keeps more of the faint rings."""
_AXIAL_WIDTHS = 3.4
"""How far a 3-D kernel extends to each side of the focus, in FWHM, where there is no stack to size it by."""
_KEPT_LIGHT = 0.99
"""The share of the light that lands within the image, at which a 3-D kernel is cut off laterally. More is slower."""
_MAX_RADIUS = 100
_MAX_HALF_DEPTH = 100
"""Of a 3-D kernel, in voxels. More keeps more of the light far from focus, and is slower to deconvolve with."""

# More samples are more exact, and slower.
_OVERSAMPLING = 3
_MAX_OVERSAMPLING = 11
_SUBPIXELS_PER_RESOLUTION = 8
_RADII_PER_RESOLUTION = 20
"""The integral is tabulated at this many radii in each wavelength over the numerical aperture."""
_RADIUS_COUNTS = (50, 2500)
_ANGLE_COUNTS = (300, 2500)
"""The least and the most. In between, there is an angle for each radian of phase across the aperture."""
_AXIAL_SAMPLES = 1001
"""In the search for the peak along the axis."""


@dataclass(frozen=True)
class Microscope:
    """The optics of one channel. Lengths are in µm, the wavelengths too."""

    numerical_aperture: float
    refractive_index: float
    specimen_index: float
    wavelength: float
    focus_depth: float = 0
    excitation: float | None = None
    """Only a confocal has one."""
    pinhole: float = 1
    """Its diameter, in Airy units."""

    @property
    def theta_max(self) -> float:
        """Half the angle of the objective's cone, in the immersion."""
        return float(np.arcsin(self.numerical_aperture / self.refractive_index))

    @property
    def airy_radius(self) -> float:
        """Of the first dark ring of the emission."""
        return AIRY_DIAMETER / 2 * self.wavelength / self.numerical_aperture

    def intensity(self, z: Array, r: Array) -> Array:
        """Return the PSF as (z, r). `z` is the stage's travel from the coverslip, and `r` runs evenly from 0."""
        if self.excitation is None:
            return self._focal_intensity(self.wavelength, z, r)
        pinhole_radius = self.pinhole * self.airy_radius
        ring_width = min(self.airy_radius / _RADII_PER_RESOLUTION, pinhole_radius / 2)
        ring_count = int(np.clip((r[-1] + pinhole_radius) / ring_width, *_RADIUS_COUNTS))
        ring_edges = np.linspace(0, r[-1] + pinhole_radius, ring_count + 1)
        emitted = self._focal_intensity(self.wavelength, z, (ring_edges[1:] + ring_edges[:-1]) / 2)
        ring_areas_in_pinhole = np.diff(_overlap_of_discs(ring_edges[:, np.newaxis], pinhole_radius, r), axis=0)
        detected = emitted @ ring_areas_in_pinhole
        intensity: Array = self._focal_intensity(self.excitation, z, r) * detected
        return intensity

    def axial_peak(self) -> tuple[float, float]:
        """Return the stage's travel from the coverslip at which the point is brightest, and the FWHM there."""
        depth_of_field = self.wavelength / self.refractive_index / (1 - np.cos(self.theta_max))
        is_matched = self.specimen_index == self.refractive_index
        paraxial_focus = self.focus_depth * self.refractive_index / self.specimen_index
        # Steeper rays come to their focus beyond the paraxial one in a thinner specimen, and before it in a denser one.
        mismatch = abs(self.refractive_index / self.specimen_index - 1)
        reach = 3 * depth_of_field + 3 * mismatch * paraxial_focus
        z = paraxial_focus + np.linspace(-reach, reach, _AXIAL_SAMPLES)
        on_axis = self.intensity(z, np.zeros(1))[:, 0]
        fwhm = np.count_nonzero(on_axis > on_axis.max() / 2) * (z[1] - z[0])
        peak = paraxial_focus if is_matched else z[on_axis.argmax()]
        return float(peak), float(fwhm)

    def fwhm(self) -> tuple[float, float]:
        """Return the full width at half height along the axis, and across it."""
        peak, axial_fwhm = self.axial_peak()
        r = np.linspace(0, 2 * self.airy_radius, _AXIAL_SAMPLES)
        profile = self.intensity(np.array([peak]), r)[0]
        return axial_fwhm, float(2 * r[np.argmax(profile < profile[0] / 2)])

    def _focal_intensity(self, wavelength: float, z: Array, r: Array) -> Array:
        """Add up the plane waves of the objective's cone, and return ``|I0|² + 2 |I1|² + |I2|²`` as (z, r)."""
        checkpoint()
        n1, n2 = self.refractive_index, self.specimen_index
        k = 2 * np.pi / wavelength
        defocus = np.abs(z - self.focus_depth * n1 / n2).max()
        aberration = self.focus_depth * abs(n1 - n2)
        phase_range = k * n1 * self.theta_max * (r[-1] + (defocus + aberration) * np.sin(self.theta_max))
        angle_count = int(np.clip(phase_range, *_ANGLE_COUNTS))
        theta = (np.arange(angle_count) + 0.5) * self.theta_max / angle_count

        sin1, cos1 = np.sin(theta), np.cos(theta)
        sin2 = sin1 * n1 / n2
        cos2 = np.sqrt(1 - sin2**2 + 0j)  # Imaginary beyond the critical angle, where the wave dies away with depth.
        t_s = 2 * n1 * cos1 / (n1 * cos1 + n2 * cos2)
        t_p = 2 * n1 * cos1 / (n2 * cos1 + n1 * cos2)
        path = n2 * self.focus_depth * cos2 - n1 * np.outer(z, cos1)
        waves = np.sqrt(cos1) * sin1 * np.exp(1j * k * path) / angle_count

        v = np.maximum(k * n1 * np.outer(sin1, r), 1e-9)
        j0, j1 = special.j0(v), special.j1(v)
        j2 = 2 * j1 / v - j0
        i0 = _squared_integral(waves * (t_s + t_p * cos2), j0)
        i1 = _squared_integral(waves * t_p * sin2, j1)
        i2 = _squared_integral(waves * (t_s - t_p * cos2), j2)
        intensity: Array = i0 + 2 * i1 + i2
        return intensity


def airy_pattern(radius: float) -> Floats:
    """Return ``(J1(v) / v)²`` with a sum of 1, scaled so that its first dark ring has this radius in pixels."""
    offsets = subpixel_offsets(int(np.ceil(_AIRY_RADII * radius)), _OVERSAMPLING)
    distances = np.hypot(offsets[:, np.newaxis], offsets)
    v = np.maximum(distances * _FIRST_ZERO_OF_J1 / radius, 1e-9)
    intensity = np.square(special.j1(v) / v)
    return unit_sum(sum_subpixels(intensity, _OVERSAMPLING))


def microscope_psf(
    microscope: Microscope, voxel_size: dict[str, float], depth: int | None, stack_shape: dict[str, int]
) -> Floats:
    """Return the PSF as (Z, Y, X), centred on its peak and with a sum of 1. Later slices focus deeper.

    Without a step along Z there is only the plane in focus. `stack_shape` is empty unless the PSF is for a stack.
    """
    peak, axial_fwhm = microscope.axial_peak()
    z: Array = np.zeros(1)
    if "Z" in voxel_size:
        half_depth = depth // 2 if depth else _half_depth(microscope, axial_fwhm / voxel_size["Z"], stack_shape)
        z = voxel_size["Z"] * np.arange(-half_depth, half_depth + 1)

    pixel_size = np.array([voxel_size["Y"], voxel_size["X"]])
    core_radius = _AIRY_RADII * microscope.airy_radius
    cone_radius = z[-1] * np.tan(microscope.theta_max) + core_radius
    radii = np.minimum(np.ceil(cone_radius / pixel_size), _MAX_RADIUS)

    resolution = microscope.wavelength / microscope.numerical_aperture
    farthest = np.hypot(*((radii + 0.5) * pixel_size))
    r = np.linspace(0, farthest, int(np.clip(_RADII_PER_RESOLUTION * farthest / resolution, *_RADIUS_COUNTS)))
    profiles = microscope.intensity(peak + z, r)

    subpixels = np.ceil(_SUBPIXELS_PER_RESOLUTION * pixel_size.max() / resolution)
    oversampling = int(np.clip(subpixels, _OVERSAMPLING, _MAX_OVERSAMPLING))
    psf = revolve(profiles / profiles.max(), r[1], radii.astype(int), pixel_size, oversampling)
    return unit_sum(_without_faint_rim(psf, stack_shape, core_radius / pixel_size))


def _without_faint_rim(psf: Floats, stack_shape: dict[str, int], least_radii: Array) -> Floats:
    """Cut off the lateral margins whose light is next to nothing, or seldom lands within the stack."""
    z, y, x = (np.abs(np.arange(side) - side // 2) for side in psf.shape)
    # This share of a stack's points have another voxel of it at each offset.
    z_share, y_share, x_share = (
        np.maximum(1 - offsets / stack_shape.get(axis, np.inf), 0)
        for axis, offsets in zip("ZYX", (z, y, x), strict=True)
    )
    seen = np.tensordot(z_share.astype(np.float32), psf, 1) * np.outer(y_share, x_share)
    light_within = np.bincount(np.maximum.outer(y, x).ravel(), seen.ravel()).cumsum()
    radius = np.searchsorted(light_within, _KEPT_LIGHT * light_within[-1])
    y_radius, x_radius = np.maximum(radius, np.ceil(least_radii))
    return psf[:, y <= y_radius][:, :, x <= x_radius]


def _half_depth(microscope: Microscope, axial_fwhm: float, stack_shape: dict[str, int]) -> int:
    """Count the slices to each side of the focus. `axial_fwhm` is in slices."""
    half_depth = int(np.ceil(_AXIAL_WIDTHS * axial_fwhm))
    if microscope.excitation is not None:
        half_depth *= 2  # The light that passes a pinhole falls only with the square of the defocus.
    if stack_shape:
        # Every slice of a widefield PSF has the same light, so a point in the first slice still shows in the last.
        last_slice = stack_shape["Z"] - 1
        half_depth = last_slice if microscope.excitation is None else min(half_depth, last_slice)
    return min(half_depth, _MAX_HALF_DEPTH)


def _squared_integral(waves: Array, bessel: Array) -> Array:
    """Return ``|waves @ bessel|²``. Two real products in single precision are four times as quick as a complex one."""
    bessel = bessel.astype(np.float32)
    real = waves.real.astype(np.float32) @ bessel
    imaginary = waves.imag.astype(np.float32) @ bessel
    squared: Array = np.square(real, dtype=float) + np.square(imaginary, dtype=float)
    return squared


def _overlap_of_discs(a: Array, b: float, distance: Array) -> Array:
    """Return the area that two discs of the radii `a` and `b` share, when their centres are `distance` apart."""
    a = np.maximum(a, 1e-9)
    d = np.maximum(distance, 1e-9)
    alpha = np.arccos(np.clip((d**2 + a**2 - b**2) / (2 * d * a), -1, 1))
    beta = np.arccos(np.clip((d**2 + b**2 - a**2) / (2 * d * b), -1, 1))
    segments: Array = a**2 * (alpha - np.sin(2 * alpha) / 2) + b**2 * (beta - np.sin(2 * beta) / 2)
    return segments
