"""One scene from a short exposure, which is sharp and noisy, and longer ones (the book's chapter 9 and section 6.5)."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Annotated, Any, Generic, Literal

import cv2
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from napari_blurkit._arrays.inputs import as_input
from napari_blurkit._chunked.analysis import LazyAnalysis, analyze
from napari_blurkit._chunked.frames import Clip, as_videos, check_frame_size
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Range
from napari_blurkit._core.progress import stage, warn
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array, Floats
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit.deblur.deconvolution import Strength
from napari_blurkit.motion.arguments import Image, as_companion, numbers_in, required
from napari_blurkit.motion.merging import Exposure, merged
from napari_blurkit.motion.response import CLIPPED, Response, tone_mapped

Size = Annotated[int, Range(5, 101)]
_MOST_FRAMES, _POOR = 16, 0.2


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

    _studies: LazyAnalysis["_Found"] = field(repr=False)
    image: A
    tone_mapped: A

    @cached_property
    def exposures(self) -> pd.DataFrame:
        """Each frame's ``time``, its ``blur (px)``, and its ``error`` beside the result blurred again."""
        return self._studies.table(lambda found: found.columns)

    @cached_property
    def response(self) -> pd.DataFrame:
        """The ``light`` that each ``value`` stands for. With further axes, in the first bracket."""
        curve = self._studies.results()[0].response
        return pd.DataFrame({"value": curve.values, "light": curve.light})

    def __str__(self) -> str:
        table = self.exposures
        blurred = f" The longest blur is about {table['blur (px)'].max():.0f} px." * bool(table["blur (px)"].max() > 2)
        span = table["time"].max() / table["time"].min()
        error, is_timed = table["error"].max(), self._studies.results()[0].is_timed
        doubt = " With no times, the camera is taken to be linear, which for photographs is wrong." * (not is_timed)
        return f"The exposures span {span:.3g} to 1, and the result explains them within {error:.1%}.{blurred}{doubt}"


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
    frames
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
    Merged
        Its images are lazy if the input is.
    """
    clips = as_videos(frames, axes, 2)
    if (count := clips.data.shape[-4]) > _MOST_FRAMES:
        raise InputError(f"A bracket has up to {_MOST_FRAMES} frames, not {count}.")
    known = None if times is None else numbers_in(times, "times")
    if known is not None and (known.shape != (count,) or known.min() <= 0):
        raise InputError(f"times must be {count} numbers above 0, one for each frame, not {times}.")
    studies = analyze(partial(_bracket, known, blur, _fitting(size, blur, clips), response, strength), clips)
    return Merged(studies, *studies.images("image", "tone_mapped"))


@capability
def deblur_pair(
    image: A,
    noisy: Image,
    *,
    blur: Literal["uniform", "turning"] = "uniform",
    size: Size = 31,
    strength: Strength = 1.0,
    axes: str | None = None,
) -> A:
    """Fuse a long, blurred exposure with a short, noisy one of the same view.

    Parameters
    ----------
    image
        The long exposure, grey or RGB.
    noisy
        The short exposure, which is sharp. It may be grey where the long one is in colour, and of any brightness.
    blur
        "uniform" allows a shift and a shake, and "turning" a roll too.
    size
        In pixels: a little more than twice the furthest that anything is from where the short exposure has it.
    strength
        Above 1 is sharper and noisier, and below it smoother.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    array
        float32, as bright as the long exposure and in the place of the short one, and lazy if the image is.
    """
    source = as_input(image, axes, "I")
    short = as_companion(required(noisy, "the noisy exposure", "Choose its layer."), source, "noisy exposure").array
    spare = next(letter for letter in "WQRON" if letter not in source.axes)
    pair = da.stack([short.variable.set_dims(dict(source.array.sizes)).transpose(*source.axes).data, source.array.data])
    both = xr.DataArray(pair, source.array.coords, (spare, *source.axes), source.array.name, source.array.attrs)
    clips = Stack.of(replace(source, array=both), spare, together="CS")
    check_frame_size(clips.plane)
    is_grey = any(source.array.sizes[axis] > 1 and axis not in short.dims for axis in clips.together)
    return analyze(partial(_pair, is_grey, blur, _fitting(size, blur, clips), strength), clips).images("image")[0]  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class _Found:
    image: Floats
    tone_mapped: Any = None
    response: Any = None
    columns: Any = None
    is_timed: bool = True


def _fitting(size: int, blur: str, clips: Stack) -> int:
    if blur != "none" and 2 * size > min(plane := clips.data.shape[-3:-1]):
        raise InputError(f"size={size} is too large for frames of {plane} pixels. It can be up to {min(plane) // 2}.")
    return size | 1


def _frames_of(clip: Clip) -> Array:
    frames = np.array([*clip.map_frames(lambda _, pixels: pixels)], np.float32)
    frames[np.isinf(frames)] = np.nan
    if blank := [n for n, one in enumerate(frames) if not np.fmin.reduce(one, None) < np.fmax.reduce(one, None)]:
        raise InputError(f"Exposure {blank[0]} is blank. Leave it out.")
    return frames


def _bracket(times: Array | None, blur: str, size: int, kind: str, strength: float, clip: Clip) -> _Found:
    with stage(0, 0.1, "Finding the response"):
        frames, shares = _frames_of(clip), clip.grey_weights.astype(np.float32)
        order = np.argsort(np.nanmean(frames, (1, 2, 3)) if times is None else times, kind="stable")
        if times is not None and np.nanmean(frames[order[0]]) > 1.1 * np.nanmean(frames[order[-1]]):
            raise InputError(
                "The frame with the shortest of the times is brighter than that with the longest. Check their order."
            )
        frames = frames[order]
        # One colour, since a mean of colours is not on the curve. Green is the least noisy.
        colour = int(np.flatnonzero(shares)[np.count_nonzero(shares) // 2])
        # A hot or a dead pixel is not the camera's range.
        calm = np.array(
            [cv2.medianBlur(inpaint(one[..., k].copy()), 3) for one in frames for k in np.flatnonzero(shares)]
        )
        ends = max(np.nanmin(frames), calm.min() - 0.02 * np.ptp(calm)), calm.max()
        response = Response.of(frames[..., colour], None if times is None else times[order], kind, *ends)
    black, white = response.values[[0, -1]]
    exposures = [
        Exposure(response.linear(one) / np.float32(time), one > black + CLIPPED * (white - black))
        for one, time in zip(frames, response.times / response.times[0], strict=True)
    ]
    with stage(0.1, 1, "Merging"):
        result = merged(exposures, shares, blur, size, strength)
    columns = {"frame": order, "time": response.times, "blur (px)": result.lengths, "error": result.errors}
    columns = {name: np.asarray(values)[np.argsort(order)] for name, values in columns.items()}
    if np.fmax.reduce(result.errors) > _POOR:
        warn("The frames do not agree. Check the times and the blur, and that nothing in the scene moved.")
    light, shown = (
        np.where(shares > 0, one, frames[0]) for one in (result.image, tone_mapped(result.image, shares, black, white))
    )
    return _Found(light, shown, response, columns, times is not None)


def _pair(is_grey: bool, blur: str, size: int, strength: float, clip: Clip) -> _Found:
    (short, long), shares = _frames_of(clip), clip.grey_weights.astype(np.float32)
    for k in range(long.shape[2]):
        wanted = long @ shares if is_grey else long[..., k]
        # Too smooth for the blur or the noise to matter.
        own, other = (cv2.GaussianBlur(inpaint(one), (0, 0), size / 2) for one in (short[..., k], wanted))
        short[..., k] = (short[..., k] - own.mean()) * (other.std() / (own.std() or np.inf)) + other.mean()
    exposures = [Exposure(one, np.zeros(one.shape, bool)) for one in (short, long)]
    return _Found(merged(exposures, shares, blur, size, strength, is_grey).image)
