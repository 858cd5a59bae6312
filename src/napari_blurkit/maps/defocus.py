"""`defocus_radius`: a map of defocus from a single image, by maximum likelihood (X. Zhu, 2013, chapter 4).

This module prepares the family of candidate blurs. `local_spectrum` scores each of them in each window, and
`cost_volume` turns the scores into a map. `lower_bound` keeps a very wide blur from reading as a small one.
"""

from functools import lru_cache, partial
from typing import Annotated, Any, Literal, cast

import numpy as np
from scipy import fft
from scipy.interpolate import make_interp_spline

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._chunked.planes import as_planes, map_planes
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Given, Range
from napari_blurkit._core.progress import warn
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit._image import kernels
from napari_blurkit._image.compression import Compression
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.maps.cost_volume import estimate_radius
from napari_blurkit.maps.local_spectrum import CELLS_PER_WINDOW, BlurLikelihood
from napari_blurkit.maps.local_width import sharpest_width
from napari_blurkit.maps.lower_bound import least_radius

_CANDIDATE_COUNT = 33
"""The radii that are tried. More are closer together, and take longer."""
_MAX_RADIUS = 32
_MIN_CELL_SIDE = 8
"""In pixels, for radii up to as many. Larger radii take a multiple of it."""
_HALO_CELLS = 16
"""More leaves less of a seam between tiles, and repeats more work."""
_RESTORABLE = 1.3
"""Blur up to this many times the largest radius gains from being undone as that. Wider blur would ring."""
_NOTABLE_SHARE = 0.1
"""The share of a tile that must be beyond the range for the user to be told."""


@capability
def defocus_radius(
    image: A,
    *,
    model: Literal["disc", "gaussian"] = "disc",
    largest: Annotated[float, Range(1, _MAX_RADIUS)] = 8,
    psfs: Annotated[Any, Given.IMAGE, Advanced] = None,
    axes: str | None = None,
) -> A:
    """Map the radius of the defocus, in pixels.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. Each plane is mapped on its own.
    model
        The blur's shape. A Gaussian's radius is that of the disc that is as wide: twice its sigma.
    largest
        The largest radius to consider, in pixels. Wider blur is given as this, with a warning. The window is four
        times as wide, so keep it small.
    psfs : (N, Y, X) array, optional
        Measured kernels to use instead of a model, as a stack from sharp to blurred. Each counts as the radius
        of the disc that is as wide, and they replace ``largest``.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    radius : (..., Y, X) float32 array
        In pixels. A flat area follows its surroundings. Far from any detail it fades to 0, unless the whole plane is
        blurred. `blur_labels` says where that is.

    See Also
    --------
    blur_probability : Whether each place looks blurred, whatever the kind of blur.

    References
    ----------
    X. Zhu, "Measuring Spatially Varying Blur and its Application in Digital Image Restoration", 2013, chapter 4.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> import numpy as np, scipy.ndimage, skimage.data
    >>> grass = skimage.data.grass()[:128, :128].astype(float)
    >>> blurred = scipy.ndimage.convolve(grass, bk.psf.disc(4))
    >>> round(np.median(bk.maps.defocus_radius(blurred)))
    4
    """
    if psfs is None:
        radii, likelihood = _model_family(model, float(largest))
    else:
        radii, likelihood = _measured_family(psfs)
    return _map_radius(image, axes, radii, likelihood, model, reach=np.inf)


def restorable_radius(image: A, model: str, largest: float) -> A:
    """Return `defocus_radius`, but do not raise it to `largest` where the blur is far too wide for that to undo."""
    radii, likelihood = _model_family(model, float(largest))
    return _map_radius(image, None, radii, likelihood, model, reach=_RESTORABLE * largest)


def tile_defocus_radius(tile: NormalizedTile, model: str) -> Floats:
    """Return one tile's radius by its spectrum alone, with the smallest window."""
    radii, likelihood = _model_family(model, float(_MIN_CELL_SIDE))
    return estimate_radius(radii, likelihood, tile)


