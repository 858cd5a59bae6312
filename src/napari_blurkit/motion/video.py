"""Multi-frame deblurring of a video from a moving camera (Rajagopalan and Chellappa, 2014, section 2.5)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated

import numpy as np
import pandas as pd

from napari_blurkit._arrays.linear_light import Gamma, in_linear_light
from napari_blurkit._chunked.analysis import analyze
from napari_blurkit._chunked.frames import Clip, as_videos
from napari_blurkit._core.options import Advanced, Range, Strength
from napari_blurkit._core.progress import stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats, Numbers
from napari_blurkit._image.compression import Compression
from napari_blurkit.motion.video_blur import VideoBlur
from napari_blurkit.motion.video_estimation import MIN_FRAMES, check_frames, estimate_blur
from napari_blurkit.video.faults import describe_faults
from napari_blurkit.video.options import Channel, First, Last
from napari_blurkit.video.results import Footage

DutyCycle = Annotated[float | None, Range(0.01, 1)]


@dataclass(frozen=True, eq=False)
class DeblurredVideo(Footage[A]):
    """What `deblur_video` returns. Printing it says what was found.

    Attributes
    ----------
    video
        The restored frames, as float32.
    """

    @cached_property
    def duty_cycle(self) -> Numbers:
        """The share of a frame's time for which the shutter was open. With further axes, an array of them."""
        return self._studies.numbers(lambda blur: blur.duty_cycle)

    @cached_property
    def frames(self) -> pd.DataFrame:
        """A row for each frame, as in `stabilize`, and why it was left ``unchanged``, if it was."""
        return self._studies.table(VideoBlur.columns)

    def __str__(self) -> str:
        summary = f"{super().__str__()} The duty cycle is {float(np.median(self.duty_cycle)):.2f}."
        unchanged = describe_faults(self.frames[self._studies.videos.along], self.frames["unchanged"])
        return f"{summary} Left unchanged: {unchanged}." if unchanged else summary


@capability
@in_linear_light()
def deblur_video(
    frames: A,
    *,
    first: First = 0,
    last: Last = None,
    duty_cycle: DutyCycle = None,
    strength: Strength = 1.0,
    neighbours: Annotated[int, Range(0, 3), Advanced] = 1,
    channel: Channel = None,
    gamma: Gamma = None,
    axes: str | None = None,
) -> DeblurredVideo[A]:
    """Deblur each frame of a pan, a scan or a hand-held video of a still scene, by the motion between frames.

    Parameters
    ----------
    frames : (..., T, Y, X) or (..., T, Y, X, S) array
        Grey or RGB. Channels move together, and each place on any other axis on its own.
    first
        The first frame to use, counting from 0.
    last
        The last frame to use.
    duty_cycle
        The exposure time over the time between frames. By default it is estimated.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    neighbours
        How many frames on either side help. Their blurs differ, so they hold what this one has lost.
    channel
        The channel, by index or name, that motion is judged in. By default, the mean of all.
    gamma
        The light is the value to this power: 1 for a scientific camera, and about 2.2 for a photograph. By default,
        as the image's file says, or else 1.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    result : DeblurredVideo
        Its ``video`` is float32, with the shape and the units of the frames that were used, and lazy if the input is.
        A frame whose motion is not explained, or that comes out no sharper, is left unchanged, and printing says so.

    See Also
    --------
    panorama : Joins the deblurred frames into one image.

    References
    ----------
    A. Rajagopalan and R. Chellappa (editors), "Motion Deblurring", 2014, section 2.5.

    Examples
    --------
    The view moves by 10 pixels a frame, and the shutter is open for 7 of them.

    >>> import napari_blurkit as bk
    >>> import numpy as np
    >>> from scipy import ndimage
    >>> from skimage import data
    >>> scene = data.camera()[100:196].astype(float)
    >>> smeared = ndimage.uniform_filter1d(scene, 7, axis=1)
    >>> frames = np.array([smeared[:, left : left + 96] for left in (190, 200, 210)])
    >>> result = bk.motion.deblur_video(frames)
    >>> round(result.duty_cycle, 1)
    0.7
    >>> sharp = scene[:, 200:296]
    >>> print((result.video[1] - sharp).std() < (frames[1] - sharp).std())
    True
    """
    videos = as_videos(frames, axes, MIN_FRAMES, first, last, channel=channel)
    analysis = analyze(partial(_estimate_and_check, duty_cycle, Compression.of(videos.source.array)), videos)
    restored = analysis.video(partial(_restore_frame, strength), neighbours, np.float32)
    return DeblurredVideo(analysis, restored)


def _estimate_and_check(duty_cycle: float | None, compression: Compression, clip: Clip) -> VideoBlur:
    with stage(0, 0.6):
        blur = estimate_blur(clip, duty_cycle=duty_cycle, allows_cuts=True, compression=compression)
    with stage(0.6, 1, "Checking each frame"):
        return check_frames(blur, clip, np.flatnonzero(~blur.tracks.is_lost).tolist())


def _restore_frame(strength: float, clip: Clip, blur: VideoBlur, frames: Mapping[int, Array], number: int) -> Floats:
    return blur.restore_frame(clip, frames, number, strength)
