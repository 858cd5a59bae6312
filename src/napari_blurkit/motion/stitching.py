"""Stitching a sharp panorama from a blurred video: key frames are deblurred, warped, and blended by feathering."""

from itertools import accumulate, pairwise
from typing import cast

import cv2
import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import as_dask
from napari_blurkit._arrays.linear_light import Gamma, in_linear_light
from napari_blurkit._chunked.frames import Clip, as_videos
from napari_blurkit._chunked.output import wrap_output
from napari_blurkit._chunked.tiling import LARGEST_PLANE
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Strength
from napari_blurkit._core.progress import quietly, stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit._image.compression import Compression
from napari_blurkit._image.homographies import (
    centre_of,
    frame_corners,
    rotation_matrices,
    translation_matrices,
    unit_vector,
)
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._register.perspective import warp_perspective
from napari_blurkit.motion.path import transform_points
from napari_blurkit.motion.video import DutyCycle
from napari_blurkit.motion.video_blur import VideoBlur, read_frames
from napari_blurkit.motion.video_estimation import MIN_FRAMES, check_frames, estimate_blur
from napari_blurkit.video.frame_tracks import FrameTracks
from napari_blurkit.video.options import Channel, First, Last

_CORNER_KEY = "corner"
"""The key in attrs of the panorama's first pixel, as a row and a column of the first frame."""
_KEY_FRAME_SPACING = 0.2
"""A frame is added when the view has moved on by this share of itself. Less averages more frames, and is slower."""
_MOST_STRETCH = 4
"""The most that perspective may multiply an area by. Beyond that, strips of the frames are laid side by side."""
_STRIP_SIGMA = 0.1
"""As a share of the frame. Less shows fewer double edges, and more of any step in brightness."""
_LEAST_WEIGHT = 1e-30
_PADDING = 6
"""In pixels: more than the interpolation reaches."""


@capability
@in_linear_light()
def panorama(
    frames: A,
    *,
    first: First = 0,
    last: Last = None,
    duty_cycle: DutyCycle = None,
    strength: Strength = 1.0,
    channel: Channel = None,
    gamma: Gamma = None,
    axes: str | None = None,
) -> A:
    """Deblur the frames of a pan or a stage scan, and join them into one picture.

    Parameters
    ----------
    frames : (T, Y, X), (T, Y, X, S) or (T, C, Y, X) array
        One video, grey or RGB, with any channels.
    first
        The first frame to use, counting from 0.
    last
        The last frame to use.
    duty_cycle
        The exposure time over the time between frames. By default it is estimated.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    channel
        The channel, by index or name, that motion is judged in. By default, the mean of all.
    gamma
        The light is the value to this power: 1 for a scientific camera, and about 2.2 for a photograph. By default,
        as the image's file says, or else 1.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    panorama : (M, N), (M, N, S) or (C, M, N) array of float32
        In the frames' units, on the first frame's grid extended, and 0 where no frame reaches. It is computed at once,
        since its size follows from the motion. A pan too wide for that grid is unrolled, as from a cylinder.

    See Also
    --------
    deblur_video : Keeps the frames apart.

    References
    ----------
    A. Rajagopalan and R. Chellappa (editors), "Motion Deblurring", 2014, section 2.5.

    Examples
    --------
    Three frames, 10 pixels apart, give a panorama that is 20 pixels wider than one.

    >>> import napari_blurkit as bk
    >>> import numpy as np
    >>> from scipy import ndimage
    >>> from skimage import data
    >>> smeared = ndimage.uniform_filter1d(data.camera()[100:196], 5, axis=1)
    >>> frames = np.array([smeared[:, left : left + 96] for left in (190, 200, 210)])
    >>> bk.motion.panorama(frames, duty_cycle=0.5).shape
    (96, 116)
    """
    videos = as_videos(frames, axes, MIN_FRAMES, first, last, channel=channel)
    for axis in videos.mapped:
        if videos.size_of(axis) > 1:
            raise InputError(
                f"A panorama is of one video, but there are several along {axis}. "
                f"Index one, or in the shell use --at {axis}=0."
            )
    clip = Clip.of(videos, (0,) * len(videos.mapped))
    with stage(0, 0.2):
        blur = estimate_blur(
            clip, duty_cycle=duty_cycle, allows_cuts=False, compression=Compression.of(videos.source.array)
        )
    blur.tracks.warn_of_faults(clip.first)
    with stage(0.2, 1, "Deblurring and joining"):
        image, canvas = _stitch(clip, blur, strength)

    data = as_dask(image.reshape(*videos.mapped_shape, *image.shape))
    result = videos.label(data, drop_axes=videos.along, places={"Y": canvas.rows, "X": canvas.cols})
    result = result.assign_attrs({_CORNER_KEY: list(canvas.corner)})
    return cast("A", wrap_output(videos.source, result))


