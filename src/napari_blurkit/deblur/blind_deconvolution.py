"""`blind`: blind deconvolution of one image, or of several frames of one scene.

The kernel is estimated in one window that has many edges (`estimate`), and the whole image is then deconvolved with it.
"""

from dataclasses import dataclass
from typing import Annotated, Any, Generic, Literal

import numpy as np

from napari_blurkit._arrays.axes import stack_axis
from napari_blurkit._arrays.inputs import InputArray
from napari_blurkit._arrays.linear_light import DECODED_BY, Gamma, in_linear_light
from napari_blurkit._chunked.output import wrap_output
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Advanced, Given, Range, Strength
from napari_blurkit._core.progress import quietly, warn
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats, Kernel
from napari_blurkit.deblur.deconvolution import deconvolve_blocks
from napari_blurkit.deblur.kernel_estimation import SHARP_SPREAD, estimate_kernels, kernel_spread, outline_length
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.multiframe import deconvolve_frames, match_frames
from napari_blurkit.deblur.psf_preparation import Psf
from napari_blurkit.deblur.result_check import ESTIMATED_PSF_ERROR, kernel_improves
from napari_blurkit.deblur.sampling import estimation_box, most_textured_window, read_brightness, to_unit_range
from napari_blurkit.maps.perceptual import blur_probability
from napari_blurkit.psf.results import label_kernel

CLEARLY_SHARP = 0.15
"""A mean blur probability. Stripes and strokes pass for a streak, so what looks sharper is not even tried."""
_CLEARLY_BLURRED = 0.7
"""A mean blur probability. Above it, an image in which no blur is found is still not called sharp."""

_COLLAPSED_SPREAD = 0.1
"""As a share of the size. A photograph whose kernel spreads less is tried once more. More does that more often."""
_FAR_LONGER = 2.5
"""Two estimates of one blur differ by less than this factor in their spread."""

_LEAST_SIDE = 32
_LEAST_WINDOW_SIDE = 384
_WINDOW_SIDE_IN_KERNELS = 10
"""A larger window gives a steadier kernel, and takes longer."""
_MOST_FRAMES = 16
_MOST_LIGHT_ON_RIM = 0.02
"""A kernel with a larger share of its light in its outermost pixels has probably been cut off."""
_LONGEST_TRUSTED_OUTLINE = 5
"""In sides of the kernel. Beyond it, most kernels gain little."""


@dataclass(frozen=True)
class Restoration(Generic[A]):
    """What `blind` returns. Printing it says what was found.

    Attributes
    ----------
    image : (..., Y, X) or (..., Y, X, S) float32 array
        The restored image, in the input's units.
    kernel : (N, N) or (T, N, N) float32 array
        The PSF that was found, with a sum of 1. With ``joint``, one for each frame, along a first axis.
    already_sharp : bool
        Whether the image has no blur to remove. Then a single image keeps its values. So it does if no kernel improves
        it, and the kernel is then a single pixel.
    """

    image: A
    kernel: Kernel
    already_sharp: bool

    def __str__(self) -> str:
        values = np.asarray(self.kernel)
        is_joint = values.ndim == 3
        if self.already_sharp and is_joint:
            return "The frames are already sharp, and were only merged."
        if self.already_sharp:
            return "The image is already sharp, and was left as it is."
        kernels = values.reshape(-1, *values.shape[-2:])
        if all(kernel.max() == 1 for kernel in kernels):
            outcome = "the first frame was returned" if is_joint else "it was left"
            return (
                f"No blur could be found whose removal improves the image, so {outcome} as it is. "
                "Try another size, or a box with edges."
            )

        # An even streak is the root of 12 times as long as its standard deviation.
        lengths = ", ".join(f"{np.sqrt(12) * kernel_spread(kernel):.0f}" for kernel in kernels)
        summary = f"The blur is about {lengths} px long."
        light_on_rim = max(1 - kernel[1:-1, 1:-1].sum() for kernel in kernels)
        if light_on_rim > _MOST_LIGHT_ON_RIM:
            summary += " It reaches the kernel's rim, so try a larger size."
        if max(outline_length(kernel) for kernel in kernels) > _LONGEST_TRUSTED_OUTLINE * values.shape[-1]:
            summary += " The kernel is ragged, and may be wrong: compare the result with the input."
        return summary


@capability
@in_linear_light()
def blind(
    image: A,
    *,
    size: Annotated[int, Range(3, 151)] = 31,
    shapes: Annotated[Any, Given.SHAPES] = None,
    strength: Strength = 1.0,
    joint: bool = False,
    prior: Annotated[Literal["edges", "normalised", "marginal"], Advanced] = "edges",
    gamma: Gamma = None,
    axes: str | None = None,
) -> Restoration[A]:
    """Estimate a blur, such as a shake's, from the image itself, and undo it.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. With further axes, the blur of the middle plane is taken out of all.
    size
        The kernel's side, in pixels: a little more than the longest streak.
    shapes : list of (N, 2) arrays
        A box to estimate the blur in, as (row, column) corners in pixels. Of several, the last counts. By default,
        the part with the most edges.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    joint
        The frames show one scene, each with a blur of its own, and become one image. A short, noisy exposure can
        be among them. Each is matched to the first in position and brightness.
    prior
        How sharp edges are guessed: "edges" selects the strong ones, "normalised" makes gradients sparse for their
        energy, and "marginal" averages over all likely scenes.
    gamma
        The light is the value to this power: 1 for a scientific camera, and about 2.2 for a photograph. By default,
        as the image's file says, or else 1.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    Restoration
        The restored image, as float32 in the input's units, and the kernel. The image has the input's shape, less the
        frames' axis with `joint`. The kernel is estimated at once. The image is lazy if the input is.

    See Also
    --------
    deconvolve : For a PSF that is known.
    selective : For a blur that covers only a part of the image.

    References
    ----------
    A. Rajagopalan and R. Chellappa (editors), "Motion Deblurring", 2014, sections 1.2 and 5.3.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> blurred = bk.simulate.shaken().blurred[80:240, 170:330]
    >>> result = bk.deblur.blind(blurred, size=21)
    >>> result.kernel.shape, result.already_sharp
    ((21, 21), False)
    >>> bk.metrics.sharpness_index(result.image) > 2 * bk.metrics.sharpness_index(blurred)
    True
    """
    size |= 1  # A kernel's sides are odd.
    least_side = max(2 * size, _LEAST_SIDE)
    planes = as_planes(image, axes, least_side, leading="T" if joint else "I")
    frame_axis = _frame_axis(planes.source) if joint else ""
    greys = read_brightness(planes, estimation_box(planes, shapes, least_side), frame_axis)
    if joint:
        return _restore_frames(Stack.of(planes.source, frame_axis), greys, size, prior, strength)
    return _restore_image(planes.source, greys[0], size, prior, strength)


