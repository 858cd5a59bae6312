"""Linear motion blur: measuring a straight, even streak from the image's cepstrum, and undoing it."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.linear_light import Gamma, in_linear_light
from napari_blurkit._arrays.tables import table_of
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given, Range, Strength, Unset
from napari_blurkit._core.progress import stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Numbers
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.result_check import kernel_improves
from napari_blurkit.deblur.sampling import estimation_box, most_textured_window, read_brightness, to_unit_range
from napari_blurkit.motion.blur import Blur, Deblurred, NotFound, Place, Solver
from napari_blurkit.motion.cepstrum import MIN_LENGTH, match_linear_blur
from napari_blurkit.motion.path import Poses
from napari_blurkit.psf.results import voxel_size_of

Length = Annotated[float | None, Range(0, 390)]
Angle = Annotated[float | None, Range(-360, 360)]

MIN_SIDE = 32
"""Of a plane in which a streak can be measured, in pixels."""
_MAX_LENGTH = 170
_LENGTH_STEP = 0.2
"""In pixels: the longest streak that is tried, and the step between lengths. A finer step is slower."""
_CHECKED_SIDE = 512
"""Of the part in which a streak that was measured is tried out, in pixels."""
_NO_STREAK = (
    "No straight streak explains the image, so it was left as it is. "
    "If it is blurred all the same, as by a curved shake, try deblur.blind."
)


@dataclass(frozen=True)
class Streak:
    """What `estimate_linear` returns. Printing it says what was found. With further axes, each number is an array.

    Attributes
    ----------
    length
        In pixels, and 0 if there is no streak.
    angle
        In degrees counter-clockwise from +X, from 0 to 180, and NaN if there is no streak.
    speed
        In µm/s, if the image is calibrated and the exposure is given. Otherwise None.
    table
        A row for each plane, with these and the ``score``, which is over 8 for a streak.
    """

    length: Numbers
    angle: Numbers
    speed: Numbers | None
    table: pd.DataFrame

    def __str__(self) -> str:
        streaks = self.table[self.table["length (px)"] > 0]
        if streaks.empty:
            return "There is no streak: the image is sharp, or its blur is short, curved or round."
        if len(self.table) == 1:
            subject = "The streak is"
        else:
            subject = f"{len(streaks)} of {len(self.table)} planes have a streak, typically"
        median = streaks.median(numeric_only=True)
        speed = f", which is {median['speed (µm/s)']:.3g} µm/s" if "speed (µm/s)" in median else ""
        return f"{subject} {median['length (px)']:.1f} px long at {median['angle (°)']:.1f}°{speed}."


@capability
def estimate_linear(
    image: ArrayLike,
    *,
    shapes: Annotated[Any, Given.SHAPES] = None,
    exposure: Annotated[float | None, Range(1e-6, 1e5), Unset("unknown")] = None,
    axes: str | None = None,
) -> Streak:
    """Measure the length and the angle of a straight, even streak, from 4 pixels to a quarter of the image.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. Each plane is measured, on the mean of its channels.
    shapes : list of (N, 2) arrays
        A box to measure in, in pixels. Of several, the last counts.
    exposure
        In seconds, for the speed.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    streak : Streak
        Its ``length`` in pixels, ``angle`` in degrees and ``speed`` in µm/s are floats for one plane, and otherwise
        arrays with a value for each.

    See Also
    --------
    deblur_linear : Measures the streak and removes it.

    References
    ----------
    A. Rajagopalan and R. Chellappa (editors), "Motion Deblurring", 2014, section 11.2.2.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> from scipy import ndimage
    >>> from skimage import data
    >>> blurred = ndimage.uniform_filter1d(data.camera()[60:316, 120:376], 15, axis=0)
    >>> streak = bk.motion.estimate_linear(blurred)
    >>> round(streak.length), round(streak.angle)
    (15, 90)
    """
    planes = as_planes(image, axes, MIN_SIDE)
    source = planes.source
    mapped = planes.mapped.replace("C", "")
    lengths, angles, scores = _measure_planes(planes, estimation_box(planes, shapes, MIN_SIDE), mapped)

    columns = {"length (px)": lengths, "angle (°)": angles, "score": scores}
    speed = None
    pixel_size = voxel_size_of(source)
    if "Y" in pixel_size and "X" in pixel_size:
        theta = np.radians(np.nan_to_num(angles))
        microns_per_pixel = np.hypot(pixel_size["Y"] * np.sin(theta), pixel_size["X"] * np.cos(theta))
        columns["length (µm)"] = lengths * microns_per_pixel
        if exposure:
            columns["speed (µm/s)"] = columns["length (µm)"] / exposure
            speed = source.wrap_numbers(columns["speed (µm/s)"], mapped)
    return Streak(
        length=source.wrap_numbers(lengths, mapped),
        angle=source.wrap_numbers(angles, mapped),
        speed=speed,
        table=table_of(source.array, mapped, columns),
    )


@capability
@in_linear_light()
def deblur_linear(
    image: A,
    *,
    length: Length = None,
    angle: Angle = None,
    shapes: Annotated[Any, Given.SHAPES] = None,
    strength: Strength = 1.0,
    method: Solver = "sparse",
    gamma: Gamma = None,
    axes: str | None = None,
) -> Deblurred[A]:
    """Undo a straight, even streak, such as a scanning stage leaves.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. A plane in which no streak is found, or none whose removal improves it, is left as it is.
    length
        In pixels. By default it is measured in each plane.
    angle
        In degrees counter-clockwise from +X. By default it is measured in each plane.
    shapes : list of (N, 2) arrays
        A box to measure the streak in, in pixels. Of several, the last counts.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    method
        "sparse" keeps edges sharp, "richardson_lucy" suits dim light, and "wiener" is linear.
    gamma
        The light is the value to this power: 1 for a scientific camera, and about 2.2 for a photograph. By default,
        as the image's file says, or else 1.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    result : Deblurred
        Its ``image`` is float32, with the shape and the units of the input, and shows the middle of the exposure.

    See Also
    --------
    estimate_linear : Only measures the streak.
    deblur_objects : For things that moved over a still background.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> from scipy import ndimage
    >>> from skimage import data
    >>> sharp = data.camera()[60:316, 120:376].astype(float)
    >>> blurred = ndimage.uniform_filter1d(sharp, 15, axis=0)
    >>> result = bk.motion.deblur_linear(blurred)
    >>> print(result)
    The blur is about 15 px long.
    >>> print((result.image - sharp).std() < 0.5 * (blurred - sharp).std())
    True
    """
    planes = as_planes(image, axes, MIN_SIDE)
    if length is not None and angle is not None:
        blur = Blur.fixed(planes.source, Poses.straight(length, angle))
    else:
        box = estimation_box(planes, shapes, MIN_SIDE)
        blur = Blur(planes.source, partial(_estimate_path, planes, box, length, angle))
    return Deblurred(blur, blur.deconvolve(Method(method, strength)))


class StreakFit(NamedTuple):
    """The streak in one plane, in pixels and degrees. With none, its length is 0 and its angle is NaN."""

    length: float
    angle: float
    score: float


def fit_streak(
    grey: Array, length: float | None = None, angle: float | None = None, max_share: float = 0.25
) -> StreakFit:
    """Measure a streak of up to `max_share` of the plane's longer side. A length or an angle that is given is kept."""
    if length is None:
        lengths = np.arange(MIN_LENGTH, min(max_share * max(grey.shape), _MAX_LENGTH), _LENGTH_STEP)
    elif MIN_LENGTH <= length <= max(grey.shape) / 2:
        lengths = np.array([length])
    else:
        raise InputError(
            f"The angle of a streak of {length:g} px cannot be measured in {grey.shape} pixels. Give angle= too."
        )
    match = match_linear_blur(to_unit_range(grey), lengths, _streak_power, angle)
    if not match.is_significant:
        return StreakFit(0.0, np.nan, match.score)
    return StreakFit(round(lengths[match.index], 2), match.angle if angle is None else angle, match.score)


