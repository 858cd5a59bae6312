"""PSFs from formulas: a Gaussian, a disc, a streak, the Airy pattern, and a widefield microscope's."""

from typing import Annotated

from numpy.typing import ArrayLike

from napari_blurkit._arrays.inputs import InputArray, as_input
from napari_blurkit._arrays.optics import APERTURE, INDEX, LIMITS, WAVELENGTH, optics_of
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Kernel
from napari_blurkit._image import kernels
from napari_blurkit.psf.diffraction import airy_pattern, debye_psf
from napari_blurkit.psf.results import label_kernel, stack_kernels, voxel_size_of

_NM_PER_MICRON = 1000


@capability
def gaussian(sigma: Annotated[float, Range(0.1, 100)] = 2.0, *, like: ArrayLike | None = None) -> Kernel:
    """Make a Gaussian kernel.

    Parameters
    ----------
    sigma : float
        Its standard deviation, in pixels.
    like : (..., Y, X) DataArray, optional
        An image whose pixel size the kernel should have. Without it, the kernel is a NumPy array.

    Returns
    -------
    psf : (N, N) float32 array
        Centred, with a sum of 1. It extends to four sigmas.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> bk.psf.gaussian(1.5).shape
    (13, 13)
    """
    return label_kernel(kernels.gaussian(sigma), "YX", _labelled_source(like))


@capability
def disc(radius: Annotated[float, Range(0.1, 200)] = 3.0, *, like: ArrayLike | None = None) -> Kernel:
    """Make the disc of a lens that is out of focus.

    Parameters
    ----------
    radius : float
        The disc's radius, in pixels.
    like : (..., Y, X) DataArray, optional
        An image whose pixel size the kernel should have. Without it, the kernel is a NumPy array.

    Returns
    -------
    psf : (N, N) float32 array
        Centred, with a sum of 1. Pixels on the rim count by how much of them is inside.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> psf = bk.psf.disc(3)
    >>> psf.shape, round(1 / float(psf.max()))  # A point is spread over π r² pixels.
    ((7, 7), 28)
    """
    return label_kernel(kernels.disc(radius), "YX", _labelled_source(like))


@capability
def line(
    length: Annotated[float, Range(0.1, 1000)] = 9.0,
    angle: Annotated[float, Range(-360, 360)] = 0.0,
    *,
    like: ArrayLike | None = None,
) -> Kernel:
    """Make the streak of a straight, steady motion.

    Parameters
    ----------
    length : float
        How far the image moves, in pixels.
    angle : float
        Its direction in degrees, counter-clockwise from +X.
    like : (..., Y, X) DataArray, optional
        An image whose pixel size the kernel should have. Without it, the kernel is a NumPy array.

    Returns
    -------
    psf : (M, N) float32 array
        Centred, with a sum of 1, and just large enough to hold the streak.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> bk.psf.line(8).shape, bk.psf.line(8, angle=90).shape
    ((1, 9), (9, 1))
    """
    return label_kernel(kernels.line(length, angle), "YX", _labelled_source(like))


@capability
def airy(radius: Annotated[float, Range(0.5, 50)] = 3.0, *, like: ArrayLike | None = None) -> Kernel:
    """Make the diffraction pattern of a round aperture.

    Parameters
    ----------
    radius : float
        The radius of the first dark ring, in pixels. It is 0.61 wavelengths over the numerical aperture.
    like : (..., Y, X) DataArray, optional
        An image whose pixel size the kernel should have. Without it, the kernel is a NumPy array.

    Returns
    -------
    psf : (N, N) float32 array
        Centred, with a sum of 1. It extends to four times `radius`.

    See Also
    --------
    widefield : The 3-D PSF, from the objective's specifications.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> bk.psf.airy(0.61 * 0.52 / (1.4 * 0.065)).shape  # 520 nm, NA 1.4, 65 nm pixels
    (29, 29)
    """
    return label_kernel(airy_pattern(radius), "YX", _labelled_source(like))