def estimation_window(stretched: Floats, size: int) -> tuple[slice, slice]:
    """Choose the part of a plane from 0 to 1 in which to estimate a kernel of `size`."""
    return most_textured_window(stretched, max(_LEAST_WINDOW_SIDE, _WINDOW_SIDE_IN_KERNELS * size))


def _frame_axis(source: InputArray) -> str:
    axis = stack_axis(source.axes, source.array.shape, "T")
    count = source.array.sizes[axis]
    if count > _MOST_FRAMES:
        raise InputError(f"joint=True takes up to {_MOST_FRAMES} frames, not {count}. Choose the sharpest.")
    return axis


def _restore_image(source: InputArray, grey: Array, size: int, prior: str, strength: float) -> Restoration[Any]:
    """Estimate one kernel in a window of `grey`, and take it out of every plane."""
    kernel, already_sharp = _find_kernel(grey, size, prior)
    encoding = source.array.attrs.get(DECODED_BY)
    spread = 0 if kernel is None else kernel_spread(kernel)
    if encoding and not already_sharp and spread < _COLLAPSED_SPREAD * size:
        # A JPEG may hold linear values. Undoing a curve that is not there can hide a long shake altogether.
        with quietly():
            as_stored, _ = _find_kernel(encoding.encode(grey), size, prior)
        if as_stored is not None and kernel_spread(as_stored) > _FAR_LONGER * spread:
            kernel = as_stored
            warn(
                "The blur showed only in the values as they are stored, so they may be linear, whatever the file says. "
                "If the result has dark halos, set gamma=1."
            )
    if kernel is None:
        return _leave_unchanged(source, size, already_sharp)

    psf = Psf(kernel[np.newaxis, np.newaxis, np.newaxis], z_axis="")
    restored = deconvolve_blocks(source, psf, Method(strength=strength), misfit=ESTIMATED_PSF_ERROR)
    return Restoration(restored, label_kernel(kernel, "YX", source), already_sharp=False)


def _find_kernel(grey: Array, size: int, prior: str) -> tuple[Array | None, bool]:
    """Return a kernel that improves a plane, if one is found, and whether the plane is sharp already."""
    stretched = to_unit_range(grey)
    sample = stretched[estimation_window(stretched, size)]
    probability = blur_probability(sample).mean()
    if not np.ptp(sample):
        return None, False
    if probability < CLEARLY_SHARP:
        return None, True
    kernel = estimate_kernels([sample], size, prior)[0]
    if kernel_spread(kernel) < SHARP_SPREAD:
        return None, bool(probability < _CLEARLY_BLURRED)
    return (kernel if kernel_improves(sample, kernel) else None), False


def _restore_frames(frames: Stack, greys: Array, size: int, prior: str, strength: float) -> Restoration[Any]:
    """Estimate a kernel for each frame in one window of `greys`, and merge the frames."""
    stretched = [to_unit_range(grey) for grey in greys]
    window = estimation_window(stretched[0], size)
    for index, frame in enumerate(stretched):
        if not np.ptp(frame[window]):
            raise InputError(f"Frame {index} is blank where the blur is estimated. Leave it out.")

    match = match_frames(greys, stretched, window, size)
    kernels = estimate_kernels(match.windows, size, prior)
    already_sharp = all(_is_sharp(sample, kernel) for sample, kernel in zip(match.windows, kernels, strict=True))
    # One frame may well ring on its own, where the others make up for it.
    has_failed = not already_sharp and not any(map(kernel_improves, match.windows, kernels))
    if already_sharp or has_failed:
        kernels = np.stack([_identity_kernel(size)] * len(kernels))
    if has_failed:
        first_frame = frames.source.array.isel({frames.along: 0}, drop=True)
        merged = wrap_output(frames.source, first_frame.astype(np.float32))
    else:
        merged = deconvolve_frames(frames, kernels, match, strength, ESTIMATED_PSF_ERROR)
    return Restoration(merged, label_kernel(kernels, f"{frames.along}YX", frames.source), already_sharp)


def _is_sharp(sample: Floats, kernel: Array) -> bool:
    return kernel_spread(kernel) < SHARP_SPREAD or bool(blur_probability(sample).mean() < CLEARLY_SHARP)


def _leave_unchanged(source: InputArray, size: int, already_sharp: bool) -> Restoration[Any]:
    image = wrap_output(source, source.array.astype(np.float32))
    return Restoration(image, label_kernel(_identity_kernel(size), "YX", source), already_sharp)


def _identity_kernel(size: int) -> Floats:
    return np.pad(np.ones((1, 1), np.float32), size // 2)
