"""Stitching a sharp panorama from a blurred video: key frames are deblurred, warped, and blended by feathering."""

from functools import partial
from typing import cast

import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.inputs import as_dask
from napari_blurkit._chunked.frames import Clip, as_videos
from napari_blurkit._chunked.output import wrap_output
from napari_blurkit._chunked.tiling import LARGEST_PLANE
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Strength
from napari_blurkit._core.progress import quietly, stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit._register.warp import warp_tile
from napari_blurkit.motion.path import transform_points
from napari_blurkit.motion.video import DutyCycle
from napari_blurkit.motion.video_blur import MIN_FRAMES, VideoBlur, read_frames
from napari_blurkit.video.options import Channel, First, Last

_CORNER_KEY = "corner"
"""The key in attrs of the panorama's first pixel, as a row and a column of the first frame."""
_KEY_FRAME_SPACING = 0.2
"""A frame is added when the view has moved on by this share of itself. Less averages more frames, and is slower."""


@capability
def panorama(
    frames: A,
    *,
    first: First = 0,
    last: Last = None,
    duty_cycle: DutyCycle = None,
    strength: Strength = 1.0,
    channel: Channel = None,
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
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    panorama : (M, N), (M, N, S) or (C, M, N) array of float32
        In the frames' units, on the first frame's grid extended, and 0 where no frame reaches. It is computed at once,
        since its size follows from the motion.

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
        blur = VideoBlur.estimate(clip, duty_cycle=duty_cycle, allows_cuts=False)
    blur.tracks.warn_of_faults(clip.first)
    with stage(0.2, 1, "Deblurring and joining"):
        image, canvas = _stitch(clip, blur, strength)

    data = as_dask(image.reshape(*videos.mapped_shape, *image.shape))
    result = videos.label(data, drop_axes=videos.along, places={"Y": canvas.rows, "X": canvas.cols})
    result = result.assign_attrs({_CORNER_KEY: list(canvas.corner)})
    return cast("A", wrap_output(videos.source, result))


def _stitch(clip: Clip, blur: VideoBlur, strength: float) -> tuple[Array, Box]:
    """Return the (Y, X, samples) panorama, and its box on the first frame's grid."""
    tracks = blur.tracks
    frame_corners = np.array([(0, 0), (0, 1), (1, 0), (1, 1)]) * np.subtract(clip.shape, 1)
    corners = transform_points(np.linalg.inv(tracks.motions), frame_corners)  # (frame, corner, 2)
    canvas = _bounding_box(corners[tracks.usable])
    if canvas.area > 2 * LARGEST_PLANE:
        raise InputError(
            f"The panorama would have {canvas.shape} pixels, too many to hold. Use fewer frames, by first= and last=."
        )

    key_frames = _select_key_frames(corners, tracks.usable, clip.shape)
    feather = _feather_weights(clip.shape)
    # The weighted sum of each sample, and last the sum of the weights.
    sums = np.zeros((*canvas.shape, clip.data.shape[-1] + 1), np.float32)
    for k, number in enumerate(key_frames):
        with stage(k / len(key_frames), (k + 1) / len(key_frames)):
            with quietly():
                neighbours = read_frames(clip, blur.neighbourhood(number, 1))
            sharp = blur.restore_frame(neighbours, number, strength)
        footprint = _bounding_box(corners[number])
        sums[footprint.within(canvas)] += _warp_weighted(sharp, feather, footprint, tracks.motions[number])
    return sums[..., :-1] / np.maximum(sums[..., -1:], 1e-30), canvas


def _select_key_frames(corners: Array, usable: Array, frame_shape: tuple[int, int]) -> list[int]:
    """Choose the first and the last usable frame, and each between that has moved far enough from the one before."""
    key_frames = [usable[0]]
    for number in usable[1:]:
        travel = np.abs(corners[number] - corners[key_frames[-1]]) / frame_shape
        if travel.max() > _KEY_FRAME_SPACING or number == usable[-1]:
            key_frames.append(number)
    return key_frames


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
    planes = np.stack([*np.moveaxis(np.nan_to_num(frame), 2, 0), is_known * feather], dtype=np.float32)
    warped, is_covered = warp_tile(partial(_crop, planes), Box.of(frame.shape), footprint, motion, interpolate=True)
    weights = is_covered * np.maximum(warped[-1], 1e-12)
    weighted: Array = weights[..., np.newaxis] * np.dstack([*warped[:-1], is_covered])
    return weighted


def _crop(planes: Array, box: Box) -> Array:
    return planes[:, *box.slices]


def _bounding_box(points: Array) -> Box:
    """Return the box from the pixel nearest to the least of (..., 2) points to that nearest to the greatest."""
    pixels = np.rint(points.reshape(-1, 2)).astype(int)
    top, left = pixels.min(axis=0)
    bottom, right = pixels.max(axis=0)
    return Box(range(top, bottom + 1), range(left, right + 1))
