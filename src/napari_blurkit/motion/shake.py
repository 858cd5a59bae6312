"""Blind deblurring of a camera shake that also turned the camera, and so blurs each part of the image differently."""

from functools import partial
from typing import Annotated

import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.linear_light import Gamma, in_linear_light
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._chunked.tiling import LARGEST_PLANE
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Range, Strength, Unset
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit._image.homographies import centre_of, translation_matrices
from napari_blurkit.deblur.blind_deconvolution import CLEARLY_SHARP, estimation_window
from napari_blurkit.deblur.kernel_estimation import SHARP_SPREAD, estimate_kernels, kernel_spread
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.result_check import ESTIMATED_PSF_ERROR, kernel_improves
from napari_blurkit.deblur.sampling import read_brightness, to_unit_range
from napari_blurkit.maps.perceptual import blur_probability
from napari_blurkit.motion.blur import Blur, Deblurred, NotFound, Place
from napari_blurkit.motion.path import Poses
from napari_blurkit.motion.pose_estimation import estimate_path_blind
from napari_blurkit.motion.pose_grid import PoseGrid

FocalLength = Annotated[float | None, Range(10, 1e6), Unset("unknown")]
Size = Annotated[int, Range(5, 101)]

_NO_SHAKE = "No shake could be found whose removal improves the image, so it was left as it is. Try another size."


@capability
@in_linear_light()
def deblur_shake(
    image: A,
    *,
    size: Size = 31,
    focal_length: FocalLength = None,
    strength: Strength = 1.0,
    gamma: Gamma = None,
    axes: str | None = None,
) -> Deblurred[A]:
    """Estimate a shake that blurs each part of the image differently, and undo it.

    If the blur proves nearly the same everywhere, one kernel is estimated, as `deblur.blind` does.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. Each plane has a shake of its own. One that is sharp, or would not improve, is left as it is.
    size
        In pixels: a little more than the longest streak anywhere.
    focal_length
        In pixels. With it, the camera is taken to have turned about all three axes. Without it, to have shifted and
        rolled, which is nearly the same for a long lens.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    gamma
        The light is the value to this power: 1 for a scientific camera, and about 2.2 for a photograph. By default,
        as the image's file says, or else 1.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    result : Deblurred
        Its ``image`` is float32, with the shape and the units of the input, and its ``psfs`` show the shake. It has
        no ``path``, since one image does not tell the order of the poses.

    See Also
    --------
    napari_blurkit.deblur.blind : Quicker, for a blur that is the same everywhere.

    References
    ----------
    A. Rajagopalan and R. Chellappa (editors), "Motion Deblurring", 2014, section 2.3 and chapter 4.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> from scipy import ndimage
    >>> from skimage import data
    >>> sharp = data.camera()[110:190, 210:290].astype(float)
    >>> blurred = ndimage.uniform_filter1d(sharp, 7, axis=1)
    >>> result = bk.motion.deblur_shake(blurred, size=11)
    >>> result.psfs.shape[:2]  # A PSF for each cell of a grid.
    (5, 5)
    >>> print((result.image - sharp).std() < (blurred - sharp).std())
    True
    """
    planes = as_planes(image, axes, max(3 * size, 48))
    if planes.plane.area > LARGEST_PLANE:
        raise InputError(f"An image of {planes.plane.shape} pixels is too large to estimate a shake in. Bin it.")
    grid = PoseGrid(planes.plane.shape, kernel_side=size | 1, rolls=True, focal_length=focal_length)
    blur = Blur(planes.source, partial(_estimate_path, planes, grid))
    return Deblurred(blur, blur.deconvolve(Method(strength=strength), ESTIMATED_PSF_ERROR))


def _estimate_path(planes: Stack, grid: PoseGrid, place: Place) -> Poses:
    blurred = to_unit_range(read_brightness(planes, planes.plane, place=place)[0])
    is_blank = not np.ptp(blurred)
    if is_blank or blur_probability(blurred).mean() < CLEARLY_SHARP:
        return Poses.straight(0, 0)
    varying = estimate_path_blind(blurred, grid)
    if varying is not None and _improves_most_quarters(blurred, varying):
        return varying

    sample = blurred[estimation_window(blurred, grid.kernel_side)]
    kernel = estimate_kernels([sample], grid.kernel_side)[0]
    if kernel_spread(kernel) < SHARP_SPREAD or not kernel_improves(sample, kernel):
        return NotFound.because(_NO_SHAKE, place)
    return _shifts_of(kernel)


def _improves_most_quarters(blurred: Floats, path: Poses) -> bool:
    """Try the kernel of each quarter of the image on that quarter."""
    rows, cols = (side // 2 for side in blurred.shape)
    quarters = [Box.of((rows, cols)).moved(top, left) for top in (0, rows) for left in (0, cols)]
    reach = path.reach(Box.of(blurred.shape))
    improved = 0
    for quarter in quarters:
        kernel = path.kernels(centre_of(quarter.shape) + quarter.corner, reach)
        improved += kernel_improves(blurred[quarter.slices], kernel)
    return improved > len(quarters) / 2


def _shifts_of(kernel: Array) -> Poses:
    """Return the path that blurs every part of an image by `kernel`."""
    shifts = np.argwhere(kernel > 0) - len(kernel) // 2
    return Poses.of(translation_matrices(shifts), kernel[kernel > 0], timed=False)
