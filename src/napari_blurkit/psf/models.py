"""Kernels from formulas."""

from typing import Annotated, Any

import numpy as np
from scipy import special

from napari_blurkit._arrays.inputs import InputArray, as_input
from napari_blurkit._arrays.optics import APERTURE, INDEX, LIMITS, WAVELENGTH, optics_of
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array
from napari_blurkit._image import kernels
from napari_blurkit.psf.results import as_kernel, stack_kernels, voxel_size_of

_FIRST_ZERO, _RINGS = 3.8317, 4
_OVERSAMPLING = 3
_DEPTHS_OF_FIELD = 3
_LARGEST_HALF = 100


@capability
def gaussian(sigma: Annotated[float, Range(0.1, 100)] = 2.0, *, like: Any = None) -> Any:
    """Make a Gaussian kernel.

    Parameters
    ----------
    sigma
        Its standard deviation, in pixels.
    like
        A DataArray whose pixel size the kernel should have. Without it, the kernel is a NumPy array.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> bk.psf.gaussian(1.5).shape
    (13, 13)
    """
    return as_kernel(kernels.gaussian(sigma), "YX", _source(like))


@capability
def disc(radius: Annotated[float, Range(0.1, 200)] = 3.0, *, like: Any = None) -> Any:
    """Make the disc of a lens that is out of focus.

    Parameters
    ----------
    radius
        In pixels.
    like
        A DataArray whose pixel size the kernel should have. Without it, the kernel is a NumPy array.
    """
    return as_kernel(kernels.disc(radius), "YX", _source(like))


@capability
def line(
    length: Annotated[float, Range(0.1, 1000)] = 9.0,
    angle: Annotated[float, Range(-360, 360)] = 0.0,
    *,
    like: Any = None,
) -> Any:
    """Make the streak of a straight, steady motion.

    Parameters
    ----------
    length
        How far the image moves, in pixels.
    angle
        Its direction in degrees, counter-clockwise from +X.
    like
        A DataArray whose pixel size the kernel should have. Without it, the kernel is a NumPy array.
    """
    return as_kernel(kernels.line(length, angle), "YX", _source(like))


@capability
def airy(radius: Annotated[float, Range(0.5, 50)] = 3.0, *, like: Any = None) -> Any:
    """Make the diffraction pattern of a round aperture.

    Parameters
    ----------
    radius
        Of the first dark ring, in pixels. It is 0.61 wavelengths over the numerical aperture.
    like
        A DataArray whose pixel size the kernel should have. Without it, the kernel is a NumPy array.
    """
    half = int(np.ceil(_RINGS * radius))
    x = np.maximum(_radii((half, half), (1, 1)) * _FIRST_ZERO / radius, 1e-9)
    return as_kernel(kernels.unit_sum(_in_pixels(np.square(special.j1(x) / x))), "YX", _source(like))


