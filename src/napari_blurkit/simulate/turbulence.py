"""`turbulent`: a scene filmed through hot air (X. Zhu, 2013, section 2.3.5.1).

Each frame is blurred by the lens, blurred further where the air displaces it most, and then warped. The displacement is
a cubic B-spline with random control points.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import skimage.data
import xarray as xr
from scipy import ndimage

from napari_blurkit._core.options import Range, check_options
from napari_blurkit._core.typing import Array
from napari_blurkit._image import kernels
from napari_blurkit.simulate.optics import defocus, defocus_by_maps
from napari_blurkit.simulate.recording import record_uint8

_CONTROL_POINT_SPACING = 16
"""In pixels. More gives smoother warps."""
_CONTROL_POINT_GAIN = 2.09
"""A cubic B-spline leaves about half of its control points' standard deviation, which this makes up for."""
_LENS_RADIUS = 1.5
"""Of the blur that all frames share, in pixels."""
_VARIANCE_PER_PIXEL = 0.8
"""Of the air's Gaussian blur, for each pixel of displacement."""
_MAX_VARIANCE_PER_STRENGTH = 6
"""The blur is rendered up to a variance of this many times the strength."""


@dataclass(frozen=True)
class VideoScene:
    """What `turbulent` returns.

    Attributes
    ----------
    frames : (T, Y, X) uint8
        What the camera records.
    image : (Y, X) float32
        The sharp, noiseless, undistorted image.
    """

    frames: xr.DataArray
    image: xr.DataArray


def turbulent(
    *,
    strength: Annotated[float, Range(0, 10)] = 1.5,
    noise: Annotated[float, Range(0, 100)] = 2.0,
    count: Annotated[int, Range(1, 10_000)] = 50,
    seed: int = 0,
) -> VideoScene:
    """Simulate a video of 300 x 300 pixels. Each frame has a smooth warp, and most blur where that is largest.

    Parameters
    ----------
    strength
        The standard deviation of the displacement along each axis, in pixels.
    noise
        The noise's standard deviation, in grey levels.
    count
        The number of frames.
    seed
        Chooses the warps and the noise.

    Returns
    -------
    scene : VideoScene
        The (count, 300, 300) ``frames`` and the true ``image``, in grey levels.

    Examples
    --------
    The warps are independent, so the mean of the frames is nearer to the truth than one frame is:

    >>> import napari_blurkit as bk
    >>> scene = bk.simulate.turbulent(count=5)
    >>> bool((scene.frames.mean("T") - scene.image).std() < (scene.frames[0] - scene.image).std())
    True
    """
    check_options(turbulent, {"strength": strength, "noise": noise, "count": count})
    rng = np.random.default_rng(seed)
    image = skimage.data.camera()[90:390, 150:450].astype(np.float32)
    basis = kernels.spline_basis(len(image), _CONTROL_POINT_SPACING)
    displacements = [_random_displacement(rng, basis, strength) for _ in range(count)]

    # A Gaussian is as wide as a disc whose radius is twice its sigma.
    radius_maps = (2 * _blur_sigma(displacement) for displacement in displacements)
    max_radius = 2 * np.sqrt(_MAX_VARIANCE_PER_STRENGTH * strength)
    blurred = defocus_by_maps(defocus(image, _LENS_RADIUS), radius_maps, max_radius, "gaussian")

    frames = []
    for frame, displacement in zip(blurred, displacements, strict=True):
        frames.append(record_uint8(rng, _warp(frame, displacement), noise))
    return VideoScene(frames=xr.DataArray(frames, dims=("T", "Y", "X")), image=xr.DataArray(image, dims=("Y", "X")))


def _random_displacement(rng: np.random.Generator, basis: Array, sigma: float) -> Array:
    """Return a smooth (Y, X, 2) field, down and across. `basis` is (pixel, control point), for either axis."""
    n_points = basis.shape[1]
    control_points = rng.normal(0, _CONTROL_POINT_GAIN * sigma, (2, n_points, n_points)).astype(np.float32)
    down, across = basis @ control_points @ basis.T
    return np.stack([down, across], axis=-1)


def _blur_sigma(displacement: Array) -> Array:
    sigma: Array = np.sqrt(_VARIANCE_PER_PIXEL * np.linalg.norm(displacement, axis=2))
    return sigma


def _warp(image: Array, displacement: Array) -> Array:
    coordinates = np.indices(image.shape) + np.moveaxis(displacement, 2, 0)
    warped: Array = ndimage.map_coordinates(image, coordinates, mode="reflect")
    return warped
