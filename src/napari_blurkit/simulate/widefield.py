"""A widefield z-stack of a cell, hazy with the light of everything that is out of focus."""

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
    from napari_blurkit.psf import widefield  # The other samples should not wait for it.

    rng = np.random.default_rng(seed)
    coords = {}
    for axis, step, size in zip("ZYX", _VOXEL_SIZE, _SHAPE, strict=True):
        coords[axis] = (axis, step * np.arange(size), {"units": MICRON})
    stack = xr.DataArray(np.zeros(_SHAPE, np.uint16), coords, ("Z", "Y", "X"), "widefield", _OPTICS)

    density = _envelope() + _filaments_and_puncta(rng)
    light = scipy.signal.fftconvolve(density, np.asarray(widefield(like=stack)), "same").clip(0)
    counts = rng.poisson(_PEAK_PHOTONS * light / light.max()) + rng.normal(_OFFSET, _READ_NOISE, _SHAPE)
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
