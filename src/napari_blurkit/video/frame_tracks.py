"""The first pass over a video: how each frame has drifted, how sharp it is, and what is wrong with it."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from napari_blurkit._chunked.frames import Clip
from napari_blurkit._chunked.passes import Passes, run_passes
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import checkpoint, warn
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.homographies import centre_of, translation_matrices, unbin_motion
from napari_blurkit._register.tracking import Tracker
from napari_blurkit.video.faults import DUPLICATE, INTRUDER, NO_FAULT, classify_faults, describe_faults, scene_cuts
from napari_blurkit.video.frame_statistics import FrameStatistics, MeasuredFrame, grain_change, measure_frame
from napari_blurkit.video.subject import subject_shares

QUALITY_EXPONENT = 8
"""A frame counts toward the mean geometry by this power of its quality. Calm air is sharp, and also true in shape."""
_TOP_QUALITY_QUANTILE = 0.95
"""Frames that are sharper still count no more, so that no single one decides the geometry."""
_TRACKED_SIDE = 512
"""Frames are binned to about this size for tracking. Larger is more exact, and slower."""
_LEAST_TRACKED_SIDE = 32
_LEAST_SIDE_BEFORE_FLOW = 200
"""Binning smaller frames would save little time, and leave too few pixels to tell a match from chance."""
_MOST_GROUPS_AHEAD = 12
"""Of the tracker. More can keep more cores measuring large frames, and hold more binned ones."""
_MOST_CUTS_LISTED = 10


class TrackedFrame(NamedTuple):
    """What the first pass finds in one frame."""

    statistics: FrameStatistics
    scene: int
    """It is -1 for a frame with no detail."""
    motion: Array
    """From the first frame of its scene."""


@dataclass(frozen=True, eq=False)
class FrameTracks:
    """A few numbers for each frame of a video."""

    shape: tuple[int, int]
    """Of a frame."""
    motions: Array
    """From the result's grid to each frame, as 3 x 3 matrices. Those of lost frames are interpolated."""
    quality: Array
    """Fine detail over coarse, relative to the median frame's."""
    faults: Array
    """The name of each frame's fault, or an empty string."""
    scenes: Array
    """The number of each frame's scene, and -1 for frames that were lost."""
    usable: Array
    """The numbers of the frames to use."""
    subject_shares: Array | None = None
    """How much of the subject each frame shows, from 0 to 1, if that was asked for."""

    @classmethod
    def of(
        cls, clip: Clip, model: str, min_frames: int, *, allow_cuts: bool = False, find_subject: bool = False
    ) -> "FrameTracks":
        """Track the frames by a "rough" shift, a "shift" or a "rigid" motion, from the first good one.

        At least `min_frames` must be good. `allow_cuts` is for making a video, which may have passers-by and cuts.
        `find_subject` measures the `subject_shares` too.
        """
        tracked = run_passes(partial(track_frames, model=model), clip)
        return cls.from_tracked(clip, tracked, min_frames, allow_cuts=allow_cuts, find_subject=find_subject)

    @classmethod
    def from_tracked(
        cls,
        clip: Clip,
        tracked: list[TrackedFrame],
        min_frames: int,
        *,
        allow_cuts: bool = False,
        find_subject: bool = False,
    ) -> "FrameTracks":
        """Do the same with the result of `track_frames`. No pixels are read."""
        statistics = [frame.statistics for frame in tracked]
        scenes = np.array([frame.scene for frame in tracked])
        motions = np.array([frame.motion for frame in tracked])
        faults = classify_faults(statistics, scenes, motions, clip.shape)
        if allow_cuts:
            faults[faults == INTRUDER] = NO_FAULT
        _check_enough_frames(faults, min_frames, clip.first)
        is_tracked = np.isin(faults, (NO_FAULT, INTRUDER, DUPLICATE))
        scenes = np.where(is_tracked, scenes, -1)
        report_scene_cuts(scenes, clip.first, allowed=allow_cuts)

        motions = interpolate_lost(motions, is_tracked)
        sharpness = np.array([frame.sharpness for frame in statistics])
        tracks = cls(
            shape=clip.shape,
            motions=motions @ np.linalg.inv(motions[0]),
            quality=sharpness / (np.median(sharpness[is_tracked]) or 1),
            faults=faults,
            scenes=scenes,
            usable=np.flatnonzero(faults == NO_FAULT),
        )
        return tracks._with_subject_shares(statistics) if find_subject else tracks

    def _with_subject_shares(self, statistics: list[FrameStatistics]) -> "FrameTracks":
        tracked = np.flatnonzero(~self.is_lost)
        shares = np.zeros(len(statistics))
        shares[tracked] = subject_shares([statistics[n] for n in tracked], self.drift[tracked], self.shape)
        return replace(self, subject_shares=shares)

    @property
    def is_lost(self) -> Mask:
        """Which frames could not be tracked."""
        return self.scenes < 0

    @property
    def drift(self) -> Array:
        """How far the centre of the scene has moved in each frame, in pixels down and across."""
        centre = np.append(centre_of(self.shape), 1)
        displacement: Array = self.motions @ centre - centre
        return displacement[:, :2]

    def geometry_weights(self, numbers: Array) -> Floats:
        """Say how much each of some frames counts toward the mean geometry. The weights sum to 1."""
        quality = self.quality[numbers]
        quality = np.minimum(quality, np.quantile(quality, _TOP_QUALITY_QUANTILE))
        weights: Array = quality**QUALITY_EXPONENT + 1e-12
        weights /= weights.sum()
        return weights.astype(np.float32)

    def centred(self) -> "FrameTracks":
        """Put the result's grid where the scene is on average."""
        mean_drift = np.average(self.drift[self.usable], axis=0, weights=self.geometry_weights(self.usable))
        return replace(self, motions=self.motions @ translation_matrices(-mean_drift))

    def sharpest_per_interval(self, count: int) -> Array:
        """Split the usable frames into up to `count` equal intervals, and return the number of the sharpest in each."""
        intervals = np.array_split(self.usable, min(count, len(self.usable)))
        return np.array([numbers[self.quality[numbers].argmax()] for numbers in intervals])

    def warn_of_faults(self, first: int) -> None:
        """List the spoilt frames in a warning, for a result that has no table. They count from `first`."""
        spoilt = describe_faults(first + np.arange(len(self.faults)), self.faults)
        if spoilt:
            warn(f"Left out as spoilt: {spoilt}.")

    def columns(self) -> dict[str, Array]:
        """Give the columns of the table of frames."""
        numbers = np.arange(len(self.faults))
        down, across = self.drift.T
        radians = np.arctan2(self.motions[:, 1, 0], self.motions[:, 0, 0])
        return {
            "frame": numbers,
            "quality": self.quality,
            "used": np.isin(numbers, self.usable),
            "fault": self.faults.astype(str),
            "drift Y (px)": down,
            "drift X (px)": across,
            "turn (°)": np.degrees(radians),
        }


