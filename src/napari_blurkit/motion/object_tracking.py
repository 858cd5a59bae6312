"""Tracking one object in the fast videos of a camera rig, and carrying its path into the slow image.

The object is tracked by masked template matching. With two fast cameras that stand elsewhere, a plane sweep finds it in
both, and its positions are triangulated (Rajagopalan and Chellappa, 2014, sections 3.6 and 6.3).
"""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy import linalg

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.homographies import translation_matrices
from napari_blurkit._register.rigid import ncc, subpixel_peak
from napari_blurkit.motion.arguments import as_matrices
from napari_blurkit.motion.blur import Place
from napari_blurkit.motion.fast_video import FastVideo, interpolate_in_time
from napari_blurkit.motion.object_layer import object_mask
from napari_blurkit.motion.path import Poses, transform_points

_MAX_SEARCH_RADIUS = 100
"""In the slow image's pixels. More follows a faster object, and is slower."""
_SWEEP_PLANES = 301
"""More find the depth more finely, and take longer."""
_MAX_DISPARITY = 0.35
"""As a share of a fast frame's longer side. It sets the nearest plane of the sweep."""
_CORE_DEPTH = 0.3
"""Pixels further inside a smear than this share of the furthest are its core."""


@dataclass(frozen=True, eq=False)
class Rig:
    """One fast video with the image's own view, or two from elsewhere."""

    videos: list[FastVideo]
    cameras: Array | None
    """With two videos, the (3, 3, 4) projection matrices of the slow camera and of the fast ones."""

    @classmethod
    def of(cls, image: Stack, fast: object, second: object, cameras: object) -> "Rig | None":
        """Check what a user has given. Without a fast video there is no rig."""
        is_stereo = second is not None or cameras is not None
        if is_stereo and (fast is None or second is None or cameras is None):
            raise InputError("Fast views from elsewhere need all three of fast=, second= and cameras=.")
        if fast is None:
            return None
        if not is_stereo:
            return cls([FastVideo.of(fast, image)], None)

        videos = [FastVideo.of(fast, image), FastVideo.of(second, image)]
        matrices = _as_cameras(cameras)
        first_count, second_count = (video.frames_per_exposure for video in videos)
        if first_count != second_count:
            raise InputError(f"The fast videos differ in length: {first_count} and {second_count} frames.")
        return cls(videos, matrices)

    def track(self, place: Place, box: Box, smear: Mask) -> Poses:
        """Return the path of the object that left `smear` in `box`."""
        exposures = [video.read_exposure(place) for video in self.videos]
        if self.cameras is None:
            to_frame = np.linalg.inv(self.videos[0].to_image)
            positions = _track_template(exposures[0], to_frame, box, smear)
        else:
            positions = _track_stereo(self.cameras, exposures, box, smear)
        return _path_through(positions)


def _as_cameras(cameras: object) -> Array:
    matrices = as_matrices(cameras, "cameras", 4)
    are_pinholes = len(matrices) == 3 and (np.linalg.matrix_rank(matrices[..., :3]) == 3).all()
    # Two cameras at one place have the same null vector.
    if not are_pinholes or np.linalg.matrix_rank(matrices[1:].reshape(-1, 4)) < 4:
        raise InputError("cameras= must be three pinhole cameras, of which the two fast ones stand apart.")
    return matrices


def _path_through(positions: Array) -> Poses:
    """Join the (frame, 2) positions of an object into a path about their mean."""
    curve = interpolate_in_time(positions)
    return Poses.of(translation_matrices(curve - curve.mean(axis=0)))


def _warp_onto(box: Box, frame: Floats, to_frame: Array) -> Array:
    """Resample a fast frame onto a box of the slow image, given the homography from that image to the frame."""
    box_to_frame = to_frame @ translation_matrices(box.corner)
    xy_order = np.ix_([1, 0, 2], [1, 0, 2])
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    return cv2.warpPerspective(
        frame, box_to_frame[xy_order], box.shape[::-1], flags=flags, borderMode=cv2.BORDER_REPLICATE
    )


