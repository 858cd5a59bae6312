"""`deblur_shake`: an unknown shake that also turned the camera."""

from functools import partial
from typing import Annotated

import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._chunked.tiling import LARGEST_PLANE
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Range, Unset
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A
from napari_blurkit.deblur.blind_deconvolution import CLEARLY_SHARP, ESTIMATED_PSF_ERROR
from napari_blurkit.deblur.deconvolution import Strength
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.sampling import read_brightness, to_unit_range
from napari_blurkit.maps.perceptual import blur_probability
from napari_blurkit.motion.blur import Blur, Deblurred, Place
from napari_blurkit.motion.path import Poses
from napari_blurkit.motion.pose_estimation import Family, blind_path

FocalLength = Annotated[float | None, Range(10, 1e6), Unset("unknown")]


@capability
def deblur_shake(
    image: A,
    *,
    size: Annotated[int, Range(5, 101)] = 31,
    focal_length: FocalLength = None,
    strength: Strength = 1.0,
    axes: str | None = None,
) -> Deblurred[A]:
    """Estimate a shake that blurs each part of the image differently, and undo it.

    Parameters
    ----------
    image
        Grey or RGB. Each plane has a shake of its own, and one that looks sharp is left as it is.
    size
        In pixels: a little more than the longest streak anywhere.
    focal_length
        In pixels. With it, the camera is taken to have turned about all three axes. Without it, to have shifted and
        rolled, which is nearly the same for a long lens.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    Deblurred

    References
    ----------
    A. Rajagopalan and R. Chellappa (editors), "Motion Deblurring", 2014, section 2.3 and chapter 4.
    """
    planes = as_planes(image, axes, max(3 * size, 48))
    if (plane := planes.plane).area > LARGEST_PLANE:
        raise InputError(f"An image of {plane.shape} pixels is too large to estimate a shake in. Bin it.")
    blur = Blur(planes.source, partial(_estimated, planes, Family(plane.shape, size | 1, True, focal_length)))
    return Deblurred(blur, blur.undone(Method(strength=strength), ESTIMATED_PSF_ERROR))


def _estimated(planes: Stack, family: Family, place: Place) -> Poses:
    unit = to_unit_range(read_brightness(planes, Box.of(family.shape), place=place)[0])
    if not np.ptp(unit) or blur_probability(unit).mean() < CLEARLY_SHARP:
        return Poses.straight(0, 0)
    return blind_path(unit, family)
