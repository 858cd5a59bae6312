"""A straight streak: measuring it from the image alone, and undoing it."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.tables import table_of
from napari_blurkit._chunked.planes import as_planes
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given, Range, Unset
from napari_blurkit._core.progress import stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit.deblur.deconvolution import Strength
from napari_blurkit.deblur.methods import Method
from napari_blurkit.deblur.sampling import estimation_box, read_brightness, to_unit_range
from napari_blurkit.motion.blur import Blur, Deblurred, Place, Solver
from napari_blurkit.motion.cepstrum import SHORTEST, best_line
from napari_blurkit.motion.path import Poses
from napari_blurkit.psf.results import voxel_size_of

Length = Annotated[float | None, Range(0, 390)]
Angle = Annotated[float | None, Range(-360, 360)]

LEAST_SIDE = 32
_LONGEST = 170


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

    length: Any
    angle: Any
    speed: Any
    table: pd.DataFrame

    def __str__(self) -> str:
        if (found := self.table[self.table["length (px)"] > 0]).empty:
            return "There is no streak: the image is sharp, or its blur is short, curved or round."
        typical = found.median(numeric_only=True)
        speed = f", which is {typical['speed (µm/s)']:.3g} µm/s" if "speed (µm/s)" in typical else ""
        subject = (
            "The streak is"
            if len(self.table) == 1
            else f"{len(found)} of {len(self.table)} planes have a streak, typically"
        )
        return f"{subject} {typical['length (px)']:.1f} px long at {typical['angle (°)']:.1f}°{speed}."


@capability
def estimate_linear(
    image: Any,
    *,
    shapes: Annotated[Any, Given.SHAPES] = None,
    exposure: Annotated[float | None, Range(1e-6, 1e5), Unset("unknown")] = None,
    axes: str | None = None,
) -> Streak:
    """Measure the length and the angle of a straight, even streak, from 4 pixels to a quarter of the image.

    Parameters
    ----------
    image
        Grey or RGB. Each plane is measured, on the mean of its channels.
    shapes
        A box to measure in. Of several, the last counts.
    exposure
        In seconds, for the speed.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    Streak

    References
    ----------
    A. Rajagopalan and R. Chellappa (editors), "Motion Deblurring", 2014, section 11.2.2.
    """
    planes = as_planes(image, axes, LEAST_SIDE)
    source, box, mapped = planes.source, estimation_box(planes, shapes, LEAST_SIDE), planes.mapped.replace("C", "")
    found = np.empty((*(source.array.sizes[axis] for axis in mapped), 3))
    for n, index in enumerate(places := list(np.ndindex(found.shape[:-1]))):
        with stage(n / len(places), (n + 1) / len(places)):
            found[index] = streak_in(read_brightness(planes, box, place=dict(zip(mapped, index, strict=True)))[0])
    length, angle, score = np.moveaxis(found, -1, 0)
    columns, steps = {"length (px)": length, "angle (°)": angle, "score": score}, voxel_size_of(source)
    if {"Y", "X"} <= set(steps):
        turn = np.radians(np.nan_to_num(angle))
        columns["length (µm)"] = length * np.hypot(steps["Y"] * np.sin(turn), steps["X"] * np.cos(turn))
        if exposure:
            columns["speed (µm/s)"] = columns["length (µm)"] / exposure
    speed = source.wrap_numbers(columns["speed (µm/s)"], mapped) if "speed (µm/s)" in columns else None
    return Streak(
        source.wrap_numbers(length, mapped),
        source.wrap_numbers(angle, mapped),
        speed,
        table_of(source.array, mapped, columns),
    )


@capability
def deblur_linear(
    image: A,
    *,
    length: Length = None,
    angle: Angle = None,
    shapes: Annotated[Any, Given.SHAPES] = None,
    strength: Strength = 1.0,
    method: Solver = "sparse",
    axes: str | None = None,
) -> Deblurred[A]:
    """Undo a straight, even streak, such as a scanning stage leaves.

    Parameters
    ----------
    image
        Grey or RGB. A plane in which no streak is found is left as it is.
    length
        In pixels. By default it is measured in each plane.
    angle
        In degrees counter-clockwise from +X. By default it is measured in each plane.
    shapes
        A box to measure the streak in. Of several, the last counts.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    method
        "sparse" keeps edges sharp, "richardson_lucy" suits dim light, and "wiener" is linear.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    Deblurred
    """
    planes = as_planes(image, axes, LEAST_SIDE)
    if length is not None and angle is not None:
        blur = Blur.fixed(planes.source, Poses.straight(length, angle))
    else:
        blur = Blur(
            planes.source, partial(_measured, planes, estimation_box(planes, shapes, LEAST_SIDE), length, angle)
        )
    return Deblurred(blur, blur.undone(Method(method, strength)))


def streak_in(
    grey: Array, length: float | None = None, angle: float | None = None, share: float = 0.25
) -> tuple[float, float, float]:
    """Return the length, which is at most this `share` of the plane, the angle and the score. What is given is kept."""
    if length is not None and not SHORTEST <= length <= max(grey.shape) / 2:
        raise InputError(
            f"The angle of a streak of {length:g} px cannot be measured in {grey.shape} pixels. Give it too."
        )
    unit, lengths = to_unit_range(grey), np.arange(SHORTEST, min(share * max(grey.shape), _LONGEST), 0.2)
    lengths = lengths if length is None else np.array([length])
    match = best_line(unit, lengths, lambda one, f: np.sinc(one * f) ** 2, angle)
    if not match.is_clear:
        return 0.0, np.nan, match.score
    return round(lengths[match.index], 2), match.angle if angle is None else angle, match.score


def _measured(planes: Stack, box: Box, length: float | None, angle: float | None, place: Place) -> Poses:
    length, angle, _ = streak_in(read_brightness(planes, box, place=place)[0], length, angle)
    return Poses.straight(length, angle if length else 0)