@capability
def widefield(
    *,
    numerical_aperture: Annotated[float | None, Range(*LIMITS[APERTURE])] = None,
    wavelength: Annotated[float | None, Range(*LIMITS[WAVELENGTH])] = None,
    refractive_index: Annotated[float | None, Range(*LIMITS[INDEX])] = None,
    pixel_size: Annotated[float | None, Range(0.001, 100)] = None,
    z_step: Annotated[float | None, Range(0.001, 1000)] = None,
    depth: Annotated[int | None, Range(1, 1001), Advanced] = None,
    like: ArrayLike | None = None,
) -> Kernel:
    """Make the 3-D PSF of a widefield microscope that has no aberrations.

    Parameters
    ----------
    numerical_aperture : float, optional
        The objective's numerical aperture.
    wavelength : float, optional
        The wavelength of the emission, in nm.
    refractive_index : float, optional
        The refractive index of the immersion, and of the specimen: 1 for air, 1.33 for water, 1.518 for oil.
    pixel_size : float, optional
        The side of a pixel in the specimen, in µm.
    z_step : float, optional
        The distance between slices, in µm. With none, here or in the image, the kernel is the plane in focus.
    depth : int, optional
        How many slices the kernel has, rounded up to an odd number. By default, three depths of field to each side.
    like : (..., Y, X) DataArray, optional
        An image from `io.imread`, which supplies whatever it knows of the values that are not given.

    Returns
    -------
    psf : (Z, Y, X) or (Y, X) float32 array
        Centred, with a sum of 1. An axis C comes first if the wavelengths come from several channels, and each
        then has that sum. It is a DataArray if `like` is.

    See Also
    --------
    from_points : The PSF of a real microscope, measured on beads.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> optics = dict(numerical_aperture=1.4, wavelength=520, refractive_index=1.518)
    >>> psf = bk.psf.widefield(**optics, pixel_size=0.1, z_step=0.2, depth=9)
    >>> len(psf), int(psf.max(axis=(1, 2)).argmax())  # The middle slice is in focus.
    (9, 4)
    """
    source = _labelled_source(like)
    known = optics_of(source.array) if source else {}
    aperture = numerical_aperture or known.get(APERTURE, 0)
    index = refractive_index or known.get(INDEX, 0)
    wavelengths = [wavelength] if wavelength else known.get(WAVELENGTH, [None])
    voxel_size = voxel_size_of(source)
    if z_step:
        voxel_size["Z"] = z_step
    if pixel_size:
        voxel_size["Y"] = voxel_size["X"] = pixel_size
    _check_optics(aperture, index, all(wavelengths), voxel_size, depth)

    channels = [debye_psf(aperture, index, emission / _NM_PER_MICRON, voxel_size, depth) for emission in wavelengths]
    psf = stack_kernels(channels)
    axes = "CZYX"
    if "Z" not in voxel_size:
        psf = psf[:, 0]
        axes = "CYX"
    if len(channels) == 1:
        psf = psf[0]
        axes = axes.removeprefix("C")
    return label_kernel(psf, axes, source, voxel_size)


def _check_optics(
    aperture: float, index: float, has_wavelengths: bool, voxel_size: dict[str, float], depth: int | None
) -> None:
    """Refuse optics that are incomplete or impossible. An aperture or an index of 0 is unknown."""
    is_known = {
        "numerical_aperture": bool(aperture),
        "wavelength": has_wavelengths,
        "refractive_index": bool(index),
        "pixel_size": "Y" in voxel_size and "X" in voxel_size,
    }
    missing = [f"{name}=" for name in is_known if not is_known[name]]
    if missing:
        raise InputError(f"Give {' and '.join(missing)}, which the image does not say.")
    if aperture >= index:
        raise InputError(
            f"numerical_aperture={aperture:g} needs a refractive index above that, not refractive_index={index:g}."
        )
    if depth is not None and depth > 1 and "Z" not in voxel_size:
        raise InputError(f"Give z_step=, which a kernel of depth={depth} slices needs.")


def _labelled_source(like: ArrayLike | None) -> InputArray | None:
    """Read `like` if it is a DataArray. No other array has a calibration to pass on."""
    return as_input(like, None, "Z") if hasattr(like, "dims") else None
