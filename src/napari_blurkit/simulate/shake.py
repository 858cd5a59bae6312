"""`shaken`: a photograph blurred by camera shake, whose velocity is a random walk."""

from dataclasses import dataclass

import cv2
import numpy as np
import skimage.data
import xarray as xr

from napari_blurkit._core.typing import Array
from napari_blurkit._image.kernels import along_path
from napari_blurkit.simulate.recording import record_uint8

_PATH_EXTENT = 15
"""In pixels, along the axis on which the path reaches further."""
_PATH_STEPS = 400
_INITIAL_SPEED = 5
"""Its standard deviation, over that of one step's change in speed. More gives a straighter path."""


@dataclass(frozen=True)
class ShakeScene:
    """What `shaken` returns.

    Attributes
    ----------
    blurred : (Y, X) uint8
        What the camera records.
    image : (Y, X) float32
        The sharp, noiseless image.
    kernel : (M, N) float32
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

    Returns
    -------
    scene : ShakeScene
        The (512, 512) ``blurred`` and sharp ``image``, in grey levels, and the PSF as ``kernel``.

    See Also
    --------
    napari_blurkit.deblur.blind : Recover the image and the PSF from the photograph alone.

    Examples
    --------
    The photograph is the image convolved with the kernel, plus 2 grey levels of noise:

    >>> import napari_blurkit as bk
    >>> from scipy import ndimage
    >>> scene = bk.simulate.shaken()
    >>> noise = scene.blurred - ndimage.convolve(scene.image, scene.kernel)
    >>> round(float(noise.std()))
    2
    """
    rng = np.random.default_rng(seed)
    image = skimage.data.camera().astype(np.float32)
    kernel = along_path(_random_path(rng))
    flipped = kernel[::-1, ::-1].copy()  # OpenCV correlates.
    light = cv2.filter2D(image, -1, flipped, borderType=cv2.BORDER_REFLECT)
    return ShakeScene(
        blurred=xr.DataArray(record_uint8(rng, light), dims=("Y", "X")),
        image=xr.DataArray(image, dims=("Y", "X")),
        kernel=xr.DataArray(kernel, dims=("Y", "X")),
    )


def _random_path(rng: np.random.Generator) -> Array:
    """Return (2, steps) positions in pixels, with a mean of 0."""
    acceleration = rng.standard_normal((2, _PATH_STEPS))
    initial_velocity = _INITIAL_SPEED * rng.standard_normal((2, 1))
    velocity = np.cumsum(acceleration, 1) + initial_velocity
    path = np.cumsum(velocity, 1)
    centred = path - path.mean(1, keepdims=True)
    scaled: Array = centred * _PATH_EXTENT / np.ptp(path, axis=1).max()
    return scaled
