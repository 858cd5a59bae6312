"""The blur of a video from a moving camera, whose frames tell how it moved during each exposure.

A spline through the homographies between neighbouring frames is the camera's path, and the duty cycle says how much of
it each frame saw. A frame is deconvolved together with its neighbours (Rajagopalan and Chellappa, 2014, section 2.5).
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import cv2
import numpy as np

from napari_blurkit._chunked.frames import Clip
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import shutter_times
from napari_blurkit._register.flow import remap
from napari_blurkit._register.perspective import flow_from_homography
from napari_blurkit.deblur.statistics import ImageStatistics
from napari_blurkit.motion.camera_motion import CameraMotion
from napari_blurkit.motion.consistency import mismatch
from napari_blurkit.motion.multiframe import deconvolve_jointly
from napari_blurkit.motion.path import Poses, relative_to_mean
from napari_blurkit.video.frame_tracks import FrameTracks

UNEXPLAINED = "motion not explained"
NO_SHARPER = "came out no sharper"

_POSES = 96
"""For each frame. More follow a longer blur, and take longer."""
_SPLINE_RADIUS = 3
"""The path of a frame is drawn through this many frames on either side."""


@dataclass(frozen=True, eq=False)
class VideoBlur:
    """How a video moved, and for how long each frame was exposed. Frames are named by their numbers."""

    tracks: FrameTracks
    camera: CameraMotion
    duty_cycle: float
    statistics: list[ImageStatistics]
    """For each sample, such as a colour or a channel."""
    unchanged: dict[int, str]
    """The frames that are not to be deblurred, each with the reason."""

    def columns(self) -> dict[str, Array]:
        """Give the columns of the table of frames."""
        reasons = [
            UNEXPLAINED if is_lost else self.unchanged.get(number, "")
            for number, is_lost in enumerate(self.tracks.is_lost)
        ]
        return self.tracks.columns() | {"unchanged": np.array(reasons)}

    def same_scene(self, number: int, candidates: Iterable[int]) -> list[int]:
        """Choose the candidates that show the same scene as a frame and are not spoilt. The frame itself is kept."""
        scenes = self.tracks.scenes

        def is_usable(other: int) -> bool:
            return 0 <= other < len(scenes) and scenes[other] == scenes[number] and not self.tracks.faults[other]

        return [other for other in candidates if other == number or is_usable(other)]

    def neighbourhood(self, number: int, radius: int) -> list[int]:
        """List a frame, and the usable frames of its scene within `radius` of it, in order."""
        return self.same_scene(number, range(number - radius, number + radius + 1))

    def path(self, number: int, reference: int) -> Poses:
        """Return a frame's blur, once it is aligned with the frame `reference`."""
        neighbours = self.neighbourhood(number, _SPLINE_RADIUS)
        if len(neighbours) < 2:
            return Poses.straight(0, 0)
        times = number + self.duty_cycle * shutter_times(_POSES)
        # What was tracked is the blurred frame, which lies at the mean of its poses.
        homographies = relative_to_mean(self.camera.poses(number, times, through=neighbours))
        from_reference = self.camera.between(reference, number)
        return Poses.of(np.linalg.inv(from_reference) @ homographies @ from_reference)

    def align(self, pixels: Array, number: int, reference: int) -> Array:
        """Bring a frame onto the grid of the frame `reference`, with NaN where it has nothing."""
        if number == reference:
            return pixels
        flow = flow_from_homography(self.camera.between(reference, number), self.tracks.shape)
        aligned, is_covered = remap(pixels, flow, cv2.INTER_LANCZOS4)
        aligned[~is_covered] = np.nan
        return aligned

    def restore_frame(self, clip: Clip, frames: Mapping[int, Array], number: int, strength: float) -> Floats:
        """Solve for a frame's (Y, X, samples) scene, from it and the other `frames`. A moving subject is kept as is."""
        pixels = frames[number]
        if self.tracks.is_lost[number] or number in self.unchanged:
            return pixels.astype(np.float32)
        # The solver starts from the first, which is the frame itself.
        trusted = [other for other in self.same_scene(number, frames) if self.unchanged.get(other) != UNEXPLAINED]
        neighbours = sorted(trusted, key=lambda other: abs(other - number))
        paths = [self.path(other, reference=number) for other in neighbours]
        aligned = [self.align(frames[other], other, reference=number) for other in neighbours]
        moving = _independent_motion([brightness(clip, frame) for frame in aligned])
        planes = []
        for k, statistics in enumerate(self.statistics):
            observations = [statistics.observe(frame[..., k]) for frame in aligned]
            # Even a little of a sharp subject would ring into the scene around it.
            observations = [replace(seen, weights=seen.weights * (1 - moving) ** 4) for seen in observations]
            scene = deconvolve_jointly(paths, observations, statistics, strength, may_differ=True)
            scene += moving * (observations[0].values - scene)
            planes.append(statistics.to_image_units(scene, pixels[..., k]))
        return np.stack(planes, axis=-1).astype(np.float32)


def _independent_motion(greys: list[Floats]) -> Floats:
    """Say where the first of some aligned frames matches none of the others, from 0 to 1."""
    mismatches = [mismatch(greys[0], other) for other in greys[1:]]
    least = np.fmin.reduce([np.full_like(greys[0], np.nan), *mismatches])
    grown = cv2.dilate(np.nan_to_num(least), np.ones((7, 7), np.uint8))
    feathered: Array = cv2.GaussianBlur(grown, (0, 0), 2).clip(0, 1)
    return feathered


def read_frames(clip: Clip, numbers: list[int]) -> dict[int, Array]:
    """Read some frames, whose numbers rise."""
    return dict(clip.map_frames(lambda number, pixels: (number, pixels), numbers))


def brightness(clip: Clip, pixels: Array) -> Floats:
    """Return the brightness at one scale for all frames, which a pan would change if each had its own."""
    standardized, mean, deviation = clip.grey(pixels)
    return standardized * np.float32(deviation) + np.float32(mean)
