"""A photograph blurred along a random path."""

from dataclasses import dataclass

import cv2
import numpy as np
import skimage.data
import xarray as xr

from napari_blurkit._image.kernels import along_path
from napari_blurkit.simulate.recording import eight_bits

_LENGTH, _STEPS = 15, 400


@dataclass(frozen=True)
class ShakeScene:
    """What `shaken` returns.

    Attributes
    ----------
    blurred
        What the camera records, in 8-bit grey.
    image
        The sharp, noiseless image, as float32.
    kernel
        The PSF.
    """

    blurred: xr.DataArray
    image: xr.DataArray
    kernel: xr.DataArray


def shaken(*, seed: int = 0) -> ShakeScene:
    """Simulate a photograph of 512 x 512 pixels, during which the camera moved by about 15.

    Parameters
    ----------
    seed
        Chooses the path and the noise.
    """
    rng, image = np.random.default_rng(seed), skimage.data.camera().astype(np.float32)
    path = np.cumsum(np.cumsum(rng.standard_normal((2, _STEPS)), 1) + 5 * rng.standard_normal((2, 1)), 1)
    kernel = along_path((path - path.mean(1, keepdims=True)) * _LENGTH / np.ptp(path, axis=1).max())
    blurred = eight_bits(rng, cv2.filter2D(image, -1, kernel[::-1, ::-1].copy(), borderType=cv2.BORDER_REFLECT))
    return ShakeScene(*(xr.DataArray(part, dims=("Y", "X")) for part in (blurred, image, kernel)))
