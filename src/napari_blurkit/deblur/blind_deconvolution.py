"""`blind`: undoing a blur whose PSF is not known, from one image or from several frames of one scene."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Generic, Literal

import numpy as np
from scipy import ndimage
from skimage.registration import phase_cross_correlation

from napari_blurkit._arrays.axes import stack_axis
from napari_blurkit._chunked.blocks import Block
from napari_blurkit._chunked.output import wrap_output
from napari_blurkit._chunked.overlap import map_overlap
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Given, Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit._image.normalization import WHITE, Normalization
from napari_blurkit._inverse.convolution import Convolution, StackedOperator
from napari_blurkit._inverse.operator import Observation
from napari_blurkit.deblur.deconvolution import Strength, deconvolved
from napari_blurkit.deblur.estimate import estimate_kernels, spread_of
from napari_blurkit.deblur.kernel import Psf
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.sampling import estimation_box, most_textured_window, read_brightness, to_unit_range
from napari_blurkit.deblur.statistics import ImageStatistics
from napari_blurkit.maps.perceptual import blur_probability
from napari_blurkit.psf.results import as_kernel, stack_kernels

SHARP_SPREAD = 1.0
"""In pixels. The edges of a sharp photograph alone give a kernel nearly this wide."""
ESTIMATED_PSF_ERROR = 0.022
_LEAST_WINDOW, _WINDOW_IN_KERNELS = 384, 10
_MOST_FRAMES = 16
CLEARLY_SHARP, _BLURRED = 0.15, 0.7


@dataclass(frozen=True)
class Restoration(Generic[A]):
    """What `blind` returns. Printing it says what was found.

    Attributes
    ----------
    image
        The restored image, as float32.
    kernel
        The PSF that was found. With ``joint``, one for each frame, along a first axis.
    already_sharp
        Whether the image has no blur to remove. Then, and if none could be found, a single image keeps its values.
    """

    image: A
    kernel: Any
    already_sharp: bool

    def __str__(self) -> str:
        if self.already_sharp:
            did = "The frames are already sharp, and were only merged."
            return did if self.kernel.ndim == 3 else "The image is already sharp, and was left as it is."
        if np.max(np.asarray(self.kernel)) == 1 and self.kernel.ndim == 2:
            return "No blur could be found, and the image was left as it is. Try another size, or a box with edges."
        stack = np.reshape(np.asarray(self.kernel), (-1, *self.kernel.shape[-2:]))
        is_cut = max(1 - kernel[1:-1, 1:-1].sum() for kernel in stack) > 0.02
        widths = ", ".join(f"{np.sqrt(12) * spread_of(kernel):.0f}" for kernel in stack)
        return f"The blur is about {widths} px long." + " It reaches the kernel's rim, so try a larger size." * bool(
            is_cut
        )


@capability
def blind(
    image: A,
    *,
    size: Annotated[int, Range(3, 151)] = 31,
    shapes: Annotated[Any, Given.SHAPES] = None,
    strength: Strength = 1.0,
    joint: bool = False,
    prior: Annotated[Literal["edges", "normalised", "marginal"], Advanced] = "edges",
    axes: str | None = None,
) -> Restoration[A]:
    """Estimate a blur, such as a shake's, from the image itself, and undo it.

    Parameters
    ----------
    image
        Grey or RGB. With further axes, the blur of the middle plane is taken out of all.
    size
        The kernel's side, in pixels: a little more than the longest streak.
    shapes
        A box to estimate the blur in. Of several, the last counts. By default, the part with the most edges.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    joint
        The frames show one scene, each with a blur of its own, and become one image. A short, noisy exposure can
        be among them. Each is matched to the first in position and brightness.
    prior
        How sharp edges are guessed: "edges" selects the strong ones, "normalised" makes gradients sparse for their
        energy, and "marginal" averages over all likely scenes.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    Restoration
        The kernel is estimated at once. The image is lazy if the input is.

    References
    ----------
    A. Rajagopalan and R. Chellappa (editors), "Motion Deblurring", 2014, sections 1.2 and 5.3.
    """
    size |= 1
    planes = as_planes(image, axes, least := max(2 * size, 32), leading="T" if joint else "I")
    along = stack_axis(planes.source.axes, planes.source.array.shape, "T") if joint else ""
    if along and (count := planes.source.array.sizes[along]) > _MOST_FRAMES:
        raise InputError(f"joint=True takes up to {_MOST_FRAMES} frames, not {count}. Choose the sharpest.")
    greys = read_brightness(planes, estimation_box(planes, shapes, least), along)
    units = [to_unit_range(grey) for grey in greys]
    window = most_textured_window(units[0], max(_LEAST_WINDOW, _WINDOW_IN_KERNELS * size))
    if joint:
        if blank := [n for n, unit in enumerate(units) if not np.ptp(unit[window])]:
            raise InputError(f"Frame {blank[0]} is blank where the blur is estimated. Leave it out.")
        return _from_frames(planes, along, greys, units, window, size, prior, Method(strength=strength))

    source, unit = planes.source, units[0][window]
    # Stripes and strokes pass for a streak, so what looks sharp beyond doubt is not even tried.
    blurred = blur_probability(unit).mean()
    is_blank = not np.ptp(unit)
    if (
        is_blank
        or blurred < CLEARLY_SHARP
        or spread_of(kernel := estimate_kernels([unit], size, prior)[0]) < SHARP_SPREAD
    ):
        unchanged = wrap_output(source, source.array.astype(np.float32))
        return Restoration(
            unchanged, as_kernel(_no_blur(size), "YX", source), bool(blurred < _BLURRED and not is_blank)
        )
    psf = Psf(kernel[np.newaxis, np.newaxis, np.newaxis], z="")
    return Restoration(
        deconvolved(source, psf, Method(strength=strength), misfit=ESTIMATED_PSF_ERROR),
        as_kernel(kernel, "YX", source),
        False,
    )


def _from_frames(
    planes: Stack, along: str, greys: Array, units: list[Floats], window: Any, size: int, prior: str, method: Method
) -> Restoration[Any]:
    softs = [ndimage.gaussian_filter(unit, size / 4) for unit in units]
    shifts = [np.rint(_shift_between(softs[0], soft)).astype(int) for soft in softs]
    moved = [
        ndimage.shift(_filled(grey), shift, order=0, mode="nearest") for grey, shift in zip(greys, shifts, strict=True)
    ]
    levels = [ndimage.gaussian_filter(one[window], size / 2) for one in moved]
    gains, tone = [_gain(levels[0], level) for level in levels], Normalization.of(moved[0][..., np.newaxis])
    alike = [
        tone.levels(np.polyval(gain, one[window])) / np.float32(WHITE) for gain, one in zip(gains, moved, strict=True)
    ]
    found = estimate_kernels(alike, size, prior)
    is_sharp = all(
        spread_of(kernel) < SHARP_SPREAD or blur_probability(frame).mean() < CLEARLY_SHARP
        for kernel, frame in zip(found, alike, strict=True)
    )
    found = np.stack([_no_blur(size)] * len(found)) if is_sharp else found
    # A frame's shift is part of its blur.
    placed = stack_kernels([np.roll(np.pad(k, abs(s).max()), -s, (0, 1)) for k, s in zip(found, shifts, strict=True)])
    frames, halo = Stack.of(planes.source, along), placed.shape[1] + 24
    image = map_overlap(
        partial(_merge, placed, gains, method),
        frames,
        depth=halo,
        statistics=partial(_survey, placed, gains),
        drop_axes=along,
    )
    return Restoration(image, as_kernel(found, f"{along}YX", planes.source), is_sharp)


def _no_blur(size: int) -> Array:
    return np.pad(np.ones((1, 1), np.float32), size // 2)


def _filled(grey: Array) -> Array:
    known = np.isfinite(grey)
    return np.where(known, grey, grey[known].mean() if known.any() else 0).astype(float)


def _shift_between(first: Floats, other: Floats) -> Array:
    taper = np.outer(*(np.hanning(side) for side in first.shape))
    edges = (ndimage.laplace(one) * taper for one in (first, other))
    return phase_cross_correlation(*edges, normalization=None)[0] if first.any() and other.any() else np.zeros(2)


def _gain(first: Array, other: Array) -> Array:
    """Return the line that gives `other` the brightness of `first`. Both are too smooth for blur to matter."""
    slope = first.std() / other.std() if other.std() else 1.0
    return np.array([slope, first.mean() - slope * other.mean()])


def _survey(kernels: Array, gains: Sequence[Array], blocks: Sequence[Block]) -> list[ImageStatistics]:
    return [
        ImageStatistics.of([np.polyval(gain, block.pixels[n]) for block in blocks], kernel).doubting(
            ESTIMATED_PSF_ERROR
        )
        for n, (kernel, gain) in enumerate(zip(kernels, gains, strict=True))
    ]


def _merge(
    kernels: Array, gains: Sequence[Array], method: Method, block: Block, surveys: list[ImageStatistics]
) -> Array:
    frames, lead = [np.polyval(gain, one) for gain, one in zip(gains, block.pixels, strict=True)], surveys[0]
    own = [survey.recording(frame) for survey, frame in zip(surveys, frames, strict=True)]
    scales = [np.float32(survey.normalization.step / lead.normalization.step) for survey in surveys]
    values = [
        one.values * scale + np.float32((s.normalization.black - lead.normalization.black) / lead.normalization.step)
        for one, scale, s in zip(own, scales, surveys, strict=True)
    ]
    saturated = [frame >= survey.ceiling for frame, survey in zip(frames, surveys, strict=True)]
    recording = Observation(
        np.stack(values),
        np.stack([one.weights / scale**2 for one, scale in zip(own, scales, strict=True)]),
        np.stack(saturated),
    )
    operator = StackedOperator([Convolution(kernel, frames[0].shape) for kernel in kernels])
    scene = operator.visible(replace(method, iterations=40).solve(operator, recording, lead))
    return lead.in_units(scene, np.fmax.reduce(frames))
