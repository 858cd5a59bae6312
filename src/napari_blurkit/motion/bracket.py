"""High dynamic range from an exposure bracket, whose long exposures may be blurred.

The camera's response is fitted and undone, each frame is divided by its exposure time, and the frames are merged
(Rajagopalan and Chellappa, 2014, chapter 9).
"""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Generic, Literal

import cv2
import numpy as np
import pandas as pd

from napari_blurkit._arrays.photo import forget_transfer_curve
from napari_blurkit._chunked.analysis import LazyAnalysis, analyze
from napari_blurkit._chunked.frames import Clip, as_videos
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Strength
from napari_blurkit._core.progress import stage, warn
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit.motion.arguments import as_finite_array
from napari_blurkit.motion.merging import Exposure, checked_kernel_side, is_blank, merge, read_exposures
from napari_blurkit.motion.response import SATURATION_SHARE, Response, tone_map
from napari_blurkit.motion.shake import Size

_MAX_FRAMES = 16
_MAX_ERROR = 0.2
"""Of a frame's peak. If the result explains a frame worse than this, the user is warned."""
_NOTABLE_BLUR = 2
"""In pixels."""


@dataclass(frozen=True, eq=False)
class Merged(Generic[A]):
    """What `merge_exposures` returns. Printing it says what was found.

    Attributes
    ----------
    image
        The light, as float32, in what the shortest exposure would show if its response were linear and had no offset.
    tone_mapped
        The same for a screen, within the input's range.
    """

    _studies: LazyAnalysis["_BracketResult"] = field(repr=False)
    image: A
    tone_mapped: A

    @cached_property
    def exposures(self) -> pd.DataFrame:
        """Each frame's ``time``, its ``blur (px)``, and its ``error`` beside the result blurred again."""
        return self._studies.table(lambda result: result.columns)

    @cached_property
    def response(self) -> pd.DataFrame:
        """The ``light`` that each ``value`` stands for. With further axes, in the first bracket."""
        curve = self._studies.results()[0].response
        return pd.DataFrame({"value": curve.values, "light": curve.light})

    def __str__(self) -> str:
        table = self.exposures
        span = table["time"].max() / table["time"].min()
        text = f"The exposures span {span:.3g} to 1, and the result explains them within {table['error'].max():.1%}."
        longest_blur = table["blur (px)"].max()
        if longest_blur > _NOTABLE_BLUR:
            text += f" The longest blur is about {longest_blur:.0f} px."
        if not self._studies.results()[0].has_given_times:
            text += " With no times, the camera is taken to be linear, which for photographs is wrong."
        return text


@capability
def merge_exposures(
    frames: A,
    *,
    times: tuple[float, ...] | None = None,
    blur: Literal["none", "uniform", "turning"] = "none",
    size: Size = 31,
    response: Literal["auto", "linear", "estimate"] = "auto",
    strength: Strength = 1.0,
    axes: str | None = None,
) -> Merged[A]:
    """Merge an exposure bracket into one image of high dynamic range, also if its long exposures are blurred.

    Parameters
    ----------
    frames : (..., T, Y, X) or (..., T, Y, X, S) array
        Grey or RGB, in any order. The darkest must be sharp.
    times
        Each frame's exposure time, in any unit. By default the camera is taken to be linear, and they are measured.
    blur
        "none" is for a camera that stood still. "uniform" allows each frame a shift and a shake, and "turning" a
        roll too.
    size
        In pixels: a little more than twice the furthest that anything is from where the darkest frame has it.
    response
        "estimate" fits the camera's curve, and "auto" does so unless it is a straight line.
    strength
        With blur, above 1 is sharper and noisier, and below it smoother.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    result : Merged
        Its ``image`` and ``tone_mapped`` are float32, with the input's shape less T, and lazy if the input is. The
        first is linear in the light, on the scale of the shortest exposure.

    See Also
    --------
    deblur_pair : For a long and a short exposure whose times and response do not matter.

    References
    ----------
    A. Rajagopalan and R. Chellappa (editors), "Motion Deblurring", 2014, chapter 9.

    Examples
    --------
    The exposure times of a linear camera are measured, though the longer frames are partly saturated.

    >>> import napari_blurkit as bk
    >>> import numpy as np
    >>> from skimage import data
    >>> light = data.camera()[100:228, 180:308].astype(float)
    >>> frames = np.array([np.minimum(time * light, 255) for time in (1, 2, 8)])
    >>> result = bk.motion.merge_exposures(frames)
    >>> result.exposures["time"].round(1).tolist()
    [1.0, 2.0, 8.0]
    >>> result.image.shape
    (128, 128)
    """
    videos = as_videos(frames, axes, 2)
    count = videos.size_of(videos.along)
    if count > _MAX_FRAMES:
        raise InputError(f"A bracket has up to {_MAX_FRAMES} frames, not {count}.")
    given_times = None
    if times is not None:
        given_times = as_finite_array(times, "times")
        if given_times.shape != (count,) or given_times.min() <= 0:
            raise InputError(f"times= must be {count} numbers above 0, one for each frame, not {times}.")
    kernel_side = checked_kernel_side(size, blur, videos.plane)
    analysis = analyze(partial(_merge_bracket, given_times, blur, kernel_side, response, strength), videos)
    image, tone_mapped = analysis.images("image", "tone_mapped")
    forget_transfer_curve(image)
    return Merged(analysis, image, tone_mapped)