def track_frames(passes: Passes, model: str, *, before_flow: bool = False) -> TaskRef:
    """Add the pass that gives a `TrackedFrame` for each frame. Frames are measured in parallel, and tracked in order.

    `before_flow` says that the motions only start off dense flow, so that smaller frames are binned too.
    """
    clip = passes.clip
    binning = round(np.sqrt(np.prod(clip.shape)) / _TRACKED_SIDE)
    if before_flow and min(clip.shape) >= _LEAST_SIDE_BEFORE_FLOW:
        binning = max(binning, 2)
    binning = max(1, min(binning, min(clip.shape) // _LEAST_TRACKED_SIDE))
    # Measuring a frame takes about as long as tracking it unbinned, so no more groups are needed to keep up.
    ahead = min(2 + binning**2, _MOST_GROUPS_AHEAD)
    start = _TrackingState(Tracker(model), binning, grain=None)
    return passes.scan(measure_frame, clip, binning, step=_track_group, state=start, ahead=ahead)


class _TrackingState(NamedTuple):
    tracker: Tracker
    binning: int
    grain: Array | None
    """Of the latest frame."""


def _track_group(state: _TrackingState, frames: list[MeasuredFrame]) -> tuple[_TrackingState, list[TrackedFrame]]:
    """Follow the scene through some more frames."""
    tracker = deepcopy(state.tracker)
    previous_grain = state.grain
    tracked = []
    for statistics, band, grain in frames:
        checkpoint()
        scene, motion = tracker.track(band) if band.any() else (-1, np.eye(3))
        change = np.inf if previous_grain is None else grain_change(grain, previous_grain)
        statistics = replace(statistics, grain_change=change)
        tracked.append(TrackedFrame(statistics, scene, unbin_motion(motion, state.binning)))
        previous_grain = grain
    return _TrackingState(tracker, state.binning, previous_grain), tracked


def _check_enough_frames(faults: Array, min_frames: int, first: int) -> None:
    good_count = int(np.isin(faults, (NO_FAULT, DUPLICATE)).sum())
    if good_count < min_frames:
        spoilt = describe_faults(first + np.arange(len(faults)), faults)
        raise InputError(
            f"There are too few usable frames: {good_count} of {len(faults)}, and this needs {min_frames}. "
            f"The others are blank, or have no detail in common: {spoilt}."
        )


def report_scene_cuts(scenes: Array, first: int, allowed: bool) -> None:
    """Warn of any cuts, or refuse them if they are not `allowed`. The frames count from `first`."""
    cuts = [first + cut for cut in scene_cuts(scenes)]
    if not cuts:
        return
    listed = ", ".join(map(str, cuts[:_MOST_CUTS_LISTED]))
    finding = f"There is a scene cut at frame {listed}."
    if not allowed:
        raise InputError(f"{finding} Choose one scene with first= and last=, such as last={cuts[0] - 1}.")
    warn(f"{finding} Each scene is followed on its own.")


def interpolate_lost(values: Array, is_tracked: Mask) -> Array:
    """Give each lost frame values between those of the tracked frames around it, element by element."""
    tracked = np.flatnonzero(is_tracked)
    return np.apply_along_axis(partial(np.interp, np.arange(len(values)), tracked), 0, values[tracked])
