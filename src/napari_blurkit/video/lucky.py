"""Lucky imaging: the sharpest frames, shifted onto each other and averaged."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated

import cv2
import numpy as np

from napari_blurkit._chunked.analysis import analyze
from napari_blurkit._chunked.frames import Clip, as_videos
from napari_blurkit._core.options import Range
from napari_blurkit._core.progress import stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats, Mask
from napari_blurkit._register.flow import remap
from napari_blurkit.video.frame_tracks import FrameTracks
from napari_blurkit.video.mean import RunningMean
from napari_blurkit.video.options import LEAST_FRAMES, Channel, First, Last, Shapes
from napari_blurkit.video.registration import build_registration
from napari_blurkit.video.results import Still


@capability
def lucky_image(
    frames: A,
    *,
    first: First = 0,
    last: Last = None,
    shapes: Shapes = None,
    percent: Annotated[float, Range(0.1, 100)] = 10.0,
    channel: Channel = None,
    axes: str | None = None,
) -> Still[A]:
    """Rank the frames by sharpness, shift the best onto each other and average them. It suits a small planet.

    Parameters
    ----------
    frames : (..., T, Y, X) or (..., T, Y, X, S) array
        A grey or RGB video. Its channels are registered together. Any other axis holds separate videos.
    first
        The first frame to use, counting from 0.
    last
        The last frame to use.
    shapes : list of (N, 2) arrays, optional
        A box to crop the video to, as (row, column) corners in pixels. Of several, the last counts.
    percent
        The percentage of the frames to keep. Fewer are sharper and noisier.
    channel
        The channel, by index or name, that motion and sharpness are judged in. By default, the mean of all.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    result : Still
        Its ``image`` is float32 in the input's units, with the input's axes but T, and is lazy if the input is.
        Spoilt frames are left out, and listed in its table, ``frames``.

    See Also
    --------
    remove_turbulence : For a wide scene, whose parts are displaced and blurred differently.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> frames = bk.simulate.turbulent(count=12).frames[:, 40:140, 80:180]
    >>> result = bk.video.lucky_image(frames, percent=25)
    >>> print(result)
    3 of 12 frames were used.
    >>> result.image.shape
    (100, 100)
    """
    videos = as_videos(frames, axes, LEAST_FRAMES, first, last, shapes, channel)
    analysis = analyze(partial(_average_sharpest, percent), videos)
    (image,) = analysis.images("image")
    return Still(analysis, image)


@dataclass(frozen=True, eq=False)
class _LuckyImage:
    image: Floats
    tracks: FrameTracks


def _average_sharpest(percent: float, clip: Clip) -> _LuckyImage:
    with stage(0, 0.7, "Ranking the frames"):
        tracks = FrameTracks.of(clip, "rough", LEAST_FRAMES)
    tracks = _keep_sharpest(tracks, percent).centred()
    with stage(0.7, 0.8, "Averaging the best"):
        registration = build_registration(clip, tracks, "shift")

    def align(number: int, pixels: Array) -> tuple[Array, Mask]:
        grey, _, _ = clip.grey(pixels)
        flow = registration.flow(grey, tracks.motions[number])
        return remap(pixels, flow, cv2.INTER_LANCZOS4)

    mean = RunningMean(clip.data.shape[1:])
    with stage(0.8, 1):
        for aligned, valid in clip.map_frames(align, tracks.usable):
            mean.add(aligned, valid)
    return _LuckyImage(mean.image(), tracks)


def _keep_sharpest(tracks: FrameTracks, percent: float) -> FrameTracks:
    """Leave only the sharpest of the usable frames usable, and at least one."""
    order = np.argsort(-tracks.quality[tracks.usable], kind="stable")
    count = max(1, round(len(order) * percent / 100))
    sharpest = tracks.usable[order[:count]]
    return replace(tracks, usable=np.sort(sharpest))
