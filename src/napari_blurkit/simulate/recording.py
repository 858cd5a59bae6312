"""What the scenes are made of: random shapes, and a camera."""

from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np
import xarray as xr

from napari_blurkit._arrays.units import MICRON
from napari_blurkit._core.typing import Array

PIXEL_SIZE = 0.5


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


def calibrated(pixels: Array, axes: str, name: str | None = None, binning: int = 1) -> xr.DataArray:
    """Label an image, with its Y and X in µm."""
    coords = {
        axis: (
            axis,
            PIXEL_SIZE * (binning * np.arange(pixels.shape[axes.index(axis)]) + (binning - 1) / 2),
            {"units": MICRON},
        )
        for axis in "YX"
    }
    return xr.DataArray(pixels, dims=tuple(axes), coords=coords, name=name)


def relief(rng: np.random.Generator, width: float) -> Array:
    """Return a random surface from 0 to 1, with hills about `width` pixels across."""
    surface = cv2.GaussianBlur(
        rng.standard_normal((512, 512), np.float32), (0, 0), width, borderType=cv2.BORDER_REFLECT
    )
    return (surface - surface.min()) / np.ptp(surface)  # type: ignore[no-any-return]


def blobs(rng: np.random.Generator, width: float, share: float) -> Array:
    """Return a soft mask of random shapes that cover `share` of the field."""
    surface = relief(rng, width)
    return cv2.GaussianBlur((surface > np.quantile(surface, 1 - share)).astype(np.float32), (0, 0), 0.7)  # type: ignore[no-any-return]


def eight_bits(rng: np.random.Generator, light: Array, noise: float = 2) -> Array:
    """Record `light` with an 8-bit camera that has so many grey levels of `noise`."""
    return np.clip(np.rint(light + noise * rng.standard_normal(light.shape, np.float32)), 0, 255).astype(np.uint8)  # type: ignore[no-any-return]
