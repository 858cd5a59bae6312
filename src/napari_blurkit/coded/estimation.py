"""`estimate_motion`: how far and which way a coded image has moved (the book's sections 7.7, 11.2.2 and 11.4)."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np

from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given
from napari_blurkit._core.provenance import capability
from napari_blurkit.coded import alpha_matte as matte
from napari_blurkit.coded import spectral_matching as spectrum
from napari_blurkit.coded import trial_decoding as sharpest
from napari_blurkit.coded.codes import FLUTTER, Code, chops_of, taps_of
from napari_blurkit.coded.smear import kernel_along
from napari_blurkit.deblur.sampling import estimation_box, read_brightness, to_unit_range
from napari_blurkit.motion.linear import LEAST_SIDE, Angle
from napari_blurkit.psf.results import as_kernel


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
    kernel
        The PSF, for `deblur.deconvolve`, or None.
    """

    length: float
    angle: float
    course: dict[str, float]
    kernel: Any

    def __str__(self) -> str:
        if not self.length:
            return "No blur of this code was found. Check the code, or draw a box that the moving object fills."
        more = "".join(f", {name.replace('_', ' ')} {value:.3g}" for name, value in self.course.items())
        return f"It moved {self.length:.1f} px toward {self.angle:.1f}°{more}."


@capability
def estimate_motion(
    image: Any,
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
    image
        Grey or RGB. With further axes, the middle plane is measured.
    code
        A 1 for each open chop and a 0 for each closed one.
    method
        "spectrum" is for a textured object that fills the image, and is blurred by up to a third of it.
        "matte" is for an alpha matte, or a plain object on
        a plain ground, and a code with a long pulse. "binary" is for a barcode or another target of two levels.
    motion
        For "spectrum", how the speed changes along the line.
    angle
        The line of the motion, in degrees, if it is known. Which way it went is still measured.
    shapes
        A box to measure in. Of several, the last counts.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    CodedMotion
    """
    chops, planes = chops_of(code), as_planes(image, axes, LEAST_SIDE if method == "spectrum" else 8)
    if motion != "constant" and method != "spectrum":
        raise InputError(f'motion={motion!r} needs method="spectrum".')
    unit = to_unit_range(read_brightness(planes, estimation_box(planes, shapes, 8))[0])
    nothing, course = CodedMotion(0.0, np.nan, {}, None), dict[str, float]()
    if not np.ptp(unit):
        return nothing
    if method == "spectrum":
        length, angle, course, taps = spectrum.found_in(unit, chops, motion, angle)
    else:
        length, angle = (matte.found_in if method == "matte" else sharpest.most_binary)(unit, chops, angle)
        taps = taps_of(chops, length or 1)
    if not length:
        return nothing
    angle = round(angle + 180 * sharpest.is_backward(unit, taps, angle), 1) % 360
    kernel = kernel_along(np.pad(taps, (0, 1 - len(taps) % 2)), angle).clip(0).astype(np.float32)
    return CodedMotion(round(length, 2), round(angle, 2), course, as_kernel(kernel / kernel.sum(), "YX", planes.source))
