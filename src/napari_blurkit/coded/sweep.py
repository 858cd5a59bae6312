"""Motion-invariant photography (Levin and others, 2008; Rajagopalan and Chellappa, 2014, section 13.3).

During the exposure the image is swept along a line, at a position that is a parabola in time. The sweep keeps pace with
each object on that line at some moment, whatever the object's speed, so all get nearly the same PSF. One deconvolution
then sharpens them all.
"""

from typing import Annotated, cast

import numpy as np
from numpy.typing import ArrayLike

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import as_input
from napari_blurkit._arrays.linear_light import Gamma, in_linear_light
from napari_blurkit._core.options import Range, Strength
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Kernel
from napari_blurkit._image.homographies import shutter_times, translation_matrices, unit_vector
from napari_blurkit.deblur.methods import Method
from napari_blurkit.motion.blur import Blur
from napari_blurkit.motion.path import POSE_COUNT, Poses
from napari_blurkit.psf.results import label_kernel

Extent = Annotated[float, Range(1, 190)]
Direction = Annotated[float, Range(-360, 360)]

_PSF_ERROR = 0.04
"""The error that decoding allows for, since the tail of the PSF differs with an object's speed. More is smoother."""


@capability
def sweep_psf(
    extent: Extent = 26.0,
    *,
    angle: Direction = 0.0,
    travel: Annotated[float, Range(-380, 380)] = 0.0,
    like: ArrayLike | None = None,
) -> Kernel:
    """Make the PSF of a sweep that slows down, turns in the middle of the exposure, and speeds back.

    Parameters
    ----------
    extent
        How far the image is from the turning point at the start and at the end, in pixels.
    angle
        Its direction from there, in degrees counter-clockwise from +X.
    travel
        How far an object itself moves along that line during the exposure, in pixels. Up to about twice the extent, it
        changes only the PSF's tail.
    like : (..., Y, X) array
        An image whose pixel size the kernel takes.

    Returns
    -------
    psf : (M, N) float32 array
        With odd sides, a sum of 1, and its peak in the middle. It is a DataArray if `like` is one.

    See Also
    --------
    decode_sweep : Undo this blur.

    Examples
    --------
    An object that moves by 20 pixels is blurred almost as a still one is:

    >>> import napari_blurkit as bk
    >>> still = bk.coded.sweep_psf(26)
    >>> moving = bk.coded.sweep_psf(26, travel=20)
    >>> bool(abs(moving.max() - still.max()) < 0.01)
    True
    """
    path = Poses.of(_sweep_matrices(extent, angle, travel), timed=False)
    kernel_shape = path.reach(Box.of((1, 1)))
    kernel = path.kernels(np.zeros(2), kernel_shape)
    source = None if like is None else as_input(like, None, "I")
    psf: Kernel = label_kernel(kernel, "YX", source)
    return psf


@capability
@in_linear_light()
def decode_sweep(
    image: A,
    *,
    extent: Extent = 26.0,
    angle: Direction = 0.0,
    strength: Strength = 1.0,
    gamma: Gamma = None,
    axes: str | None = None,
) -> A:
    """Undo a parabolic sweep, and with it the blur of all that moved along its line.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB.
    extent
        How far the image is from the turning point at the start and at the end, in pixels.
    angle
        Its direction from there, in degrees counter-clockwise from +X.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    gamma
        The light is the value to this power: 1 for a scientific camera, and about 2.2 for a photograph. By default,
        as the image's file says, or else 1.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    sharp : float32 array
        Of the image's shape and units, and lazy if the image is. Each object is where it was when the sweep kept pace
        with it.

    See Also
    --------
    sweep_psf : The PSF that is undone.

    References
    ----------
    .. [1] Levin, Sand, Cho, Durand and Freeman, "Motion-invariant photography", ACM Transactions on Graphics 27(3),
       2008.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> sample = bk.simulate.strobed(system="sweep")  # Three strips, each at its own speed.
    >>> blurred, truth = sample.blurred[60:140], sample.image[60:140]
    >>> sharp = bk.coded.decode_sweep(blurred, extent=26)
    >>> bool(abs(sharp - truth).mean() < 0.5 * abs(blurred - truth).mean())
    True
    """
    path = Poses.of(_sweep_matrices(extent, angle, travel=0))
    blur = Blur.fixed(as_input(image, axes, "I"), path)
    return cast("A", blur.deconvolve(Method(strength=strength), _PSF_ERROR))


def sweep_positions(extent: float, travel: float) -> Array:
    """Return where an object's image is during the exposure, in pixels from the point at which it turns."""
    times = shutter_times(2 * POSE_COUNT)
    positions = 4 * extent * times**2 + travel * times
    from_turning_point: Array = positions - positions.min()
    return from_turning_point


def _sweep_matrices(extent: float, angle: float, travel: float) -> Array:
    offsets = np.outer(sweep_positions(extent, travel), unit_vector(angle))
    return translation_matrices(offsets)