def _map_radius(image: A, axes: str | None, radii: Array, likelihood: BlurLikelihood, model: str, reach: float) -> A:
    planes = as_planes(image, axes, min_side=likelihood.window_side)
    on_tile = partial(_map_tile, radii, likelihood, model, reach)
    depth = _HALO_CELLS * likelihood.cell_side
    compression = Compression.of(planes.source.array)  # Or the detail that it removed would pass for more blur.
    radius = map_planes(on_tile, planes, depth=depth, statistic=sharpest_width, units="px", compression=compression)
    return cast("A", radius)


def _map_tile(
    radii: Array, likelihood: BlurLikelihood, model: str, reach: float, tile: NormalizedTile, sharpest: float
) -> Floats:
    """Map the radius by the spectrum, up to the largest of `radii`. Its lower bound holds where that is in `reach`."""
    largest = float(radii[-1])
    bound = least_radius(tile, sharpest, model, largest, partial(tile_defocus_radius, model=model))
    if np.mean(bound > largest) > _NOTABLE_SHARE:
        remedy = "Raise largest=." if largest < _MAX_RADIUS else "Bin the image first."
        warn(f"Some of the blur is beyond the largest radius, {largest:.3g} px, where the map stops. {remedy}")
    radius: Floats = np.maximum(estimate_radius(radii, likelihood, tile), bound * (bound < reach))
    return radius.clip(max=largest)


@lru_cache(8)
def _model_family(model: str, largest: float) -> tuple[Array, BlurLikelihood]:
    """Return the candidate radii, and the likelihood of discs or Gaussians of those sizes."""
    radii = np.linspace(0, largest, _CANDIDATE_COUNT)
    psfs = [kernels.defocus(model, radius) for radius in radii]
    return radii, BlurLikelihood.of(_power_spectra(psfs, largest))


def _measured_family(psfs: object) -> tuple[Array, BlurLikelihood]:
    """Return the candidate radii, and the likelihood of blurs that are interpolated between measured PSFs."""
    cleaned = [kernels.unit_sum(kernels.without_background(psf)) for psf in _check_psfs(psfs)]
    measured_radii = np.array([_equivalent_radius(psf) for psf in cleaned])
    largest = measured_radii[-1]
    if (np.diff(measured_radii) <= 0).any() or largest > _MAX_RADIUS:
        listed = ", ".join(f"{radius:.1f}" for radius in measured_radii)
        raise InputError(
            f"psfs= must grow from sharp to blurred, up to a radius of {_MAX_RADIUS} px, but the radii are {listed}."
        )
    radii = np.linspace(measured_radii[0], largest, _CANDIDATE_COUNT)
    spectrum_at = make_interp_spline(measured_radii, _power_spectra(cleaned, largest), k=1)
    return radii, BlurLikelihood.of(spectrum_at(radii))


def _check_psfs(psfs: object) -> list[Array]:
    """Return a caller's PSFs as a list of float arrays."""
    stack = [np.asarray(psf, float) for psf in psfs] if np.iterable(psfs) else []
    all_usable = all(psf.ndim == 2 and np.isfinite(psf).all() and psf.max() > 0 for psf in stack)
    if len(stack) < 2 or not all_usable:
        raise InputError("psfs= must be a stack of at least two 2-D kernels, none of them empty or with NaN.")
    return stack


def _equivalent_radius(psf: Array) -> float:
    """Return the radius of the disc that has the same second moment."""
    _, covariance = kernels.moments(psf)
    # A pixel's own width is in a kernel's spread, but not in a disc's radius.
    squared_radius = 2 * np.trace(covariance) - 1 / 3
    return float(np.sqrt(max(squared_radius, 0)))


def _power_spectra(psfs: list[Array], largest: float) -> Array:
    """Return (blur, Y, X) power spectra, on a grid twice as fine as that of the window for the radius `largest`."""
    cell_side = _MIN_CELL_SIDE * int(np.ceil(largest / _MIN_CELL_SIDE))
    grid_side = 2 * CELLS_PER_WINDOW * cell_side
    # A kernel in a frame that is larger than the grid is transformed on a finer one, which is then thinned.
    longest_side = max(max(psf.shape) for psf in psfs)
    oversampling = ceil_div(longest_side, grid_side)
    fft_shape = (oversampling * grid_side, oversampling * grid_side)
    spectra = []
    for psf in psfs:
        otf = fft.fft2(psf, fft_shape)[::oversampling, ::oversampling]
        spectra.append(np.abs(otf) ** 2)
    return np.stack(spectra)
