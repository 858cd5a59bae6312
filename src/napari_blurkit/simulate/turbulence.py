"""A scene filmed through hot air, as in X. Zhu's section 2.3.5.1."""

from dataclasses import dataclass
from typing import Annotated

import cv2
import numpy as np
import skimage.data
import xarray as xr
from scipy import ndimage

from napari_blurkit._core.options import Range, check_options
from napari_blurkit._core.typing import Array
from napari_blurkit._image import kernels
from napari_blurkit.simulate.optics import defocus, defocus_by_maps
from napari_blurkit.simulate.recording import eight_bits

_SPACING, _LENS_RADIUS = 16, 1.5
_VARIANCE_PER_PIXEL = 0.8
"""Of the blur, for each pixel of displacement."""


@dataclass(frozen=True)
class VideoScene:
    """What `turbulent` returns.

    Attributes
    ----------
    frames
        What the camera records, in 8-bit grey.
    image
        The sharp, noiseless, undistorted image, as float32.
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
    """
    check_options(turbulent, {"strength": strength, "noise": noise, "count": count})
    rng, image = np.random.default_rng(seed), skimage.data.camera()[90:390, 150:450].astype(np.float32)
    # A cubic B-spline leaves about half of its control points' deviation.
    basis = kernels.spline_basis(len(image), _SPACING)
    fields = [
        cv2.merge(list(basis @ rng.normal(0, 2.09 * strength, (2, *basis.shape[1:] * 2)).astype(np.float32) @ basis.T))
        for _ in range(count)
    ]
    radii = (2 * np.sqrt(_VARIANCE_PER_PIXEL * np.linalg.norm(field, axis=2)) for field in fields)
    blurred = defocus_by_maps(defocus(image, _LENS_RADIUS), radii, 2 * np.sqrt(6 * strength), "gaussian")
    frames = [eight_bits(rng, _warped(one, field), noise) for one, field in zip(blurred, fields, strict=True)]
    return VideoScene(xr.DataArray(frames, dims=tuple("TYX")), xr.DataArray(image, dims=tuple("YX")))


def _warped(image: Array, field: Array) -> Array:
    return ndimage.map_coordinates(image, np.indices(image.shape) + np.moveaxis(field, 2, 0), mode="reflect")  # type: ignore[no-any-return]
