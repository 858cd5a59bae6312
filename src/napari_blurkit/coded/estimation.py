"""`estimate_motion`: how far and which way a coded image has moved.

The three methods are from sections 7.7, 11.2.2 and 11.4 of Rajagopalan and Chellappa (2014), and each has a module.
They find only the line of the motion. Which way along it the object went is then settled by decoding both ways.
"""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array, Floats, Kernel
from napari_blurkit.coded.alpha_matte import estimate_from_matte
from napari_blurkit.coded.codes import FLUTTER, Code, parse_code
from napari_blurkit.coded.linear_blur import LinearBlur
from napari_blurkit.coded.smear import streak_kernel
from napari_blurkit.coded.spectral_matching import estimate_from_spectrum
from napari_blurkit.coded.trial_decoding import estimate_from_binary_target, is_reversed
from napari_blurkit.deblur.sampling import estimation_box, read_brightness, to_unit_range
from napari_blurkit.motion.linear import MIN_SIDE, Angle
from napari_blurkit.psf.results import label_kernel

_MIN_SIDE = 8
"""In pixels, of a box, and of an image whose spectrum is not needed."""


@dataclass(frozen=True)
class CodedMotion:
    """What `estimate_motion` returns. Printing it says what was found.

    Attributes
    ----------
    length
        How far the smear reaches, in pixels, and 0 if none was found.
    angle
        The direction of the motion, in degrees counter-clockwise from +X, from 0 to 360.
    course
        For an accelerating motion, the ``final_speed`` over the mean. For a harmonic one, the ``cycles`` during the
        code and the ``phase`` at its start, in degrees.
    kernel : (M, N) float32 array or None
        The PSF, for `deblur.deconvolve`.
    """

    length: float
    angle: float
    course: dict[str, float]
    kernel: Kernel | None

    def __str__(self) -> str:
        if not self.length:
            return "No blur of this code was found. Check the code, or draw a box that the moving object fills."
        clauses = [f"It moved {self.length:.1f} px toward {self.angle:.1f}°"]
        for name, value in self.course.items():
            clauses.append(f"{name.replace('_', ' ')} {value:.3g}")
        return ", ".join(clauses) + "."


@capability
def estimate_motion(
    image: ArrayLike,
    code: Code = FLUTTER,
    *,
    method: Literal["spectrum", "matte", "binary"] = "spectrum",
    motion: Literal["constant", "accelerating", "harmonic"] = "constant",
    angle: Angle = None,
    shapes: Annotated[Any, Given.SHAPES] = None,
    axes: str | None = None,
) -> CodedMotion:
    """Measure the motion in an image that was exposed with a code.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. With further axes, the middle plane is measured.
    code
        A 1 for each open chop and a 0 for each closed one.
    method
        "spectrum" is for a textured object that fills the image, and is blurred by up to a third of it.
        "matte" is for an alpha matte, or a plain object on a plain ground, and a code with a long pulse.
        "binary" is for a barcode or another target of two levels.
    motion
        For "spectrum", how the speed changes along the line.
    angle
        The line of the motion, in degrees, if it is known. Which way it went is still measured.
    shapes : list of (N, 2) arrays
        A box to measure in, in pixels. Of several, the last counts.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    motion : CodedMotion
        The ``length`` in pixels, the ``angle`` in degrees, and the PSF as ``kernel``.

    See Also
    --------
    decode : Undo a steady motion.
    napari_blurkit.deblur.deconvolve : Undo any motion, given its kernel.

    References
    ----------
    .. [1] Rajagopalan and Chellappa (eds.), *Motion Deblurring*, Cambridge University Press, 2014, chapters 7 and 11.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> sample = bk.simulate.strobed(system="matte")  # It moves by 31 px, toward 200°.
    >>> motion = bk.coded.estimate_motion(sample.blurred, sample.given["code"], method="matte")
    >>> round(motion.length), round(motion.angle)
    (31, 200)
    """
    chops = parse_code(code)
    planes = as_planes(image, axes, MIN_SIDE if method == "spectrum" else _MIN_SIDE)
    if motion != "constant" and method != "spectrum":
        raise InputError(f'motion={motion!r} needs method="spectrum".')
    box = estimation_box(planes, shapes, _MIN_SIDE)
    plane = to_unit_range(read_brightness(planes, box)[0])

    blur = _estimate_blur(plane, chops, method, motion, angle)
    if blur is None:
        return CodedMotion(0.0, np.nan, {}, None)
    direction = blur.angle
    if is_reversed(plane, blur.taps, blur.angle):
        direction += 180
    direction = round(direction, 1) % 360
    kernel = label_kernel(_make_psf(blur.taps, direction), "YX", planes.source)
    return CodedMotion(round(blur.length, 2), round(direction, 2), blur.parameters, kernel)


def _estimate_blur(plane: Floats, chops: Array, method: str, motion: str, angle: float | None) -> LinearBlur | None:
    if not np.ptp(plane):
        return None
    if method == "spectrum":
        return estimate_from_spectrum(plane, chops, motion, angle)
    if method == "matte":
        return estimate_from_matte(plane, chops, angle)
    return estimate_from_binary_target(plane, chops, angle)


def _make_psf(taps: Array, angle: float) -> Floats:
    """Make a PSF that has odd sides, no negative values and a sum of 1."""
    if len(taps) % 2 == 0:
        taps = np.append(taps, 0)
    kernel = streak_kernel(taps, angle).clip(0).astype(np.float32)
    psf: Floats = kernel / kernel.sum()
    return psf