@dataclass(frozen=True, eq=False)
class _BracketResult:
    image: Floats
    tone_mapped: Floats
    response: Response
    columns: dict[str, Array]
    has_given_times: bool


def _merge_bracket(
    times: Array | None, blur: str, kernel_side: int, response_model: str, strength: float, clip: Clip
) -> _BracketResult:
    grey_weights = clip.grey_weights.astype(np.float32)
    with stage(0, 0.1, "Finding the response"):
        frames = read_exposures(clip)
        order = _shortest_first(frames, times)
        frames = frames[order]
        response = _fit_response(frames, grey_weights, None if times is None else times[order], response_model)

    black, white = response.values[[0, -1]]
    saturation = black + SATURATION_SHARE * (white - black)
    exposures = [
        Exposure(response.linearize(frame) / np.float32(time), frame > saturation)
        for frame, time in zip(frames, response.times / response.times[0], strict=True)
    ]
    with stage(0.1, 1, "Merging"):
        result = merge(exposures, grey_weights, blur, kernel_side, strength)
    if np.fmax.reduce(result.errors) > _MAX_ERROR:
        warn("The frames do not agree. Check times= and blur=, and that nothing in the scene moved.")

    input_order = np.argsort(order)
    columns = {
        "frame": order[input_order],
        "time": response.times[input_order],
        "blur (px)": np.array(result.blur_lengths)[input_order],
        "error": np.array(result.errors)[input_order],
    }
    # Alpha is not light, and is taken from the shortest exposure.
    is_light = grey_weights > 0
    tone_mapped = np.where(is_light, tone_map(result.image, grey_weights, black, white), frames[0])
    image = np.where(is_light, result.image, frames[0])
    return _BracketResult(image, tone_mapped, response, columns, has_given_times=times is not None)


def _shortest_first(frames: Floats, times: Array | None) -> Array:
    """Check the frames, and return the order that sorts them by their times, or else by their brightness."""
    for number, frame in enumerate(frames):
        if is_blank(frame):
            raise InputError(f"Exposure {number} is blank. Leave it out.")
    if times is None:
        return np.argsort(np.nanmean(frames, axis=(1, 2, 3)), kind="stable")
    order = np.argsort(times, kind="stable")
    if np.nanmean(frames[order[0]]) > 1.1 * np.nanmean(frames[order[-1]]):
        raise InputError(
            "The frame with the shortest time is brighter than that with the longest. Check the order of times=."
        )
    return order


def _fit_response(frames: Floats, grey_weights: Array, times: Array | None, model: str) -> Response:
    """Find the camera's range, and fit its response within that."""
    colours = np.flatnonzero(grey_weights)
    # A hot or a dead pixel is not the camera's range.
    despeckled = np.array([cv2.medianBlur(inpaint(frame[..., k].copy()), 3) for frame in frames for k in colours])
    low = max(np.nanmin(frames), despeckled.min() - 0.02 * np.ptp(despeckled))
    high = despeckled.max()
    # One colour is fitted, since a mean of colours is not on the curve. Green, the middle one, is the least noisy.
    green = int(colours[len(colours) // 2])
    return Response.fit(frames[..., green], times, model, np.array([low, high]))
