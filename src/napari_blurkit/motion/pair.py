"""Deblurring with a blurred and a noisy image of one view (Rajagopalan and Chellappa, 2014, sections 5.3 and 6.5).

The short exposure is brought to the brightness of the long one, and the two are merged as a bracket is.
"""

from dataclasses import replace
from functools import partial
from typing import Literal, cast

import cv2
import dask.array as da
import numpy as np
import xarray as xr

from napari_blurkit._arrays.inputs import InputArray, as_input
from napari_blurkit._arrays.linear_light import Gamma, in_linear_light
from napari_blurkit._chunked.analysis import analyze
from napari_blurkit._chunked.frames import Clip, check_frame_size
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Strength
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit.motion.arguments import Image, as_companion, required
from napari_blurkit.motion.merging import Exposure, MergeResult, checked_kernel_side, is_blank, merge, read_exposures
from napari_blurkit.motion.shake import Size


@capability
@in_linear_light("noisy")
def deblur_pair(
    image: A,
    noisy: Image,
    *,
    blur: Literal["uniform", "turning"] = "uniform",
    size: Size = 31,
    strength: Strength = 1.0,
    gamma: Gamma = None,
    axes: str | None = None,
) -> A:
    """Fuse a long, blurred exposure with a short, noisy one of the same view.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        The long exposure, grey or RGB.
    noisy : (..., Y, X) or (..., Y, X, S) array
        The short exposure, which is sharp. It may be grey where the long one is in colour, and of any brightness.
    blur
        "uniform" allows a shift and a shake, and "turning" a roll too.
    size
        In pixels: a little more than twice the furthest that anything is from where the short exposure has it.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    gamma
        The light is the value to this power: 1 for a scientific camera, and about 2.2 for a photograph. By default,
        as the image's file says, or else 1.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    restored : array of float32
        With the shape and the brightness of the long exposure, and aligned with the short one. It is lazy if the
        image is.

    See Also
    --------
    merge_exposures : For more exposures, or ones that are saturated.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> import numpy as np
    >>> from scipy import ndimage
    >>> from skimage import data
    >>> sharp = data.camera()[100:196, 200:296].astype(float)
    >>> blurred = ndimage.uniform_filter1d(sharp, 7, axis=1)
    >>> noisy = np.random.default_rng(0).normal(sharp / 10, 2)
    >>> restored = bk.motion.deblur_pair(blurred, noisy, size=11)
    >>> print((restored - sharp).std() < 0.6 * (blurred - sharp).std())
    True
    """
    source = as_input(image, axes, "I")
    short = as_companion(required(noisy, "the noisy exposure", "Choose its layer."), source, "noisy exposure").array
    pairs = _stack_pairs(short, source)
    check_frame_size(pairs.plane)
    short_is_grey = any(source.array.sizes[axis] > 1 and axis not in short.dims for axis in pairs.together)
    kernel_side = checked_kernel_side(size, blur, pairs.plane)
    analysis = analyze(partial(_merge_pair, short_is_grey, blur, kernel_side, strength), pairs)
    (restored,) = analysis.images("image")
    return cast("A", restored)


def _stack_pairs(short: xr.DataArray, source: InputArray) -> Stack:
    """Make videos of two frames, the short exposure and the long one, along an axis that the source does not have."""
    long = source.array
    new_axis = next(letter for letter in "WQRON" if letter not in source.axes)
    repeated = short.variable.set_dims(dict(long.sizes)).transpose(*source.axes)
    data = da.stack([repeated.data, long.data])
    pairs = xr.DataArray(data, long.coords, (new_axis, *source.axes), attrs=long.attrs)
    pairs.name = long.name  # Passed as an argument, None would be replaced by dask's key.
    return Stack.of(replace(source, array=pairs), new_axis, together="CS")


def _merge_pair(short_is_grey: bool, blur: str, kernel_side: int, strength: float, clip: Clip) -> MergeResult:
    short, long = read_exposures(clip)
    if is_blank(short):
        raise InputError("The noisy exposure is blank. Give one that shows the scene as noisy=.")
    if is_blank(long):
        raise InputError("The long exposure is blank, so there is nothing to deblur.")
    grey_weights = clip.grey_weights.astype(np.float32)
    for k in range(long.shape[2]):
        reference = long @ grey_weights if short_is_grey else long[..., k]
        short[..., k] = _match_brightness(short[..., k], reference, sigma=kernel_side / 2)
    exposures = [Exposure(frame, saturated=np.zeros(frame.shape, bool)) for frame in (short, long)]
    return merge(exposures, grey_weights, blur, kernel_side, strength, first_is_grey=short_is_grey)


def _match_brightness(plane: Floats, reference: Floats, sigma: float) -> Array:
    """Give a plane the mean and the contrast of another, as measured when both are too smooth for blur or noise."""
    smooth_plane = cv2.GaussianBlur(inpaint(plane), (0, 0), sigma)
    smooth_reference = cv2.GaussianBlur(inpaint(reference), (0, 0), sigma)
    gain = smooth_reference.std() / (smooth_plane.std() or np.inf)
    matched: Array = (plane - smooth_plane.mean()) * gain + smooth_reference.mean()
    return matched
