"""The blur of a video from a moving camera, whose frames tell how it moved during each exposure.

A spline through the motions between neighbouring frames is the camera's path, and the duty cycle says how much of it
each frame saw. A frame is deconvolved together with its neighbours (Rajagopalan and Chellappa, 2014, section 2.5).
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import cv2
import numpy as np
from scipy import interpolate

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.frames import Clip
from napari_blurkit._core.progress import stage, warn
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import centre_of, shutter_times
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._register.flow import flow_from_affine, remap
from napari_blurkit.deblur.sampling import most_textured_window, to_unit_range
from napari_blurkit.deblur.statistics import ImageStatistics
from napari_blurkit.motion.blur import MEASURED_PATH_ERROR, measure_statistics
from napari_blurkit.motion.likelihood import WhittleLikelihood
from napari_blurkit.motion.multiframe import deconvolve_jointly
from napari_blurkit.motion.path import Poses, relative_to_mean
from napari_blurkit.video.frame_tracks import FrameTracks

MIN_FRAMES = 3

_POSES = 96
"""For each frame. More follow a longer blur, and take longer."""
_SPLINE_RADIUS = 3
"""The path of a frame is drawn through this many frames on either side."""
_MAX_PATCHES = 8
_MAX_PATCH_SIDE = 192
"""More or larger patches estimate the duty cycle more surely, and take longer."""
_COARSE_DUTY_CYCLES = np.arange(0.04, 1.01, 0.04)
_FINE_DUTY_CYCLE_STEPS = np.arange(-3, 4) / 100
_MIN_SPEED = 2
"""In pixels a frame. Slower motion leaves too little blur to measure."""
_FALLBACK_DUTY_CYCLE = 0.5


@dataclass(frozen=True, eq=False)
class VideoBlur:
    """How a video moved, and for how long each frame was exposed. Frames are named by their numbers."""

    tracks: FrameTracks
    duty_cycle: float
    statistics: list[ImageStatistics]
    """For each sample, such as a colour or a channel."""

    @classmethod
    def estimate(cls, clip: Clip, *, duty_cycle: float | None, allows_cuts: bool) -> "VideoBlur":
        """Track a video, estimate its duty cycle unless that is given, and measure its middle frame."""
        with stage(0, 0.7, "Tracking"):
            tracks = FrameTracks.of(clip, "rigid", MIN_FRAMES, allow_cuts=allows_cuts)
        blur = cls(tracks, duty_cycle or 1.0, statistics=[])
        middle = int(tracks.usable[len(tracks.usable) // 2])
        with stage(0.7, 1, "Measuring the blur"):
            if duty_cycle is None:
                blur = replace(blur, duty_cycle=_estimate_duty_cycle(blur, clip))
            pixels = read_frames(clip, [middle])[middle]
        path = blur.path(middle, reference=middle)
        statistics = [
            measure_statistics([plane], path, Box.of(clip.shape), MEASURED_PATH_ERROR)
            for plane in np.moveaxis(pixels, 2, 0)
        ]
        return replace(blur, statistics=statistics)

    def same_scene(self, number: int, candidates: Iterable[int]) -> list[int]:
        """Choose the candidates that show the same scene as a frame and are not spoilt. The frame itself is kept."""
        scenes = self.tracks.scenes

        def is_usable(other: int) -> bool:
            return 0 <= other < len(scenes) and scenes[other] == scenes[number] and not self.tracks.faults[other]

        return [other for other in candidates if other == number or is_usable(other)]

    def neighbourhood(self, number: int, radius: int) -> list[int]:
        """List a frame, and the usable frames of its scene within `radius` of it, in order."""
        return self.same_scene(number, range(number - radius, number + radius + 1))

    def motion(self, start: int, end: int) -> Array:
        """Return the homography from one frame to another."""
        motions = self.tracks.motions
        homography: Array = motions[end] @ np.linalg.inv(motions[start])
        return homography

    def path(self, number: int, reference: int) -> Poses:
        """Return a frame's blur, once it is aligned with the frame `reference`."""
        neighbours = self.neighbourhood(number, _SPLINE_RADIUS)
        if len(neighbours) < 2:
            return Poses.straight(0, 0)
        spline = interpolate.CubicSpline(neighbours, [self.motion(number, other) for other in neighbours])
        # What was tracked is the blurred frame, which lies at the mean of its poses.
        homographies = relative_to_mean(spline(number + self.duty_cycle * shutter_times(_POSES)))
        from_reference = self.motion(reference, number)
        return Poses.of(np.linalg.inv(from_reference) @ homographies @ from_reference)

    def align(self, pixels: Array, number: int, reference: int) -> Array:
        """Bring a frame onto the grid of the frame `reference`, with NaN where it has nothing."""
        if number == reference:
            return pixels
        flow = flow_from_affine(self.motion(reference, number), self.tracks.shape)
        aligned, is_covered = remap(pixels, flow, cv2.INTER_LANCZOS4)
        aligned[~is_covered] = np.nan
        return aligned

    def restore_frame(self, frames: Mapping[int, Array], number: int, strength: float) -> Floats:
        """Solve for one frame's (Y, X, samples) scene, from it and the other `frames`."""
        pixels = frames[number]
        if self.tracks.is_lost[number]:
            return pixels.astype(np.float32)
        # The solver starts from the first, which is the frame itself.
        neighbours = sorted(self.same_scene(number, frames), key=lambda other: abs(other - number))
        paths = [self.path(other, reference=number) for other in neighbours]
        aligned = [self.align(frames[other], other, reference=number) for other in neighbours]
        planes = []
        for k, statistics in enumerate(self.statistics):
            observations = [statistics.observe(frame[..., k]) for frame in aligned]
            scene = deconvolve_jointly(paths, observations, statistics, strength)
            planes.append(statistics.to_image_units(scene, pixels[..., k]))
        return np.stack(planes, axis=-1).astype(np.float32)


