"""Test objects for measuring a PSF: a chart of slanted squares, and beads."""

from typing import Annotated

import numpy as np
import xarray as xr
from scipy.special import ndtr

from napari_blurkit._arrays.units import MICRON
from napari_blurkit._core.options import Range, check_options
from napari_blurkit.simulate.recording import calibrated, eight_bits

_SIDE, _PITCH, _SQUARE, _SLANT = 512, 170, 96, np.radians(5)
_BEAD_FIELD, _BEAD_VOXEL, _BEAD_SIGMAS = (33, 256, 256), (0.15, 0.05, 0.05), (2.0, 2.2, 2.2)


def chart(*, sigma: Annotated[float, Range(0.3, 12)] = 2.0, seed: int = 0) -> xr.DataArray:
    """Simulate an 8-bit picture of nine dark squares, each turned by 5°, calibrated in µm.

    Parameters
    ----------
    sigma
        Of the Gaussian blur, in pixels.
    seed
        Chooses the noise.
    """
    check_options(chart, {"sigma": sigma})
    centres = np.arange(_SIDE) % _PITCH - _PITCH / 2
    turned = (centres + 1j * centres[:, np.newaxis]) * np.exp(1j * _SLANT)
    # A Gaussian blurs each of a square's two directions on its own.
    cover = np.prod(
        [ndtr((_SQUARE / 2 - x) / sigma) - ndtr((-_SQUARE / 2 - x) / sigma) for x in (turned.real, turned.imag)], 0
    )
    return calibrated(eight_bits(np.random.default_rng(seed), 200 - 150 * cover), "YX", "chart")


def beads(*, seed: int = 0) -> xr.DataArray:
    """Simulate a 16-bit z-stack of fluorescent beads. Each is a Gaussian whose FWHM is 0.26 µm, and 0.71 µm in Z.

    Parameters
    ----------
    seed
        Chooses their places and the noise.
    """
    rng, light = np.random.default_rng(seed), np.full(_BEAD_FIELD, 10.0)
    for cell in np.ndindex(4, 4):
        centre = (_BEAD_FIELD[0] / 2 + rng.uniform(-3, 3), *(64 * (np.add(cell, 0.5) + rng.uniform(-0.25, 0.25, 2))))
        lines = (
            np.exp(-0.5 * ((np.arange(n) - c) / s) ** 2)
            for n, c, s in zip(_BEAD_FIELD, centre, _BEAD_SIGMAS, strict=True)
        )
        light += rng.uniform(600, 1200) * np.einsum("i,j,k->ijk", *lines)
    coords = {
        a: (a, step * np.arange(n), {"units": MICRON})
        for a, step, n in zip("ZYX", _BEAD_VOXEL, _BEAD_FIELD, strict=True)
    }
    return xr.DataArray((100 + rng.poisson(light)).astype(np.uint16), dims=tuple("ZYX"), coords=coords, name="beads")
