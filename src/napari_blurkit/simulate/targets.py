"""Test objects for measuring a PSF: a chart of slanted edges, and beads. Both have an exact Gaussian blur."""

from typing import Annotated

import numpy as np
import xarray as xr
from scipy.special import ndtr

from napari_blurkit._arrays.units import MICRON
from napari_blurkit._core.options import Range, check_options
from napari_blurkit._core.typing import Array
from napari_blurkit.simulate.recording import calibrate, record_uint8

_CHART_SIDE = 512
_SQUARE_PITCH = 170
_SQUARE_SIDE = 96
"""All in pixels."""
_SLANT = np.radians(5)
_PAPER_LEVEL = 200
_CONTRAST = 150
"""Both in grey levels."""

_VOLUME_SHAPE = (33, 256, 256)
_VOXEL_SIZE = (0.15, 0.05, 0.05)
"""In µm."""
_BEAD_SIGMAS = (2.0, 2.2, 2.2)
"""In voxels."""
_BEAD_GRID = (4, 4)
_BEAD_PITCH = 64
"""There is one bead near the middle of each cell of a grid, so none overlap. A cell is this many pixels wide."""
_BACKGROUND = 10.0
_OFFSET = 100
"""Both in counts. There is one count per photon."""


def chart(*, sigma: Annotated[float, Range(0.3, 12)] = 2.0, seed: int = 0) -> xr.DataArray:
    """Simulate an 8-bit picture of nine dark squares, each turned by 5°, calibrated in µm.

    Parameters
    ----------
    sigma
        The standard deviation of the Gaussian blur, in pixels.
    seed
        Chooses the noise.

    Returns
    -------
    chart : (512, 512) uint8 DataArray
        In grey levels, with pixels of 0.5 µm.

    See Also
    --------
    beads : A target for a 3-D PSF.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> chart = bk.simulate.chart(sigma=1.5)
    >>> paper, square = chart[:20, :20], chart[75:95, 75:95]
    >>> round(float(paper.mean())), round(float(square.mean()))
    (200, 50)
    """
    check_options(chart, {"sigma": sigma})
    # Each pixel's position from the centre of its square, as x + iy, and then along that square's sides.
    offsets = np.arange(_CHART_SIDE) % _SQUARE_PITCH - _SQUARE_PITCH / 2
    positions = offsets + 1j * offsets[:, np.newaxis]
    rotated = positions * np.exp(1j * _SLANT)
    # A Gaussian blurs each of a square's two directions on its own.
    ink = _blurred_bar(rotated.real, sigma) * _blurred_bar(rotated.imag, sigma)
    pixels = record_uint8(np.random.default_rng(seed), _PAPER_LEVEL - _CONTRAST * ink)
    return calibrate(pixels, name="chart")


def beads(*, seed: int = 0) -> xr.DataArray:
    """Simulate a 16-bit z-stack of fluorescent beads. Each is a Gaussian whose FWHM is 0.26 µm, and 0.71 µm in Z.

    Parameters
    ----------
    seed
        Chooses their places and the noise.

    Returns
    -------
    stack : (33, 256, 256) uint16 DataArray
        Sixteen beads, in photons above an offset of 100. The voxels are 0.15 µm deep and 0.05 µm wide.

    See Also
    --------
    napari_blurkit.psf.from_points : Measure the PSF from them.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> from scipy import ndimage
    >>> projection = bk.simulate.beads().max("Z")
    >>> _, count = ndimage.label(ndimage.gaussian_filter(projection, 1) > 300)
    >>> count
    16
    """
    rng = np.random.default_rng(seed)
    photons = np.full(_VOLUME_SHAPE, _BACKGROUND)
    for cell in np.ndindex(_BEAD_GRID):
        z = _VOLUME_SHAPE[0] / 2 + rng.uniform(-3, 3)
        jitter = rng.uniform(-0.25, 0.25, 2)
        y, x = _BEAD_PITCH * (np.add(cell, 0.5) + jitter)
        peak = rng.uniform(600, 1200)
        photons += peak * _gaussian_bead((z, y, x))
    counts = (_OFFSET + rng.poisson(photons)).astype(np.uint16)

    coords = {}
    for axis, step, size in zip("ZYX", _VOXEL_SIZE, _VOLUME_SHAPE, strict=True):
        coords[axis] = (axis, step * np.arange(size), {"units": MICRON})
    return xr.DataArray(counts, dims=("Z", "Y", "X"), coords=coords, name="beads")


def _blurred_bar(x: Array, sigma: float) -> Array:
    """Return the profile across a square, at distances `x` from its middle: a box convolved with a Gaussian."""
    half_side = _SQUARE_SIDE / 2
    profile: Array = ndtr((half_side - x) / sigma) - ndtr((-half_side - x) / sigma)
    return profile


def _gaussian_bead(centre: tuple[float, float, float]) -> Array:
    """Return a volume that holds one bead, with a peak of 1."""
    profiles = []
    for size, middle, sigma in zip(_VOLUME_SHAPE, centre, _BEAD_SIGMAS, strict=True):
        distances = (np.arange(size) - middle) / sigma
        profiles.append(np.exp(-0.5 * distances**2))
    volume: Array = np.einsum("i,j,k->ijk", *profiles)
    return volume
