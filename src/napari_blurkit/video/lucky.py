"""`lucky_image`: the mean of the sharpest frames."""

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
from napari_blurkit.video.mean import Mean
from napari_blurkit.video.options import LEAST_FRAMES, Channel, First, Last, Shapes
from napari_blurkit.video.overview import Overview
from napari_blurkit.video.registration import settled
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
    frames
        Grey or RGB. Channels are registered together, and each place on any other axis on its own.
    first
        The first frame to use, counting from 0.
    last
        The last frame to use.
    shapes
        A box to crop the video to. Of several, the last counts.
    percent
        How many of the frames to keep. Fewer are sharper and noisier.
    channel
        The channel, by index or name, that motion and sharpness are judged in. By default, the mean of all.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    Still
        Its image is lazy if the input is. Spoilt frames are left out, and listed.
    """
    studies = analyze(partial(_stacked, percent), as_videos(frames, axes, LEAST_FRAMES, first, last, shapes, channel))
    return Still(studies, *studies.images("image"))


@dataclass(frozen=True, eq=False)
class _Found:
    image: Floats
    overview: Overview


def _stacked(percent: float, clip: Clip) -> _Found:
    with stage(0, 0.7, "Ranking the frames"):
        overview = Overview.of(clip, "rough", LEAST_FRAMES)
    ranking = overview.usable[np.argsort(-overview.quality[overview.usable], kind="stable")]
    overview = replace(overview, usable=np.sort(ranking[: max(1, round(len(ranking) * percent / 100))])).centred()
    with stage(0.7, 0.8, "Averaging the best"):
        registration, mean = settled(clip, overview, "shift"), Mean()

    def shifted(number: int, pixels: Array) -> tuple[Array, Mask]:
        return remap(pixels, registration.field(clip.grey(pixels)[0], overview.motions[number]), cv2.INTER_LANCZOS4)

    with stage(0.8, 1):
        for pixels, seen in clip.map_frames(shifted, overview.usable):
            mean.add(pixels, seen)
    return _Found(mean.image(), overview)
