"""`machined_part`: a z-stack of a part whose step, roughness and volume are known by formula."""

import numpy as np
import skimage.data

from napari_blurkit._arrays.units import MICRON
from napari_blurkit._core.typing import Array
from napari_blurkit.simulate.focus import FocusScene
from napari_blurkit.simulate.optics import defocus_by_maps
from napari_blurkit.simulate.recording import PIXEL_SIZE, calibrate, record_uint8

_SLICES = 18
_RADIUS_PER_SLICE = 1.2
"""The radius of the blur, in pixels, one slice away from focus."""

# Lengths are in µm, and places are (y, x).
_Z_STEP = 2.0
_BASE = 10.0
_TILT = (0.01, 0.02)
_MIDDLE = 128.0
_STEP = 12.0
_GROOVE_AMPLITUDE = 1.5
_GROOVE_PERIOD = 32.0
_DIMPLE_CENTRE = (192.0, 64.0)
_DIMPLE_RADIUS = 36.0
_DIMPLE_DEPTH = 8.0
_POLISHED_CENTRE = (64.0, 200.0)
_POLISHED_RADIUS = 20.0


def machined_part(*, seed: int = 0) -> FocusScene:
    """Simulate a z-stack of a tilted metal part, of 512 x 512 pixels of 0.5 µm, in 8-bit grey.

    Its right half is 12 µm higher than its left. At the lower left is a spherical dimple, 72 µm wide and 8 µm deep,
    of 16,554 µm³. At the lower right are grooves: a sine wave with an amplitude of 1.5 µm and a period of 32 µm, so
    Sa is 0.955 µm and Sq is 1.061 µm. A polished spot at the upper right has no texture to focus on.

    Parameters
    ----------
    seed
        Chooses the noise.

    Returns
    -------
    scene : FocusScene
        The (18, 512, 512) ``stack``, its true all-in-focus ``image``, and the true ``height`` in µm.

    See Also
    --------
    napari_blurkit.topography : Measure the height.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> dict(bk.simulate.machined_part().stack.sizes)
    {'Z': 18, 'Y': 512, 'X': 512}
    """
    texture = skimage.data.gravel().astype(np.float32)
    y, x = PIXEL_SIZE * np.indices(texture.shape)
    is_polished = np.hypot(y - _POLISHED_CENTRE[0], x - _POLISHED_CENTRE[1]) < _POLISHED_RADIUS
    image = np.where(is_polished, texture.mean(), texture)
    height = _height(y, x).astype(np.float32)

    radius_maps = (_RADIUS_PER_SLICE * np.abs(height / _Z_STEP - z) for z in range(_SLICES))
    light = defocus_by_maps(image, radius_maps, _RADIUS_PER_SLICE * _SLICES)
    stack = calibrate(record_uint8(np.random.default_rng(seed), light), "ZYX", "part")
    return FocusScene(
        stack=stack.assign_coords(Z=("Z", _Z_STEP * np.arange(_SLICES), {"units": MICRON})),
        image=calibrate(image, name="part"),
        height=calibrate(height).assign_attrs(units=MICRON),
    )


def _height(y: Array, x: Array) -> Array:
    plane = _BASE + _TILT[0] * y + _TILT[1] * x
    is_raised = x >= _MIDDLE
    wave = _GROOVE_AMPLITUDE * np.cos(2 * np.pi * (x + PIXEL_SIZE / 2 - _MIDDLE) / _GROOVE_PERIOD)
    grooves = np.where(is_raised & (y >= _MIDDLE), wave, 0)

    sphere_radius = (_DIMPLE_RADIUS**2 + _DIMPLE_DEPTH**2) / (2 * _DIMPLE_DEPTH)
    distance = np.minimum(np.hypot(y - _DIMPLE_CENTRE[0], x - _DIMPLE_CENTRE[1]), _DIMPLE_RADIUS)
    dimple = np.sqrt(sphere_radius**2 - distance**2) - (sphere_radius - _DIMPLE_DEPTH)
    height: Array = plane + _STEP * is_raised + grooves - dimple
    return height
