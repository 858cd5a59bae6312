"""A video from a moving camera, whose frames tell how it moved during each exposure (the book's section 2.5)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Annotated, Any

import cv2
import numpy as np
from scipy import interpolate

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.analysis import analyze
from napari_blurkit._chunked.frames import Clip, as_videos
from napari_blurkit._core.options import Advanced, Range
from napari_blurkit._core.progress import stage, warn
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit._image.homographies import centre_of, shutter_times
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._inverse.operator import Observation
from napari_blurkit._register.flow import flow_from_affine, remap
from napari_blurkit.deblur.deconvolution import Strength
from napari_blurkit.deblur.sampling import most_textured_window, to_unit_range
from napari_blurkit.deblur.statistics import ImageStatistics
from napari_blurkit.motion.blur import MEASURED, survey_of
from napari_blurkit.motion.likelihood import Evidence
from napari_blurkit.motion.multiframe import solved_together
from napari_blurkit.motion.path import Poses
from napari_blurkit.video.options import Channel, First, Last
from napari_blurkit.video.overview import Overview
from napari_blurkit.video.results import Footage

DutyCycle = Annotated[float | None, Range(0.01, 1)]

LEAST_FRAMES = 3
_POSES = 96
_JUDGED_FRAMES, _JUDGED_SIDE = 8, 192
_DUTY_CYCLES = np.arange(0.04, 1.01, 0.02)
_LEAST_SPEED = 2
"""In pixels a frame. Slower motion leaves too little blur to measure."""


@dataclass(frozen=True, eq=False)
class DeblurredVideo(Footage[A]):
    """What `deblur_video` returns. Printing it says what was found.

    Attributes
    ----------
    video
        The restored frames, as float32.
    """

    @cached_property
    def duty_cycle(self) -> Any:
        """The share of a frame's time for which the shutter was open. With further axes, an array of them."""
        return self._studies.numbers(lambda found: found.duty_cycle)

    def __str__(self) -> str:
        return f"{super().__str__()} The duty cycle is {float(np.median(self.duty_cycle)):.2f}."


@capability
def deblur_video(
    frames: A,
    *,
    first: First = 0,
    last: Last = None,
    duty_cycle: DutyCycle = None,
    strength: Strength = 1.0,
    neighbours: Annotated[int, Range(0, 3), Advanced] = 1,
    channel: Channel = None,
    axes: str | None = None,
) -> DeblurredVideo[A]:
    """Deblur each frame of a pan, a scan or a hand-held video of a still scene, by the motion between frames.

    Parameters
    ----------
    frames
        Grey or RGB. Channels move together, and each place on any other axis on its own.
    first
        The first frame to use, counting from 0.
    last
        The last frame to use.
    duty_cycle
        The exposure time over the time between frames. By default it is estimated.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    neighbours
        How many frames on either side help. Their blurs differ, so they hold what this one has lost.
    channel
        The channel, by index or name, that motion is judged in. By default, the mean of all.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    DeblurredVideo
        Its video is lazy if the input is.

    References
    ----------
    A. Rajagopalan and R. Chellappa (editors), "Motion Deblurring", 2014, section 2.5.
    """
    studies = analyze(
        partial(Pan.of, duty_cycle, True), as_videos(frames, axes, LEAST_FRAMES, first, last, channel=channel)
    )
    return DeblurredVideo(studies, studies.video(partial(restored_frame, strength), neighbours, np.float32))