def read_frames(clip: Clip, numbers: list[int]) -> dict[int, Array]:
    """Read some frames, whose numbers rise."""
    return dict(clip.map_frames(lambda number, pixels: (number, pixels), numbers))


def _estimate_duty_cycle(blur: VideoBlur, clip: Clip) -> float:
    """Find the duty cycle that explains best how neighbouring frames differ, and what each lacks."""
    speeds = np.linalg.norm(np.gradient(blur.tracks.drift, axis=0), axis=1)
    # The fastest frame in each stretch of the video has the most blur to measure.
    stretches = np.array_split(blur.tracks.usable[1:-1], _MAX_PATCHES)
    references = [stretch[speeds[stretch].argmax()] for stretch in stretches if len(stretch)]
    if not references or speeds[references].max() < _MIN_SPEED:
        warn(
            "The video hardly moves, so its duty cycle cannot be estimated. "
            f"It is taken to be {_FALLBACK_DUTY_CYCLE}. If you know it, give duty_cycle=."
        )
        return _FALLBACK_DUTY_CYCLE
    patches = [_AlignedPatch(blur, clip, reference) for reference in references]

    def cost(duty_cycle: float) -> float:
        candidate = replace(blur, duty_cycle=duty_cycle)
        return sum(patch.cost(candidate) for patch in patches)

    coarse = min(_COARSE_DUTY_CYCLES, key=cost)
    fine = min(np.clip(coarse + _FINE_DUTY_CYCLE_STEPS, 0.01, 1), key=cost)
    return round(float(fine), 2)


class _AlignedPatch:
    """The most textured part of a frame, as it and its two neighbours show it."""

    def __init__(self, blur: VideoBlur, clip: Clip, reference: int) -> None:
        self._reference = reference
        self._numbers = blur.neighbourhood(reference, 1)
        greys = dict(clip.map_frames(lambda number, pixels: (number, _brightness(clip, pixels)), self._numbers))
        aligned = np.array([blur.align(greys[number], number, reference) for number in self._numbers])

        # What some frame does not show is made to look saturated, which the window avoids.
        shown_by_all = np.isfinite(aligned).all(axis=0)
        searched = np.where(shown_by_all, to_unit_range(greys[reference]), np.float32(1))
        rows, cols = most_textured_window(searched, min(_MAX_PATCH_SIDE, 2 * min(clip.shape) // 3))
        patches = np.array([inpaint(frame[rows, cols]) for frame in aligned])

        self._centre = centre_of(patches.shape[1:]) + np.array([rows.start, cols.start])
        self._kernel_shape = tuple((side - 2) | 1 for side in patches.shape[1:])
        self._likelihood = WhittleLikelihood(patches[np.newaxis])

    def cost(self, blur: VideoBlur) -> float:
        """Return the negative log likelihood of the kernels that `blur` gives these frames here."""
        paths = [blur.path(number, self._reference) for number in self._numbers]
        kernels = np.array([path.kernels(self._centre, self._kernel_shape) for path in paths])
        return self._likelihood.cost(kernels[np.newaxis])


def _brightness(clip: Clip, pixels: Array) -> Floats:
    """Return the brightness at one scale for all frames, which a pan would change if each had its own."""
    standardized, mean, deviation = clip.grey(pixels)
    return standardized * np.float32(deviation) + np.float32(mean)
