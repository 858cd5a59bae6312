"""The motion-invariant sweep: a parabola blurs all that moves along it alike (the book's section 13.3)."""

from typing import Annotated, Any

import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import as_input
from napari_blurkit._core.options import Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit._image.homographies import shutter_times, translation_matrices, unit_vector
from napari_blurkit.deblur.deconvolution import Strength
from napari_blurkit.deblur.methods import Method
from napari_blurkit.motion.blur import Blur
from napari_blurkit.motion.path import POSES, Poses
from napari_blurkit.psf.results import as_kernel

Extent = Annotated[float, Range(1, 190)]
Direction = Annotated[float, Range(-360, 360)]

_MISFIT = 0.04
"""The tail of the PSF differs with an object's speed."""


@capability
def sweep_psf(
    extent: Extent = 26.0, *, angle: Direction = 0.0, travel: Annotated[float, Range(-380, 380)] = 0.0, like: Any = None
) -> Any:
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
    like
        An image whose pixel size the kernel takes.

    Returns
    -------
    array
        Its peak is in the middle.
    """
    path = Poses.of(translation_matrices(np.outer(parabola(extent, travel), unit_vector(angle))), timed=False)
    return as_kernel(
        path.kernels(np.zeros(2), path.reach(Box.of((1, 1)))), "YX", None if like is None else as_input(like, None, "I")
    )


@capability
def decode_sweep(
    image: A, *, extent: Extent = 26.0, angle: Direction = 0.0, strength: Strength = 1.0, axes: str | None = None
) -> A:
    """Undo a parabolic sweep, and with it the blur of all that moved along its line.

    Parameters
    ----------
    image
        Grey or RGB.
    extent
        How far the image is from the turning point at the start and at the end, in pixels.
    angle
        Its direction from there, in degrees counter-clockwise from +X.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    array
        float32, and lazy if the image is. Each object is where it was when the sweep kept pace with it.
    """
    path = Poses.of(translation_matrices(np.outer(parabola(extent, 0), unit_vector(angle))))
    return Blur.fixed(as_input(image, axes, "I"), path).undone(Method(strength=strength), _MISFIT)  # type: ignore[no-any-return]


def parabola(extent: float, travel: float) -> Array:
    """Return where an object's image is over the exposure, from where it stood still."""
    places = 4 * extent * shutter_times(2 * POSES) ** 2 + travel * shutter_times(2 * POSES)
    return places - places.min()  # type: ignore[no-any-return]
