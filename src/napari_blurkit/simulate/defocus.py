"""`defocused`: one image whose radius of defocus is known at every pixel."""

from dataclasses import dataclass

import numpy as np
import skimage.data
import xarray as xr

from napari_blurkit.simulate.optics import defocus_by_maps
from napari_blurkit.simulate.random_fields import random_surface
from napari_blurkit.simulate.recording import calibrate, record_uint8

_MAX_RADIUS = 5
_HILL_SIGMA = 110
"""Both in pixels."""


@dataclass(frozen=True)
class DefocusScene:
    """What `defocused` returns. All three are calibrated in µm.

    Attributes
    ----------
    blurred : (Y, X, S) uint8
        What the microscope records, in RGB.
    image : (Y, X, S) float32
        The sharp, noiseless image.
    radius : (Y, X) float32
        The radius of the disc that blurs each pixel, in pixels.
    """

    blurred: xr.DataArray
    image: xr.DataArray
    radius: xr.DataArray


def defocused(*, seed: int = 0) -> DefocusScene:
    """Simulate a section of 512 x 512 pixels that does not lie flat, so that only a part of it is in focus.

    Parameters
    ----------
    seed
        Chooses the relief and the noise.

    Returns
    -------
    scene : DefocusScene
        The (512, 512, 3) ``blurred`` and sharp ``image``, in grey levels, and the blur's ``radius`` in pixels.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> scene = bk.simulate.defocused()
    >>> float(scene.radius.min()), float(scene.radius.max())
    (0.0, 5.0)
    """
    rng = np.random.default_rng(seed)
    image = skimage.data.immunohistochemistry().astype(np.float32)
    height = random_surface(rng, _HILL_SIGMA)
    # Stretched and clipped, so that the lowest parts are quite sharp and the highest are evenly blurred.
    radius = _MAX_RADIUS * np.clip(1.6 * height - 0.5, 0, 1)
    light = defocus_by_maps(image, [radius], _MAX_RADIUS)[0]
    return DefocusScene(
        blurred=calibrate(record_uint8(rng, light), "YXS", "uneven section"),
        image=calibrate(image, "YXS"),
        radius=calibrate(radius).assign_attrs(units="px"),
    )
