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
from napari_blurkit._register.flow import flow_from_affine, remap
from napari_blurkit.video.faults import NO_FAULT, OUTSIDE
from napari_blurkit.video.frame_statistics import remove_hot_pixels
from napari_blurkit.video.frame_tracks import FrameTracks
from napari_blurkit.video.mean import RunningMean
from napari_blurkit.video.options import LEAST_FRAMES, Channel, First, Last, Shapes
from napari_blurkit.video.partial_view import LEAST_SHARE, compare_overlap
from napari_blurkit.video.registration import Registration, build_registration
from napari_blurkit.video.results import Still

_WHOLE_SHARE = 0.98
"""A frame that shows less of the subject is judged on that part alone, which takes another reading of it."""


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
        Spoilt frames, and those that the subject has left, are left out and listed in its table, ``frames``.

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
    with stage(0, 0.6, "Ranking the frames"):
        tracks = FrameTracks.of(clip, "rough", LEAST_FRAMES, find_subject=True)
    tracks, partial_views = _sort_by_view(tracks)
    # Only frames that show the whole subject decide where it lies in the result.
    whole_views = np.setdiff1d(tracks.usable, partial_views)
    tracks = replace(tracks, usable=_sharpest(tracks, whole_views, percent)).centred()
    with stage(0.6, 0.7, "Averaging the best"):
        registration = build_registration(clip, tracks, "shift")
    if partial_views.size:
        with stage(0.7, 0.8):
            tracks = _judge_partial_views(clip, tracks, registration.reference, partial_views)
        best = _sharpest(tracks, np.flatnonzero(tracks.faults == NO_FAULT), percent)
        tracks = replace(tracks, usable=np.union1d(tracks.usable, best))
    with stage(0.8, 1):
        return _LuckyImage(_average(clip, tracks, registration, partial_views), tracks)


def _average(clip: Clip, tracks: FrameTracks, registration: Registration, partial_views: Array) -> Floats:
    """Align the usable frames, and average each where it shows the scene. Partial views' shifts are exact already."""

    def align(number: int, pixels: Array) -> tuple[Array, Mask]:
        motion = tracks.motions[number]
        if number not in partial_views:
            grey, _, _ = clip.grey(pixels)
            motion = registration.motion(grey, motion)
        return remap(pixels, flow_from_affine(motion, clip.shape), cv2.INTER_LANCZOS4)

    mean = RunningMean(clip.data.shape[1:])
    for aligned, valid in clip.map_frames(align, tracks.usable):
        mean.add(aligned, valid)
    return mean.image()


def _sharpest(tracks: FrameTracks, numbers: Array, percent: float) -> Array:
    """Return the sharpest of some frames in their order, and at least one."""
    order = np.argsort(-tracks.quality[numbers], kind="stable")
    count = max(1, round(len(order) * percent / 100))
    return np.sort(numbers[order[:count]])


def _sort_by_view(tracks: FrameTracks) -> tuple[FrameTracks, Array]:
    """Leave out the frames that show little of the subject, and list those of the rest that do not show it all."""
    assert tracks.subject_shares is not None
    shares = tracks.subject_shares[tracks.usable]
    most = shares.max()
    is_outside = shares < LEAST_SHARE * most
    is_partial = ~is_outside & (shares < _WHOLE_SHARE * most)
    faults = tracks.faults.copy()
    faults[tracks.usable[is_outside]] = OUTSIDE
    return replace(tracks, faults=faults, usable=tracks.usable[~is_outside]), tracks.usable[is_partial]


def _judge_partial_views(clip: Clip, tracks: FrameTracks, reference: Floats, numbers: Array) -> FrameTracks:
    """Measure the shift and the quality of some frames again, on what they share with the mean of the usable ones."""

    def compare(number: int, pixels: Array) -> tuple[Array, float] | None:
        grey, _, _ = clip.grey(pixels)
        return compare_overlap(reference, remove_hot_pixels(grey), tracks.motions[number])

    motions, quality, faults = tracks.motions.copy(), tracks.quality.copy(), tracks.faults.copy()
    reference_quality = tracks.geometry_weights(tracks.usable) @ quality[tracks.usable]
    for number, comparison in zip(numbers, clip.map_frames(compare, numbers), strict=True):
        if comparison is None:
            faults[number] = OUTSIDE
        else:
            motions[number], relative_sharpness = comparison
            quality[number] = relative_sharpness * reference_quality
    return replace(tracks, motions=motions, quality=quality, faults=faults)
