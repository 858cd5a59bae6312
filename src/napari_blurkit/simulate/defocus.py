"""One picture whose defocus is known at every pixel."""

from dataclasses import dataclass

import numpy as np
import skimage.data
import xarray as xr

from napari_blurkit.simulate.optics import defocus_by_maps
from napari_blurkit.simulate.recording import calibrated, eight_bits, relief

_LARGEST = 5


@dataclass(frozen=True)
class DefocusScene:
    """What `defocused` returns. All three are calibrated in µm.

    Attributes
    ----------
    blurred
        What the microscope records, in 8-bit RGB.
    image
        The sharp, noiseless image, as float32.
    radius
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
    """
    rng, image = np.random.default_rng(seed), skimage.data.immunohistochemistry().astype(np.float32)
    radius = _LARGEST * np.clip(1.6 * relief(rng, 110) - 0.5, 0, 1)
    blurred = eight_bits(rng, defocus_by_maps(image, [radius], _LARGEST)[0])
    return DefocusScene(
        calibrated(blurred, "YXS", "uneven section"),
        calibrated(image, "YXS"),
        calibrated(radius, "YX").assign_attrs(units="px"),
    )
