"""Lucky imaging: the sharpest frames, shifted onto each other and averaged."""

from dataclasses import dataclass, replace
from functools import partial
from operator import getitem
from typing import Annotated

import cv2
import numpy as np
from dask.task_spec import TaskRef

from napari_blurkit._chunked.analysis import analyze_in_passes
from napari_blurkit._chunked.frames import Clip, as_videos
from napari_blurkit._chunked.passes import Frames, Passes
from napari_blurkit._core.options import Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit._register.flow import flow_from_affine, remap
from napari_blurkit.video.faults import NO_FAULT, OUTSIDE
from napari_blurkit.video.frame_statistics import remove_hot_pixels
from napari_blurkit.video.frame_tracks import FrameTracks, TrackedFrame, track_frames
from napari_blurkit.video.mean import RunningMean
from napari_blurkit.video.options import LEAST_FRAMES, Channel, First, Last, Shapes
from napari_blurkit.video.partial_view import LEAST_SHARE, compare_overlap
from napari_blurkit.video.registration import Registration, make_reference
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
    analysis = analyze_in_passes(partial(_average_sharpest, percent), videos)
    (image,) = analysis.images("image")
    return Still(analysis, image)


@dataclass(frozen=True, eq=False)
class _LuckyImage:
    image: Floats
    tracks: FrameTracks


def _average_sharpest(percent: float, passes: Passes) -> TaskRef:
    """Add the passes that give a `_LuckyImage`."""
    clip = passes.clip
    passes.title = "Ranking the frames"
    ranking = passes.call(_rank, clip, track_frames(passes, "rough"), percent)
    tracks = passes.call(getitem, ranking, 0)
    partial_views = passes.call(getitem, ranking, 1)

    passes.title = "Averaging the best"
    reference = make_reference(passes, tracks, "shift")
    comparisons = passes.map(_compare_partial_view, partial_views, clip, tracks, reference)
    tracks = passes.call(_with_partial_views, tracks, partial_views, comparisons, percent)
    usable = passes.call(getattr, tracks, "usable")
    mean = passes.sum(_average, usable, clip, tracks, passes.call(Registration, reference, "shift"), partial_views)
    return passes.call(_LuckyImage, passes.call(RunningMean.image, mean), tracks)


def _rank(clip: Clip, tracked: list[TrackedFrame], percent: float) -> tuple[FrameTracks, Array]:
    """Choose the sharpest of the frames that show the whole subject, and list those that show only a part of it."""
    tracks, partial_views = _sort_by_view(FrameTracks.from_tracked(clip, tracked, LEAST_FRAMES, find_subject=True))
    # Only frames that show the whole subject decide where it lies in the result.
    whole_views = np.setdiff1d(tracks.usable, partial_views)
    return replace(tracks, usable=_sharpest(tracks, whole_views, percent)).centred(), partial_views


def _average(
    clip: Clip, tracks: FrameTracks, registration: Registration, partial_views: Array, frames: Frames
) -> RunningMean:
    """Align some frames, and average each where it shows the scene. Partial views' shifts are exact already."""
    mean = RunningMean(clip.data.shape[1:])
    for number, pixels in frames:
        motion = tracks.motions[number]
        if number not in partial_views:
            grey, _, _ = clip.grey(pixels)
            motion = registration.motion(grey, motion)
        aligned, valid = remap(pixels, flow_from_affine(motion, clip.shape), cv2.INTER_LANCZOS4)
        mean.add(aligned, valid)
    return mean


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


def _compare_partial_view(
    clip: Clip, tracks: FrameTracks, reference: Floats, number: int, pixels: Array
) -> tuple[Array, float] | None:
    """Measure a frame's shift and sharpness again, on what it shares with the mean of the usable ones."""
    grey, _, _ = clip.grey(pixels)
    return compare_overlap(reference, remove_hot_pixels(grey), tracks.motions[number])


def _with_partial_views(
    tracks: FrameTracks, numbers: Array, comparisons: list[tuple[Array, float] | None], percent: float
) -> FrameTracks:
    """Take in what was measured in the partial views, and use those that are among the sharpest frames."""
    if not numbers.size:
        return tracks
    motions, quality, faults = tracks.motions.copy(), tracks.quality.copy(), tracks.faults.copy()
    reference_quality = tracks.geometry_weights(tracks.usable) @ quality[tracks.usable]
    for number, comparison in zip(numbers, comparisons, strict=True):
        if comparison is None:
            faults[number] = OUTSIDE
        else:
            motions[number], relative_sharpness = comparison
            quality[number] = relative_sharpness * reference_quality
    tracks = replace(tracks, motions=motions, quality=quality, faults=faults)
    best = _sharpest(tracks, np.flatnonzero(faults == NO_FAULT), percent)
    return replace(tracks, usable=np.union1d(tracks.usable, best))
