"""Following one object in the fast videos of a rig, and carrying its path into the slow image."""

from dataclasses import dataclass
from typing import Any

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
from napari_blurkit.motion.arguments import matrices_in
from napari_blurkit.motion.blur import Place
from napari_blurkit.motion.hybrid import Stream, through
from napari_blurkit.motion.object_layer import body_of
from napari_blurkit.motion.path import Poses, projected

_FARTHEST, _DEPTHS = 100, 301


@dataclass(frozen=True, eq=False)
class Rig:
    """One fast video with the image's own view, or two from elsewhere."""

    streams: list[Stream]
    cameras: Array | None

    @classmethod
    def of(cls, image: Stack, fast: Any, second: Any, cameras: Any) -> "Rig | None":
        """Check what a user has given."""
        if (second is None) != (cameras is None) or (fast is None and second is not None):
            raise InputError("Fast views from elsewhere need all three of fast, second and cameras.")
        streams = [Stream.of(video, image) for video in (fast, second) if video is not None]
        if cameras is not None:
            cameras = matrices_in(cameras, "cameras", 4)
            if (
                len(cameras) != 3
                or (np.linalg.matrix_rank(cameras[..., :3]) < 3).any()
                or np.linalg.matrix_rank(np.vstack(cameras[1:])) < 4
            ):
                raise InputError("cameras must be three pinhole cameras, of which the two fast ones stand apart.")
            if streams[0].count != streams[1].count:
                raise InputError(f"The fast videos differ in length: {streams[0].count} and {streams[1].count} frames.")
        return cls(streams, cameras) if streams else None

    def follow(self, place: Place, box: Box, smear: Mask) -> Poses:
        """Return the path of the object that left `smear` in `box`."""
        videos = [stream.during(place) for stream in self.streams]
        centre = np.argwhere(smear).mean(0) + box.corner
        if self.cameras is None:
            places = _tracked(videos[0], np.linalg.inv(self.streams[0].to_image), box, smear)
        else:
            maps = _at_best_depth(self.cameras, [video[len(video) // 2] for video in videos], box, smear)
            seen = [
                projected(m, centre + _tracked(video, m, box, smear)).T for video, m in zip(videos, maps, strict=True)
            ]
            slow = self.cameras[0] @ cv2.triangulatePoints(*self.cameras[1:], *seen)
            places = (slow[:2] / slow[2]).T
        return _path_through(places)


def _path_through(places: Array) -> Poses:
    return Poses.of(translation_matrices((smooth := through(places)) - smooth.mean(0)))


def _view(frame: Floats, to_frame: Array, box: Box) -> Floats:
    """Resample a fast frame onto a box of the slow image."""
    matrix = (to_frame @ translation_matrices(box.corner))[np.ix_([1, 0, 2], [1, 0, 2])]
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    return cv2.warpPerspective(frame, matrix, box.shape[::-1], None, flags, cv2.BORDER_REPLICATE)  # type: ignore[return-value]


def _tracked(frames: list[Floats], to_frame: Array, box: Box, smear: Mask) -> Array:
    """Match the middle frame to the others: first where it changes, and then within the outline that this implies."""
    reach = min(max(box.shape) // 2, _FARTHEST)
    views = [_view(frame, to_frame, box.grown(reach)) for frame in frames]
    inner, middle = box.within(box.grown(reach)), len(views) // 2
    weights = smear * cv2.GaussianBlur(np.abs(views[middle] - np.mean(views, 0))[inner], (0, 0), 2) + 1e-6 * smear
    for _ in range(2):
        places = []
        for view in views:
            checkpoint()
            costs = cv2.matchTemplate(
                view, views[middle][inner], cv2.TM_SQDIFF, mask=np.sqrt(weights).astype(np.float32)
            )
            places.append(subpixel_peak(-costs, -costs) - reach)
        path = _path_through(np.array(places))
        if not (body := body_of(smear, path.kernels(np.zeros(2), (2 * reach + 1,) * 2))).any():
            break
        weights = np.roll(body, np.rint(-np.mean(places, 0)).astype(int), (0, 1))
    return np.array(places)


def _at_best_depth(cameras: Array, frames: list[Floats], box: Box, smear: Mask) -> Array:
    """Sweep a plane that faces the slow camera until both fast views agree, and return the maps into them."""
    back, origin = np.linalg.inv(cameras[0, :, :3]), linalg.null_space(cameras[0])[:, 0]
    # A pixel at the inverse depth w appears at `far` times it, plus w times the epipole.
    far, epipoles = cameras[1:, :, :3] @ back, cameras[1:] @ (origin / origin[3])
    centre = np.append(np.argwhere(smear).mean(0) + box.corner, 1)
    starts = far @ centre
    speeds = (
        np.linalg.norm(epipoles[:, :2] * starts[:, 2:] - starts[:, :2] * epipoles[:, 2:], axis=1) / starts[:, 2] ** 2
    )
    nearest = 0.35 * max(frames[0].shape) / speeds.max()

    def maps(depth: float) -> Array:
        return far + depth * epipoles[:, :, np.newaxis] * (0, 0, 1)  # type: ignore[no-any-return]

    def agreement(depth: float) -> float:
        checkpoint()
        first, second = (_view(frame, m, box)[core] for frame, m in zip(frames, maps(depth), strict=True))
        return ncc(first - first.mean(), second - second.mean())

    # The object covered the middle of its smear for longest.
    inside = cv2.distanceTransform(smear.view(np.uint8), cv2.DIST_L2, 3)
    core = inside > 0.3 * inside.max()
    # Which sign lies ahead depends on the handedness of the scene's axes.
    return maps(max(np.linspace(-nearest, nearest, _DEPTHS), key=agreement))
