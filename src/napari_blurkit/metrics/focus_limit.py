"""How wide an edge may be and still count as in focus: by the optics where they are known, and else by a rule."""

import numpy as np

from napari_blurkit._arrays.calibration import physical_step
from napari_blurkit._arrays.optics import APERTURE, NM_PER_MICRON, WAVELENGTH, optics_of
from napari_blurkit._arrays.units import MICRON
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.typing import Array

WIDEST_IN_FOCUS = 2.2
"""A sigma in pixels, for unknown optics. More accepts a microscope that samples more finely, and more defocus."""

_SIGMA_PER_WAVELENGTH = 0.21
"""Times the wavelength over the NA, this is the sigma of the Gaussian that is most like the Airy pattern."""
_USUAL_WAVELENGTH = 550
"""In nm, for a channel that names none, as in brightfield."""
_TOLERANCE = 2
"""The blur may be this many times that sigma. More accepts more defocus."""
_OWN_SOFTNESS = 1.8
"""A sigma in pixels, which is allowed besides, since no specimen or camera gives a perfect step. It trades likewise."""


def pixel_size(planes: Stack) -> float | None:
    """Return the side of a pixel in µm, if the image is calibrated."""
    step = physical_step(planes.source.array, "X", MICRON)
    return abs(step) if step else None


def optical_limits(planes: Stack) -> Array:
    """Return, for each plane, the widest sigma that is in focus for its optics, in pixels. It is NaN without them."""
    optics = optics_of(planes.source.array)
    pixel = pixel_size(planes)
    if APERTURE not in optics or pixel is None:
        return np.full(planes.mapped_shape, np.nan)
    wavelengths = np.array([value or _USUAL_WAVELENGTH for value in optics.get(WAVELENGTH, [None])])
    sigmas = _SIGMA_PER_WAVELENGTH * (wavelengths / NM_PER_MICRON) / (optics[APERTURE] * pixel)
    limits = np.hypot(_TOLERANCE * sigmas, _OWN_SOFTNESS)
    if "C" not in planes.mapped or len(limits) != planes.size_of("C"):
        return np.full(planes.mapped_shape, limits.max())
    along_channels = [-1 if axis == "C" else 1 for axis in planes.mapped]
    return np.broadcast_to(limits.reshape(along_channels), planes.mapped_shape)