def _streak_power(length: float, frequencies: Array) -> Array:
    """Return the power spectrum of an even streak, along it."""
    return np.sinc(length * frequencies) ** 2


def _measure_planes(planes: Stack, box: Box, mapped: str) -> Array:
    """Return the lengths, the angles and the scores, as (3, ...) with a value for each place on the `mapped` axes."""
    mapped_shape = tuple(planes.size_of(axis) for axis in mapped)
    indices = list(np.ndindex(mapped_shape))
    fits = np.empty((*mapped_shape, 3))
    for n, index in enumerate(indices):
        with stage(n / len(indices), (n + 1) / len(indices)):
            place = dict(zip(mapped, index, strict=True))
            fits[index] = fit_streak(read_brightness(planes, box, place=place)[0])
    return np.moveaxis(fits, -1, 0)


def _estimate_path(planes: Stack, box: Box, length: float | None, angle: float | None, place: Place) -> Poses:
    grey = read_brightness(planes, box, place=place)[0]
    streak = fit_streak(grey, length, angle)
    if not streak.length:
        return NotFound.because(_NO_STREAK)  # Still planes are usual in a series, and need no warning.
    path = Poses.straight(streak.length, streak.angle)
    kernel = path.kernels(np.zeros(2), path.reach(box))
    stretched = to_unit_range(grey)
    if not kernel_improves(stretched[most_textured_window(stretched, _CHECKED_SIDE)], kernel):
        return NotFound.because(_NO_STREAK, place)
    return path
