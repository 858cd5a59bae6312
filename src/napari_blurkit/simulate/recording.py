"""What the simulators share: a noisy 8-bit camera, its calibration, and the `Recording` that holds a result.

A seed must always give the same sample, so the order in which a simulator draws its random numbers must not change.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from napari_blurkit._arrays.units import MICRON
from napari_blurkit._core.typing import Array

CHANNEL_COLOURS = ["#ff00ff", "#00ff00"]
PIXEL_SIZE = 0.5
"""In µm."""


@dataclass(frozen=True)
class Recording:
    """What `moving` and `strobed` return.

    Attributes
    ----------
    blurred
        What the camera records.
    image
        The sharp, noiseless truth, as float32.
    given
        What else is recorded or known, as keyword arguments for the function that restores it.
    """

    blurred: xr.DataArray
    image: xr.DataArray
    given: dict[str, Any]


def calibrate(pixels: Array, axes: str | None = None, name: str | None = None, binning: int = 1) -> xr.DataArray:
    """Label an image, with its Y and X in µm. By default, the axes are YX or TYX.

    A binned pixel lies at the centre of the `binning` x `binning` pixels that it covers.
    """
    if axes is None:
        axes = "TYX" if pixels.ndim == 3 else "YX"
    coords = {}
    for axis in "YX":
        size = pixels.shape[axes.index(axis)]
        coords[axis] = (axis, PIXEL_SIZE * bin_centres(size, binning), {"units": MICRON})
    return xr.DataArray(pixels, dims=tuple(axes), coords=coords, name=name)


def bin_centres(n_bins: int, binning: int) -> Array:
    """Return the centre of each bin, as a fractional index of the samples that were binned."""
    return binning * np.arange(n_bins) + (binning - 1) / 2


def record_uint8(rng: np.random.Generator, light: Array, noise_sigma: float = 2) -> Array:
    """Record `light` with an 8-bit camera that has Gaussian noise. Both are in grey levels."""
    noisy = light + noise_sigma * rng.standard_normal(light.shape, np.float32)
    recorded: Array = np.clip(np.rint(noisy), 0, 255).astype(np.uint8)
    return recorded