def _track_template(frames: list[Floats], to_frame: Array, box: Box, smear: Mask) -> Array:
    """Return the object's (frame, 2) shifts from the middle frame, in the slow image's pixels.

    The middle frame is matched to the others twice: first where it changes, and then within the outline of the object
    that the first path implies.
    """
    radius = min(max(box.shape) // 2, _MAX_SEARCH_RADIUS)
    search_box = box.grown(radius)
    views = [_warp_onto(search_box, frame, to_frame) for frame in frames]
    inner = box.within(search_box)
    template = views[len(views) // 2][inner]

    change = cv2.GaussianBlur(np.abs(template - np.mean(views, axis=0)[inner]), (0, 0), 2)
    shifts = _match_template(views, template, smear * change + 1e-6 * smear) - radius

    side = 2 * radius + 1
    body = object_mask(smear, _path_through(shifts).kernels(np.zeros(2), (side, side)))
    if not body.any():
        return shifts
    # The body is where the object was on average, and the template is where it was in the middle frame.
    to_middle_frame = np.rint(-shifts.mean(axis=0)).astype(int)
    return _match_template(views, template, np.roll(body, to_middle_frame, axis=(0, 1))) - radius


def _match_template(views: list[Array], template: Array, weights: Array) -> Array:
    """Return the (view, 2) corners at which the template has the least weighted sum of squared differences."""
    mask = np.sqrt(weights).astype(np.float32)  # OpenCV squares it.
    corners = []
    for view in views:
        checkpoint()
        scores: Array = -cv2.matchTemplate(view, template, cv2.TM_SQDIFF, mask=mask)
        corners.append(subpixel_peak(scores, scores))
    return np.array(corners)


def _track_stereo(cameras: Array, exposures: list[list[Floats]], box: Box, smear: Mask) -> Array:
    """Track the object in both fast videos, triangulate it, and return its (frame, 2) positions in the slow image."""
    centroid = np.argwhere(smear).mean(axis=0) + box.corner
    middle_frames = [frames[len(frames) // 2] for frames in exposures]
    homographies = _plane_sweep(cameras, middle_frames, box, smear, centroid)
    tracks = []
    for frames, to_frame in zip(exposures, homographies, strict=True):
        shifts = _track_template(frames, to_frame, box, smear)
        tracks.append(transform_points(to_frame, centroid + shifts).T)
    scene_points = cv2.triangulatePoints(cameras[1], cameras[2], tracks[0], tracks[1])
    homogeneous = cameras[0] @ scene_points
    positions: Array = (homogeneous[:2] / homogeneous[2]).T
    return positions


def _plane_sweep(cameras: Array, frames: list[Floats], box: Box, smear: Mask, centroid: Array) -> Array:
    """Sweep a plane that faces the slow camera until both fast frames agree, and return the homographies into them."""
    slow_camera, fast_cameras = cameras[0], cameras[1:]
    slow_centre = linalg.null_space(slow_camera)[:, 0]
    # A pixel x at the inverse depth w appears at H x + w e, for the homography H at infinity and the epipole e.
    at_infinity = fast_cameras[..., :3] @ np.linalg.inv(slow_camera[:, :3])
    epipoles = fast_cameras @ (slow_centre / slow_centre[3])

    # This is how far the object moves in each fast frame, for a unit of inverse depth.
    far_points = at_infinity @ np.append(centroid, 1)
    directions = epipoles[:, :2] * far_points[:, 2:] - far_points[:, :2] * epipoles[:, 2:]
    disparity_rates = np.linalg.norm(directions, axis=1) / far_points[:, 2] ** 2
    max_inverse_depth = _MAX_DISPARITY * max(frames[0].shape) / disparity_rates.max()

    # The object covered the middle of its smear for longest.
    distance = cv2.distanceTransform(smear.view(np.uint8), cv2.DIST_L2, 3)
    core = distance > _CORE_DEPTH * distance.max()

    def homographies_at(inverse_depth: float) -> Array:
        homographies: Array = at_infinity + inverse_depth * epipoles[:, :, np.newaxis] * (0, 0, 1)
        return homographies

    def correlation_at(inverse_depth: float) -> float:
        checkpoint()
        to_first, to_second = homographies_at(inverse_depth)
        first = _warp_onto(box, frames[0], to_first)[core]
        second = _warp_onto(box, frames[1], to_second)[core]
        return ncc(first - first.mean(), second - second.mean())

    # Which sign lies ahead depends on the handedness of the scene's axes.
    inverse_depths = np.linspace(-max_inverse_depth, max_inverse_depth, _SWEEP_PLANES)
    return homographies_at(max(inverse_depths, key=correlation_at))
