"""Video stabilisation: each frame is warped back by its drift, its shake or its shimmer."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import cv2
import numpy as np
import pandas as pd

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.calibration import physical_step
from napari_blurkit._arrays.dtypes import as_dtype
from napari_blurkit._arrays.regions import last_box
from napari_blurkit._chunked.analysis import analyze
from napari_blurkit._chunked.frames import LEAST_SIDE, Clip, as_videos
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import stage
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import A, Array
from napari_blurkit._image.homographies import translation_matrices
from napari_blurkit._register.flow import flow_from_affine, is_inside_frame, remap
from napari_blurkit.video.axial_drift import LEAST_SLICES, is_inside_stack, measure_axial_drift, shift_slices
from napari_blurkit.video.drift import measure_drift
from napari_blurkit.video.frame_tracks import FrameTracks
from napari_blurkit.video.options import Channel, First, Last, Shapes
from napari_blurkit.video.registration import Registration, build_registration
from napari_blurkit.video.results import Footage

_LEAST_FRAMES = 2
_NEGLIGIBLE_MOTION = 0.01
"""In pixels. A frame that moves less is copied, and not interpolated."""


@capability
def stabilize(
    frames: A,
    *,
    first: First = 0,
    last: Last = None,
    shapes: Shapes = None,
    motion: Literal["rigid", "shift", "nonrigid"] = "rigid",
    along_z: bool = True,
    channel: Channel = None,
    axes: str | None = None,
) -> Footage[A]:
    """Take the drift or the shake out of a video or a time-lapse, and measure it.

    What is fixed to the camera, such as dust or a field stop, is not followed. The motion is that of most of the
    field's area, and not of its brightest objects.

    Parameters
    ----------
    frames : (..., T, Y, X) or (..., T, Y, X, S) array
        A grey or RGB video. Its channels, and the slices of a z-stack, move together. Any other axis holds separate
        videos.
    first
        The first frame to use, counting from 0.
    last
        The last frame to use.
    shapes : list of (N, 2) arrays, optional
        A box around what is to stand still, as (row, column) corners in pixels. Of several, the last counts.
        By default, the whole frame.
    motion
        "rigid" is a shift and a turn, and "shift" suits a stage's drift: both hold the scene where the first frame
        has it. "nonrigid" warps each frame to the mean geometry, which also undoes a real change of shape.
    along_z
        In a time-lapse of z-stacks with 5 slices or more, also correct the drift of the focus.
    channel
        The channel, by index or name, that motion is judged in. By default, the mean of all.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    result : Footage
        Its ``video`` has the input's axes, dtype and units, and is lazy if the input is. What a frame does not cover
        is 0. Spoilt frames stay, and move as their neighbours do. Its table, ``frames``, has the drift in pixels,
        the turn in degrees, and any drift along Z in slices and, if the stack is calibrated, in µm.

    See Also
    --------
    restore_frames : Takes out the blur of turbulence too, and keeps what really moves.

    Examples
    --------
    A scene that drifts down by 2 pixels in each frame:

    >>> import napari_blurkit as bk
    >>> import numpy as np
    >>> import skimage.data
    >>> scene = skimage.data.camera()
    >>> frames = np.stack([scene[top : top + 100, 200:300] for top in (106, 104, 102, 100)])
    >>> result = bk.video.stabilize(frames, motion="shift")
    >>> [round(drift) for drift in result.frames["drift Y (px)"]]
    [0, 2, 4, 6]
    """
    if shapes is not None and motion == "nonrigid":
        raise InputError(
            'motion="nonrigid" holds every part of the frame still, so it takes no shapes. '
            'Leave out shapes=, or use motion="rigid".'
        )
    videos = as_videos(frames, axes, _LEAST_FRAMES, first, last, channel=channel, together="ZCS")
    box = last_box(shapes, videos.plane, LEAST_SIDE)
    z_axis = _ZAxis.of(videos) if along_z else None
    analysis = analyze(partial(_track, motion, box, z_axis), videos)
    video = analysis.video(_stabilize_frame, depth=0, dtype=videos.data.dtype)
    return _Stabilized(analysis, video)


@dataclass(frozen=True)
class _ZAxis:
    depth: int
    step: float | None
    """Between slices, in µm."""

    @classmethod
    def of(cls, videos: Stack) -> "_ZAxis | None":
        """Describe the videos' slices, if there are enough to follow the focus by."""
        if "Z" not in videos.together or videos.size_of("Z") < LEAST_SLICES:
            return None
        return cls(videos.size_of("Z"), physical_step(videos.source.array, "Z", "µm"))


@dataclass(frozen=True, eq=False)
class _AxialDrift:
    axis: _ZAxis
    slices: Array
    """For each frame, how much deeper it has the specimen than the first."""

    def columns(self) -> dict[str, Array]:
        columns = {"drift Z (slices)": self.slices}
        if self.axis.step is not None:
            columns["drift Z (µm)"] = self.slices * self.axis.step
        return columns


