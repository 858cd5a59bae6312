"""Widefield z-stacks of a cell and of beads, hazy with the light of everything that is out of focus."""

import numpy as np
import scipy
import xarray as xr

from napari_blurkit._arrays.optics import APERTURE, INDEX, MODALITY, WAVELENGTH, WIDEFIELD
from napari_blurkit._arrays.units import MICRON
from napari_blurkit._core.typing import Array

_SHAPE = (32, 192, 192)
_VOXEL_SIZE = (0.25, 0.09, 0.09)
_OPTICS = {APERTURE: 1.4, INDEX: 1.518, WAVELENGTH: 520.0, MODALITY: WIDEFIELD}
_NUCLEUS_RADII = (1.8, 3.2, 4.2)
"""In µm, along Z, Y and X."""
_FILAMENTS = 14
_PUNCTA = 60
_PEAK_PHOTONS = 1500
_BEADS_SHAPE = (49, 256, 256)
_BEADS_IN_A_ROW = 3
_BEAD_PHOTONS = 20_000
_READ_NOISE = 2
_OFFSET = 100


def widefield_stack(*, seed: int = 0) -> xr.DataArray:
    """Simulate a 16-bit widefield z-stack of a cell. It carries its optics, as a microscope's file does.

    Parameters
    ----------
    seed
        Chooses the filaments, the puncta and the noise.

    Returns
    -------
    stack : (32, 192, 192) uint16 DataArray
        A nuclear envelope among filaments and puncta, in photons above an offset of 100. The objective has an NA of
        1.4, and the voxels are 0.25 µm deep and 0.09 µm wide.

    See Also
    --------
    napari_blurkit.deblur.deconvolve : Take the haze off it.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> bk.simulate.widefield_stack().attrs["numerical_aperture"]
    1.4
    """
    rng = np.random.default_rng(seed)
    density = _envelope() + _filaments_and_puncta(rng)
    return _record(rng, density, _PEAK_PHOTONS, "widefield")


def widefield_beads(*, seed: int = 0) -> xr.DataArray:
    """Simulate a z-stack of tiny fluorescent beads, taken with the microscope of `widefield_stack`.

    Parameters
    ----------
    seed
        Chooses their places and the noise.

    Returns
    -------
    stack : (49, 256, 256) uint16 DataArray
        Nine beads on a coverslip, in photons above an offset of 100. Each is far smaller than the PSF. The optics and
        the voxels are those of `widefield_stack`.

    See Also
    --------
    beads : Beads whose PSF is an exact Gaussian, without a widefield microscope's haze.
    napari_blurkit.psf.from_points : Measure the PSF from them.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> int(bk.simulate.widefield_beads().max(("Y", "X")).argmax("Z"))  # They are in focus in the middle slice.
    24
    """
    rng = np.random.default_rng(seed)
    depth, side, _ = _BEADS_SHAPE
    pitch = side / _BEADS_IN_A_ROW
    density = np.zeros(_BEADS_SHAPE, np.float32)
    for cell in np.ndindex(_BEADS_IN_A_ROW, _BEADS_IN_A_ROW):
        jitter = rng.uniform(-0.2, 0.2, 2)
        row, col = (pitch * (np.add(cell, 0.5) + jitter)).astype(int)
        density[depth // 2, row, col] = rng.uniform(0.6, 1)
    return _record(rng, density, _BEAD_PHOTONS, "beads")


def _record(rng: np.random.Generator, density: Array, peak_photons: float, name: str) -> xr.DataArray:
    """Blur the (Z, Y, X) density of the dye by the microscope's PSF, and add the camera's noise."""
    from napari_blurkit.psf import widefield  # The other samples should not wait for it.

    coords = {}
    for axis, step, size in zip("ZYX", _VOXEL_SIZE, density.shape, strict=True):
        coords[axis] = (axis, step * np.arange(size), {"units": MICRON})
    stack = xr.DataArray(np.zeros(density.shape, np.uint16), coords, ("Z", "Y", "X"), name, _OPTICS)

    light = scipy.signal.fftconvolve(density, np.asarray(widefield(like=stack)), "same").clip(0)
    counts = rng.poisson(peak_photons * light / light.max()) + rng.normal(_OFFSET, _READ_NOISE, density.shape)
    return stack.copy(data=counts.round().astype(np.uint16))


def _envelope() -> Array:
    """Return the thin shell of an ellipsoid in the middle of the stack."""
    offsets = np.moveaxis(np.indices(_SHAPE), 0, -1) - np.divide(_SHAPE, 2)
    radius = np.linalg.norm(offsets * _VOXEL_SIZE / _NUCLEUS_RADII, axis=-1)
    shell: Array = 0.12 * np.exp(-0.5 * ((radius - 1) / 0.04) ** 2)
    return shell


def _filaments_and_puncta(rng: np.random.Generator) -> Array:
    density = np.zeros(_SHAPE)
    for _ in range(_FILAMENTS):
        turns = rng.normal(0, (0.003, 0.03, 0.03), (500, 3)).cumsum(0)
        headings = rng.normal(0, (0.05, 1, 1)) + turns
        path = (0.5 * headings / np.linalg.norm(headings, axis=1, keepdims=True)).cumsum(0)
        voxels = np.rint(path - path.mean(0) + rng.uniform(0.15, 0.85, 3) * _SHAPE).astype(int)
        is_inside = ((voxels >= 0) & (voxels < _SHAPE)).all(1)
        np.add.at(density, tuple(voxels[is_inside].T), 1)
    places = (rng.uniform(0.1, 0.9, (_PUNCTA, 3)) * _SHAPE).astype(int)
    density[tuple(places.T)] += rng.uniform(8, 16, _PUNCTA)
    smoothed: Array = scipy.ndimage.gaussian_filter(density, (0.5, 0.8, 0.8))
    return smoothed
