"""The motion of a camera through a video: a homography from each frame to the next, and a smooth path through them."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import interpolate, linalg

from napari_blurkit._chunked.frames import Clip
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import frame_corners, homography_logarithms, unbin_motion
from napari_blurkit._image.resampling import bin_whole_blocks
from napari_blurkit._register.perspective import add_perspective
from napari_blurkit.motion.path import transform_points
from napari_blurkit.video.frame_statistics import remove_hot_pixels
from napari_blurkit.video.frame_tracks import FrameTracks

_REGISTERED_SIDE = 384
"""Frames are binned to about this size. Larger is more exact, and slower."""
_LEAST_REGISTERED_SIDE = 32


@dataclass(frozen=True, eq=False)
class CameraMotion:
    """Only steps are kept, since the product of a long video's would lose its precision."""

    steps: Array
    """The homography to each frame from the one before. The first is the identity."""

    @classmethod
    def of(cls, clip: Clip, tracks: FrameTracks) -> "CameraMotion":
        """Add perspective to the rigid motion between each usable frame and the next of its scene."""
        binning = round(np.sqrt(np.prod(clip.shape)) / _REGISTERED_SIDE)
        binning = max(1, min(binning, min(clip.shape) // _LEAST_REGISTERED_SIDE))
        motions = tracks.motions
        steps = np.concatenate([[np.eye(3)], motions[1:] @ np.linalg.inv(motions[:-1])])
        greys = clip.map_frames(lambda number, pixels: (number, _binned_grey(clip, pixels, binning)), tracks.usable)
        for (start, fixed), (end, moving) in pairwise(greys):
            if tracks.scenes[start] == tracks.scenes[end]:
                rigid_motion = unbin_motion(motions[end] @ np.linalg.inv(motions[start]), 1 / binning)
                homography = unbin_motion(add_perspective(fixed, moving, rigid_motion), binning)
                # Spoilt frames may lie between the two.
                steps[end] = homography @ motions[start] @ np.linalg.inv(motions[end - 1])
        return cls(steps)

    def between(self, start: int, end: int) -> Array:
        """Return the homography from one frame to another."""
        if end < start:
            return np.linalg.inv(self.between(end, start))
        homography = np.eye(3)
        for step in self.steps[start + 1 : end + 1]:
            homography = step @ homography
        return homography

    def speeds(self, shape: tuple[int, int]) -> Array:
        """Return how far each frame's corners have moved since the one before, in pixels on average."""
        corners = frame_corners(shape)
        distances: Array = np.linalg.norm(transform_points(self.steps, corners) - corners, axis=-1)
        speeds: Array = distances.mean(axis=1)
        return speeds

    def poses(self, number: int, times: Array, through: list[int]) -> Array:
        """Return the homographies from a frame to some times near it, on a spline `through` it and other frames.

        The spline is of logarithms, in which a steady turn is a straight line.
        """
        logarithms = homography_logarithms(np.array([self.between(*pair) for pair in pairwise(through)]))
        nodes = np.cumsum([np.zeros((3, 3)), *logarithms], axis=0)
        spline = interpolate.CubicSpline(through, nodes - nodes[through.index(number)])
        homographies: Array = linalg.expm(spline(times))
        return homographies


def _binned_grey(clip: Clip, pixels: Array, binning: int) -> Floats:
    grey = remove_hot_pixels(clip.grey(pixels)[0])
    return bin_whole_blocks(grey, binning)