@dataclass(frozen=True, eq=False)
class _Tracking:
    tracks: FrameTracks
    registration: Registration | None
    """For a non-rigid motion. A rigid one is all in the tracks."""
    axial: _AxialDrift | None = None

    def columns(self) -> dict[str, Array]:
        return self.tracks.columns() | (self.axial.columns() if self.axial else {})


class _Stabilized(Footage[A]):
    @cached_property
    def frames(self) -> pd.DataFrame:
        """A row for each frame: its ``quality``, whether it was ``used``, its ``fault``, its drift and its turn."""
        return self._studies.table(_Tracking.columns)


def _track(motion: str, box: Box, z_axis: _ZAxis | None, clip: Clip) -> _Tracking:
    """Track what is in `box`, and express its motions in the whole frame's coordinates."""
    clip_in_box = clip.within(box)
    lateral_share = 0.7 if z_axis else 1
    with stage(0, lateral_share):
        if motion == "nonrigid":
            tracking = _track_nonrigid(clip_in_box)
        else:
            tracking = _Tracking(measure_drift(clip_in_box, motion, _LEAST_FRAMES), None)
    if z_axis:
        with stage(lateral_share, 1, "Following the focus"):
            slices = measure_axial_drift(clip_in_box, tracking.tracks, z_axis.depth)
        tracking = replace(tracking, axial=_AxialDrift(z_axis, slices))
    box_to_frame = translation_matrices(box.corner)
    motions = box_to_frame @ tracking.tracks.motions @ np.linalg.inv(box_to_frame)
    return replace(tracking, tracks=replace(tracking.tracks, shape=clip.shape, motions=motions))


def _track_nonrigid(clip: Clip) -> _Tracking:
    with stage(0, 0.3, "Tracking"):
        tracks = FrameTracks.of(clip, "rough", _LEAST_FRAMES).centred()
    with stage(0.3, 1, "Finding the mean geometry"):
        registration = build_registration(clip, tracks, "flow")
    return _Tracking(tracks, registration)


def _stabilize_frame(clip: Clip, tracking: _Tracking, frames: Mapping[int, Array], number: int) -> Array:
    pixels = _undo_lateral_motion(clip, tracking, frames[number], number)
    if tracking.axial is None:
        return pixels
    return _undo_axial_drift(pixels, tracking.axial.axis.depth, tracking.axial.slices[number])


def _undo_axial_drift(pixels: Array, depth: int, drift: float) -> Array:
    if abs(drift) < _NEGLIGIBLE_MOTION:
        return pixels
    volume = np.stack(np.split(pixels, depth, axis=-1), dtype=np.result_type(pixels.dtype.type, np.float32))
    shifted = shift_slices(volume, drift)
    lowest, highest = _finite_range(volume.reshape(depth, -1, volume.shape[-1]))
    shifted = np.clip(shifted, lowest, highest)
    # Near a missing pixel the nearest slice is taken, so that the hole does not spread along Z.
    shifted = np.where(np.isfinite(shifted), shifted, shift_slices(volume, round(drift)))
    shifted[~is_inside_stack(depth, drift)] = 0
    return as_dtype(np.concatenate(shifted, axis=-1), pixels.dtype)


def _undo_lateral_motion(clip: Clip, tracking: _Tracking, pixels: Array, number: int) -> Array:
    drift = tracking.tracks.motions[number]
    if tracking.registration is None or tracking.tracks.is_lost[number]:
        flow = flow_from_affine(drift, clip.shape)
    else:
        grey, _, _ = clip.grey(pixels)
        flow = tracking.registration.flow(grey, drift)
    if np.abs(flow).max() < _NEGLIGIBLE_MOTION:
        return pixels

    warped, valid = remap(pixels, flow, cv2.INTER_LANCZOS4)
    # Beside a hot pixel or a hard edge, the interpolation would ring beyond the frame's own range.
    lowest, highest = _finite_range(pixels)
    warped = np.clip(warped, lowest, highest)
    if pixels.dtype.kind == "f":
        warped[is_inside_frame(flow) & ~valid] = np.nan  # Missing pixels stay missing.
    # What is covered goes by the drift alone, or a non-rigid frame would have a ragged rim.
    is_covered = is_inside_frame(flow_from_affine(drift, clip.shape))
    warped[~is_covered] = 0
    return as_dtype(warped, pixels.dtype)


def _finite_range(pixels: Array) -> tuple[Array, Array]:
    """Return the least and the greatest finite value of each sample of (Y, X, samples)."""
    if pixels.dtype.kind == "f":
        pixels = np.where(np.isfinite(pixels), pixels, np.nan)
    return np.fmin.reduce(pixels, (0, 1)), np.fmax.reduce(pixels, (0, 1))
