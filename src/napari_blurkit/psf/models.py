"""PSFs from formulas: a Gaussian, a disc, a streak, the Airy pattern, and a widefield or confocal microscope's."""

from typing import Annotated

from numpy.typing import ArrayLike

from napari_blurkit._arrays.inputs import InputArray, as_input
from napari_blurkit._arrays.optics import (
    APERTURE,
    CONFOCAL,
    EXCITATION,
    INDEX,
    LIMITS,
    PINHOLE,
    SPECIMEN_INDEX,
    WAVELENGTH,
    WIDEFIELD,
)
from napari_blurkit._core.options import Advanced, Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Kernel
from napari_blurkit._image import kernels
from napari_blurkit.psf.diffraction import airy_pattern
from napari_blurkit.psf.microscope import named_model_psf
from napari_blurkit.psf.results import label_kernel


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
    specimen_index: Annotated[float | None, Range(*LIMITS[SPECIMEN_INDEX]), Advanced] = None,
    focus_depth: Annotated[float | None, Range(0, 1000), Advanced] = None,
    depth: Annotated[int | None, Range(1, 1001), Advanced] = None,
    like: ArrayLike | None = None,
) -> Kernel:
    """Make the 3-D PSF of a widefield fluorescence microscope, by vectorial diffraction.

    Parameters
    ----------
    numerical_aperture : float, optional
        The objective's numerical aperture.
    wavelength : float, optional
        The wavelength of the emission, in nm.
    refractive_index : float, optional
        The refractive index of the immersion: 1 for air, 1.33 for water, 1.518 for oil.
    pixel_size : float, optional
        The side of a pixel in the specimen, in µm.
    z_step : float, optional
        How far the stage moves between slices, in µm. With none, here or in the image, the kernel is the plane in
        focus.
    specimen_index : float, optional
        The refractive index of the specimen or its mounting medium. By default it is the immersion's, and there is no
        aberration.
    focus_depth : float, optional
        How far beyond the coverslip the objects lie, in µm. It matters only if the two indices differ. By default, the
        middle of a stack that starts at the coverslip, or 0 without a stack.
    depth : int, optional
        How many slices the kernel has, rounded up to an odd number. By default it is twice as deep as the image's
        stack, up to 201 slices, or about seven axial widths without a stack.
    like : (..., Y, X) DataArray, optional
        An image from `io.imread`, which supplies whatever it knows of the values that are not given.

    Returns
    -------
    psf : (Z, Y, X) or (Y, X) float32 array
        Centred on its peak, with a sum of 1. Later slices are focused further from the coverslip. An axis C comes first
        if the image's channels differ in their optics, and each then has that sum. It is a DataArray if `like` is.

    See Also
    --------
    confocal : The same, with a scanned laser and a pinhole.
    from_points : The PSF of a real microscope, measured on beads.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> optics = dict(numerical_aperture=1.4, wavelength=520, refractive_index=1.518)
    >>> psf = bk.psf.widefield(**optics, pixel_size=0.1, z_step=0.2, depth=9)
    >>> len(psf), int(psf.max(axis=(1, 2)).argmax())  # The middle slice is in focus.
    (9, 4)
    """
    return named_model_psf(
        WIDEFIELD,
        _labelled_source(like),
        numerical_aperture=numerical_aperture,
        wavelength=wavelength,
        refractive_index=refractive_index,
        pixel_size=pixel_size,
        z_step=z_step,
        specimen_index=specimen_index,
        focus_depth=focus_depth,
        depth=depth,
    )


@capability
def confocal(
    *,
    numerical_aperture: Annotated[float | None, Range(*LIMITS[APERTURE])] = None,
    wavelength: Annotated[float | None, Range(*LIMITS[WAVELENGTH])] = None,
    excitation: Annotated[float | None, Range(*LIMITS[EXCITATION])] = None,
    pinhole: Annotated[float | None, Range(*LIMITS[PINHOLE])] = None,
    refractive_index: Annotated[float | None, Range(*LIMITS[INDEX])] = None,
    pixel_size: Annotated[float | None, Range(0.001, 100)] = None,
    z_step: Annotated[float | None, Range(0.001, 1000)] = None,
    specimen_index: Annotated[float | None, Range(*LIMITS[SPECIMEN_INDEX]), Advanced] = None,
    focus_depth: Annotated[float | None, Range(0, 1000), Advanced] = None,
    depth: Annotated[int | None, Range(1, 1001), Advanced] = None,
    like: ArrayLike | None = None,
) -> Kernel:
    """Make the 3-D PSF of a point-scanning or spinning-disc confocal microscope, by vectorial diffraction.

    Parameters
    ----------
    numerical_aperture : float, optional
        The objective's numerical aperture.
    wavelength : float, optional
        The wavelength of the emission, in nm.
    excitation : float, optional
        The wavelength of the laser, in nm.
    pinhole : float, optional
        The pinhole's diameter, in Airy units of the emission. Most images are taken at 1.
    refractive_index : float, optional
        The refractive index of the immersion: 1 for air, 1.33 for water, 1.518 for oil.
    pixel_size : float, optional
        The side of a pixel in the specimen, in µm.
    z_step : float, optional
        How far the stage moves between slices, in µm. With none, here or in the image, the kernel is the plane in
        focus.
    specimen_index : float, optional
        The refractive index of the specimen or its mounting medium. By default it is the immersion's, and there is no
        aberration.
    focus_depth : float, optional
        How far beyond the coverslip the objects lie, in µm. It matters only if the two indices differ. By default, the
        middle of a stack that starts at the coverslip, or 0 without a stack.
    depth : int, optional
        How many slices the kernel has, rounded up to an odd number. By default, about fourteen axial widths, and
        at most twice the image's stack.
    like : (..., Y, X) DataArray, optional
        An image from `io.imread`, which supplies whatever it knows of the values that are not given.

    Returns
    -------
    psf : (Z, Y, X) or (Y, X) float32 array
        Centred on its peak, with a sum of 1. Later slices are focused further from the coverslip. An axis C comes first
        if the image's channels differ in their optics, and each then has that sum. It is a DataArray if `like` is.

    See Also
    --------
    widefield : The same, without a pinhole.
    from_points : The PSF of a real microscope, measured on beads.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> optics = dict(numerical_aperture=1.4, wavelength=520, refractive_index=1.518, pixel_size=0.05, z_step=0.15)
    >>> psf = bk.psf.confocal(**optics, excitation=488, pinhole=1, depth=21)
    >>> light = psf.sum(axis=(1, 2))
    >>> bool(light[0] < light[10] / 20)  # The pinhole stops the light from out of focus.
    True
    """
    return named_model_psf(
        CONFOCAL,
        _labelled_source(like),
        numerical_aperture=numerical_aperture,
        wavelength=wavelength,
        excitation=excitation,
        pinhole=pinhole,
        refractive_index=refractive_index,
        pixel_size=pixel_size,
        z_step=z_step,
        specimen_index=specimen_index,
        focus_depth=focus_depth,
        depth=depth,
    )


def _labelled_source(like: ArrayLike | None) -> InputArray | None:
    """Read `like` if it is a DataArray. No other array has a calibration to pass on."""
    return as_input(like, None, "Z") if hasattr(like, "dims") else None
