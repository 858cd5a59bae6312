"""`stabilize`: the same frames, without their drift, shake or shimmer."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import cv2
import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.dtypes import as_dtype
from napari_blurkit._arrays.regions import last_box
from napari_blurkit._chunked.analysis import analyze
from napari_blurkit._chunked.frames import LEAST_SIDE, Clip, as_videos
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit._image.homographies import translation_matrices
from napari_blurkit._register.flow import flow_from_affine, is_inside_frame, remap
from napari_blurkit.video.options import Channel, First, Last, Shapes
from napari_blurkit.video.overview import Overview
from napari_blurkit.video.registration import Registration, settled
from napari_blurkit.video.results import Footage

_LEAST_FRAMES = 2
_STILL = 0.01
"""In pixels. A frame that moves less is copied."""


@capability
def stabilize(
    frames: A,
    *,
    first: First = 0,
    last: Last = None,
    shapes: Shapes = None,
    motion: Literal["rigid", "shift", "nonrigid"] = "rigid",
    channel: Channel = None,
    axes: str | None = None,
) -> Footage[A]:
    """Take the drift or the shake out of a video or a time-lapse, and measure it.

    Parameters
    ----------
    frames
        Grey or RGB. Channels and the slices of a z-stack move together, and each place on any other axis on its own.
    first
        The first frame to use, counting from 0.
    last
        The last frame to use.
    shapes
        A box around what is to stand still. Of several, the last counts. By default, the whole frame.
    motion
        "rigid" is a shift and a turn, and "shift" suits a stage's drift: both hold the scene where the first frame
        has it. "nonrigid" warps each frame to the mean geometry, which also undoes a real change of shape.
    channel
        The channel, by index or name, that motion is judged in. By default, the mean of all.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    Footage
        Its video has the input's dtype, and is lazy if the input is. What a frame does not cover is 0. Spoilt frames
        stay, and move as their neighbours do.
    """
    if shapes is not None and motion == "nonrigid":
        raise InputError('motion="nonrigid" holds every part of the frame still, so it takes no shapes.')
    clips = as_videos(frames, axes, _LEAST_FRAMES, first, last, channel=channel, together="ZCS")
    box = last_box(shapes, clips.plane, LEAST_SIDE)
    studies = analyze(partial(_tracked, motion, box), clips)
    return Footage(studies, studies.video(_steadied, 0, clips.data.dtype))


@dataclass(frozen=True, eq=False)
class _Found:
    overview: Overview
    registration: Registration | None


def _tracked(motion: str, box: Box, clip: Clip) -> _Found:
    is_rigid = motion != "nonrigid"
    with stage(0, 1 if is_rigid else 0.3, "Tracking"):
        overview = Overview.of(clip.within(box), motion if is_rigid else "rough", _LEAST_FRAMES, is_film=is_rigid)
    if is_rigid:
        corner = translation_matrices(box.corner)
        return _Found(
            replace(overview, shape=clip.shape, motions=corner @ overview.motions @ np.linalg.inv(corner)), None
        )
    with stage(0.3, 1, "Finding the mean geometry"):
        return _Found(overview := overview.centred(), settled(clip, overview, "flow"))


def _steadied(clip: Clip, found: _Found, frames: Mapping[int, Array], number: int) -> Array:
    pixels, drift = frames[number], found.overview.motions[number]
    if found.registration is None or found.overview.is_lost[number]:
        field = flow_from_affine(drift, clip.shape)
    else:
        field = found.registration.field(clip.grey(pixels)[0], drift)
    if np.abs(field).max() < _STILL:
        return pixels
    moved, seen = remap(pixels, field, cv2.INTER_LANCZOS4)
    # Beside a hot pixel or a hard edge, the interpolation would ring beyond the frame's own range.
    values = np.where(np.isfinite(pixels), pixels, np.nan) if pixels.dtype.kind == "f" else pixels
    moved = np.clip(moved, np.fmin.reduce(values, (0, 1)), np.fmax.reduce(values, (0, 1)))
    if pixels.dtype.kind == "f":
        moved[is_inside_frame(field) & ~seen] = np.nan
    # By the drift alone, or a non-rigid frame would have a ragged rim.
    moved[~is_inside_frame(flow_from_affine(drift, clip.shape))] = 0
    return as_dtype(moved, pixels.dtype)