def _stitch(clip: Clip, blur: VideoBlur, strength: float) -> tuple[Array, Box]:
    """Return the (Y, X, samples) panorama, and its box on the first frame's grid."""
    key_frames = _select_key_frames(blur.tracks)
    steps = [blur.camera.between(*pair) for pair in pairwise([0, *key_frames])]
    motions = _chain(steps)
    feather = _feather_weights(clip.shape)
    if not _fits_on_plane(motions, clip.shape):
        motions = _chain([_rigid_at_seam(step, clip.shape) for step in steps])
        feather *= _strip_weights(clip.shape)
    corners = transform_points(np.linalg.inv(motions), frame_corners(clip.shape))  # (key frame, corner, 2)
    canvas = _bounding_box(corners)
    if canvas.area > 2 * LARGEST_PLANE:
        raise InputError(
            f"The panorama would have {canvas.shape} pixels, too many to hold. Use fewer frames, by first= and last=."
        )

    with quietly():
        blur = check_frames(blur, clip, key_frames)
    # The weighted sum of each sample, and last the sum of the weights.
    sums = np.zeros((*canvas.shape, clip.data.shape[-1] + 1), np.float32)
    for k, number in enumerate(key_frames):
        with stage(k / len(key_frames), (k + 1) / len(key_frames)):
            with quietly():
                neighbours = read_frames(clip, blur.neighbourhood(number, 1))
            sharp = blur.restore_frame(clip, neighbours, number, strength)
        footprint = _bounding_box(corners[k])
        sums[footprint.within(canvas)] += _warp_weighted(sharp, feather, footprint, motions[k])
    return sums[..., :-1] / np.maximum(sums[..., -1:], _LEAST_WEIGHT), canvas


def _select_key_frames(tracks: FrameTracks) -> list[int]:
    """Choose the first and the last usable frame, and each between that has moved far enough from the one before."""
    corners = transform_points(np.linalg.inv(tracks.motions), frame_corners(tracks.shape))
    usable = tracks.usable.tolist()
    key_frames = [usable[0]]
    for number in usable[1:]:
        travel = np.abs(corners[number] - corners[key_frames[-1]]) / tracks.shape
        if travel.max() > _KEY_FRAME_SPACING or number == usable[-1]:
            key_frames.append(number)
    return key_frames


def _chain(steps: list[Array]) -> Array:
    """Return the motion from the first frame to the end of each step."""
    return np.array(list(accumulate(steps, lambda motion, step: step @ motion)))


def _fits_on_plane(motions: Array, shape: tuple[int, int]) -> bool:
    """Say whether the first frame's plane shows every frame without stretching it much. A wide pan runs off it."""
    inverses = np.linalg.inv(motions)
    depths = inverses[:, 2] @ np.column_stack([frame_corners(shape), np.ones(4)]).T
    # A homography multiplies areas by its determinant over the cube of the depth.
    shrinkage = depths**3 / np.linalg.det(inverses)[:, np.newaxis]
    return bool(shrinkage.min() > 1 / _MOST_STRETCH)


def _rigid_at_seam(step: Array, shape: tuple[int, int]) -> Array:
    """Return the shift and turn that join two frames as `step` does, along the line halfway between their centres."""
    centre = centre_of(shape)
    travel = transform_points(np.linalg.inv(step), centre[np.newaxis])[0] - centre
    direction = np.arctan2(-travel[0], travel[1])
    half_seam = unit_vector(np.degrees(direction) + 90) * min(shape) / 4
    ends = centre + travel / 2 + np.array([-half_seam, half_seam])
    moved = transform_points(step, ends)
    turn = np.angle(complex(*(moved[1] - moved[0])) / complex(*half_seam), deg=True)
    shift = moved.mean(axis=0) - ends.mean(axis=0)
    motion: Array = translation_matrices(shift) @ rotation_matrices(turn, ends.mean(axis=0))
    return motion


def _strip_weights(shape: tuple[int, int]) -> Array:
    """Weigh the middle of a frame far above the rest, where it fits its neighbours only in perspective."""
    rows, cols = (np.linspace(-0.5, 0.5, side) / _STRIP_SIGMA for side in shape)
    return np.outer(np.exp(-(rows**2) / 2), np.exp(-(cols**2) / 2))


def _feather_weights(shape: tuple[int, int]) -> Array:
    """Weigh a frame from 1 in its middle to nearly 0 at its rim, where the scene beyond it was not known."""
    distances_to_rim = []
    for side in shape:
        indices = np.arange(side)
        distances_to_rim.append(np.minimum(indices, indices[::-1]) + 0.5)
    weights: Array = np.outer(*distances_to_rim) ** 2
    weights /= weights.max()
    return weights


def _warp_weighted(frame: Floats, feather: Array, footprint: Box, motion: Array) -> Array:
    """Warp a frame onto its footprint in the panorama. Return its samples times their weight, and last the weight."""
    is_known = np.isfinite(frame).all(axis=2)
    to_frame = motion @ translation_matrices(footprint.corner)
    known_weights = np.where(is_known, np.maximum(feather, _LEAST_WEIGHT), 0).astype(np.float32)
    weights = np.nan_to_num(warp_perspective(known_weights, to_frame, footprint.shape, cv2.INTER_NEAREST))
    planes = []
    for plane in np.moveaxis(frame, 2, 0):
        filled = inpaint(np.ascontiguousarray(plane))
        # The interpolation's weights do not sum to 1 exactly enough for a large offset, so it is taken off first.
        offset = filled.mean()
        padded = np.pad(filled - offset, _PADDING, "edge")
        to_padded = translation_matrices((_PADDING, _PADDING)) @ to_frame
        planes.append(np.nan_to_num(warp_perspective(padded, to_padded, footprint.shape, cv2.INTER_LANCZOS4)) + offset)
    weighted: Array = weights[..., np.newaxis] * np.dstack([*planes, np.ones(footprint.shape)])
    return weighted


def _bounding_box(points: Array) -> Box:
    """Return the box from the pixel nearest to the least of (..., 2) points to that nearest to the greatest."""
    pixels = np.rint(points.reshape(-1, 2)).astype(int)
    top, left = pixels.min(axis=0)
    bottom, right = pixels.max(axis=0)
    return Box(range(top, bottom + 1), range(left, right + 1))