@dataclass(frozen=True, eq=False)
class Pan:
    """How a video moved, and for how long each frame was exposed."""

    overview: Overview
    duty_cycle: float
    surveys: list[ImageStatistics]

    @classmethod
    def of(cls, duty_cycle: float | None, allows_cuts: bool, clip: Clip) -> "Pan":
        """Study a video."""
        with stage(0, 0.7, "Tracking"):
            pan = cls(overview := Overview.of(clip, "rigid", LEAST_FRAMES, is_film=allows_cuts), duty_cycle or 1.0, [])
        with stage(0.7, 1, "Measuring the blur"):
            pan = pan if duty_cycle else replace(pan, duty_cycle=pan._likeliest(clip))
            ((number, pixels),) = clip.map_frames(
                lambda *frame: frame, overview.usable[len(overview.usable) // 2 :][:1]
            )
        path, plane = pan.path(number, number), Box.of(clip.shape)
        return replace(pan, surveys=[survey_of([one], path, plane, MEASURED) for one in np.moveaxis(pixels, 2, 0)])

    def near(self, number: int, numbers: Any) -> list[int]:
        """Choose those frames that show the same scene as one does, and are not spoilt."""
        scenes, faults = self.overview.scenes, self.overview.faults
        return [
            n
            for n in numbers
            if n == number or (0 <= n < len(scenes) and scenes[n] == scenes[number] and not faults[n])
        ]

    def between(self, lead: int, number: int) -> Array:
        """Return the motion from one frame to another."""
        return self.overview.motions[number] @ np.linalg.inv(self.overview.motions[lead])  # type: ignore[no-any-return]

    def path(self, lead: int, number: int) -> Poses:
        """Return a frame's blur, once it is brought onto the grid of `lead`."""
        if len(near := self.near(number, range(number - 3, number + 4))) < 2:
            return Poses.straight(0, 0)
        curve = interpolate.CubicSpline(near, [self.between(number, n) for n in near])
        poses = curve(number + self.duty_cycle * shutter_times(_POSES))
        # What was tracked is the blurred frame, which lies at the mean of its poses.
        poses, there = poses @ np.linalg.inv(poses.mean(0)), self.between(lead, number)
        return Poses.of(np.linalg.inv(there) @ poses @ there)

    def aligned(self, lead: int, number: int, pixels: Array) -> Array:
        """Bring a frame onto the grid of `lead`, with NaN where it has nothing."""
        if number == lead:
            return pixels
        moved, seen = remap(
            pixels, flow_from_affine(self.between(lead, number), self.overview.shape), cv2.INTER_LANCZOS4
        )
        moved[~seen] = np.nan
        return moved

    def _likeliest(self, clip: Clip) -> float:
        """Find the duty cycle that explains best how neighbouring frames differ, and what each lacks."""
        overview, usable = self.overview, self.overview.usable
        speeds = np.linalg.norm(np.gradient(overview.drift, axis=0), axis=1)
        leads = [part[speeds[part].argmax()] for part in np.array_split(usable[1:-1], _JUDGED_FRAMES) if len(part)]
        if not leads or speeds[leads].max() < _LEAST_SPEED:
            warn("The video hardly moves, so its duty cycle cannot be estimated. It is taken to be 0.5.")
            return 0.5
        judges = []
        for lead in leads:
            near = self.near(lead, range(lead - 1, lead + 2))
            greys = dict(clip.map_frames(lambda n, pixels: (n, self._levelled(clip, pixels)), near))
            views = np.array([self.aligned(lead, n, greys[n]) for n in near])
            window = most_textured_window(
                np.where(np.isfinite(views).all(0), to_unit_range(greys[lead]), np.float32(1)),
                min(_JUDGED_SIDE, *(2 * side // 3 for side in clip.shape)),
            )
            patches = np.array([inpaint(view[window]) for view in views])
            centre = centre_of(patches.shape[1:]) + np.array([side.start for side in window])
            reach = tuple((side - 2) | 1 for side in patches.shape[1:])
            judges.append((lead, near, centre, Evidence(patches[np.newaxis]), reach))

        def cost(duty_cycle: float) -> float:
            pan = replace(self, duty_cycle=duty_cycle)
            return sum(
                judge.cost(np.array([[pan.path(lead, n).kernels(centre, reach) for n in near]]))
                for lead, near, centre, judge, reach in judges
            )

        rough = min(_DUTY_CYCLES[::2], key=cost)
        return round(float(min(np.clip(rough + np.arange(-3, 4) / 100, 0.01, 1), key=cost)), 2)

    @staticmethod
    def _levelled(clip: Clip, pixels: Array) -> Floats:
        """Return the brightness at one scale for all frames, which a pan would change if each had its own."""
        grey, level, spread = clip.grey(pixels)
        return grey * np.float32(spread) + np.float32(level)


def restored_frame(strength: float, clip: Clip, pan: Pan, frames: Mapping[int, Array], number: int) -> Floats:
    """Solve for one frame's scene, from it and its neighbours."""
    own = frames[number]
    if pan.overview.is_lost[number]:
        return own.astype(np.float32)
    near = sorted(pan.near(number, frames), key=lambda n: abs(n - number))
    paths, views = [pan.path(number, n) for n in near], [pan.aligned(number, n, frames[n]) for n in near]
    planes = []
    for k, survey in enumerate(pan.surveys):
        recordings: list[Observation] = [survey.recording(view[..., k]) for view in views]
        planes.append(survey.in_units(solved_together(paths, recordings, survey, strength), own[..., k]))
    return np.stack(planes, -1).astype(np.float32)