@capability
def widefield(
    *,
    numerical_aperture: Annotated[float | None, Range(*LIMITS[APERTURE])] = None,
    wavelength: Annotated[float | None, Range(*LIMITS[WAVELENGTH])] = None,
    refractive_index: Annotated[float | None, Range(*LIMITS[INDEX])] = None,
    pixel_size: Annotated[float | None, Range(0.001, 100)] = None,
    z_step: Annotated[float | None, Range(0.001, 1000)] = None,
    depth: Annotated[int | None, Range(1, 1001), Advanced] = None,
    like: Any = None,
) -> Any:
    """Make the 3-D PSF of a widefield microscope that has no aberrations.

    Parameters
    ----------
    numerical_aperture
        The objective's.
    wavelength
        Of the emission, in nm.
    refractive_index
        Of the immersion, and of the specimen: 1 for air, 1.33 for water, 1.518 for oil.
    pixel_size
        In the specimen, in µm.
    z_step
        Between slices, in µm. With none, here or in the image, the kernel is the plane in focus.
    depth
        How many slices the kernel has. By default, three depths of field to each side.
    like
        An image from `io.imread`, which supplies whatever it knows of the values that are not given.

    Returns
    -------
    array
        (Z, Y, X), after an axis C if the wavelengths come from several channels. It is a DataArray if `like` is.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> optics = dict(numerical_aperture=1.4, wavelength=520, refractive_index=1.518)
    >>> bk.psf.widefield(**optics, pixel_size=0.1, z_step=0.2).ndim
    3
    """
    source = _source(like)
    known, steps = optics_of(source.array) if source else {}, voxel_size_of(source)
    steps |= {axis: step for axis, step in zip("ZYX", (z_step, pixel_size, pixel_size), strict=True) if step}
    aperture, index = numerical_aperture or known.get(APERTURE, 0), refractive_index or known.get(INDEX, 0)
    colours = [wavelength] if wavelength else known.get(WAVELENGTH, [None])
    needed = {APERTURE: aperture, WAVELENGTH: all(colours), INDEX: index, "pixel_size": {"Y", "X"} <= set(steps)}
    if missing := [name for name, value in needed.items() if not value]:
        raise InputError(f"Give {' and '.join(missing)}, which the image does not say.")
    if aperture >= index:
        raise InputError(f"A numerical aperture of {aperture:g} needs a refractive index above that, not {index:g}.")
    if (depth or 1) > 1 and "Z" not in steps:
        raise InputError(f"Give z_step, which a depth of {depth} slices needs.")
    found = stack_kernels([_debye(aperture, index, colour / 1000, steps, depth) for colour in colours])
    axes = "C" * (len(colours) > 1) + "Z" * ("Z" in steps) + "YX"
    return as_kernel(
        found[0 if "C" not in axes else slice(None), 0 if "Z" not in axes else slice(None)], axes, source, steps
    )


def _debye(aperture: float, index: float, wavelength: float, steps: dict[str, float], depth: int | None) -> Array:
    """Add up the plane waves of the objective's cone, by the scalar Debye integral."""
    widest, number = np.arcsin(aperture / index), 2 * np.pi * index / wavelength
    field_depth = wavelength / index / (1 - np.cos(widest))
    half = 0 if "Z" not in steps else depth // 2 if depth else int(np.ceil(_DEPTHS_OF_FIELD * field_depth / steps["Z"]))
    z = steps.get("Z", 0) * np.arange(-half, half + 1)
    reach = z[-1] * np.tan(widest) + _RINGS * 0.61 * wavelength / aperture
    halves = [min(int(np.ceil(reach / steps[axis])), _LARGEST_HALF) for axis in "YX"]
    radii = _radii(halves, (steps["Y"], steps["X"]))
    table = np.linspace(0, radii.max(), int(np.clip(20 * radii.max() * aperture / wavelength, 50, 5000)))
    count = int(np.clip(3 * number * (table[-1] * np.sin(widest) + z[-1] * (1 - np.cos(widest))), 100, 3000))
    angle = (np.arange(count) + 0.5) * widest / count
    waves = np.sqrt(np.cos(angle)) * np.sin(angle) * np.exp(1j * number * np.outer(z, np.cos(angle)))
    light = np.abs(waves @ special.j0(number * np.outer(np.sin(angle), table))) ** 2
    return kernels.unit_sum(np.stack([_in_pixels(np.interp(radii, table, plane)) for plane in light]))


def _radii(halves: Any, steps: tuple[float, float]) -> Array:
    """Return the distance from the centre of several points in each pixel."""
    rows, cols = (
        step * ((np.arange((2 * half + 1) * _OVERSAMPLING) + 0.5) / _OVERSAMPLING - half - 0.5)
        for half, step in zip(halves, steps, strict=True)
    )
    return np.hypot(rows[:, np.newaxis], cols)  # type: ignore[no-any-return]


def _in_pixels(fine: Array) -> Array:
    return fine.reshape(len(fine) // _OVERSAMPLING, _OVERSAMPLING, -1, _OVERSAMPLING).sum((1, 3))  # type: ignore[no-any-return]


def _source(like: Any) -> InputArray | None:
    return as_input(like, None, "Z") if hasattr(like, "dims") else None
