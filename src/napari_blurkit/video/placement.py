"""Placing frames on the grid of a super-resolved image, without the frames and the regions that do not fit it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np

from napari_blurkit._chunked.frames import Clip
from napari_blurkit._core.progress import stage, warn
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._register.flow import flow_from_affine, invert_flow, remap
from napari_blurkit.video.consensus import Consensus, View
from napari_blurkit.video.faults import INTRUDER, MISFIT, NO_FAULT, describe_faults
from napari_blurkit.video.frame_tracks import FrameTracks
from napari_blurkit.video.registration import build_registration, build_robust_registration
from napari_blurkit.video.shift_and_add import FineGrid

_SAMPLED_PIXELS = 12 << 20
_SAMPLED_FRAMES = (11, 31)
"""The consensus is of so many pixels, within these numbers of frames. More are steadier, and take more memory."""


class _Flows(NamedTuple):
    to_frame: Floats
    to_grid: Floats


_Locate = Callable[[int, Floats], _Flows]
"""Registers a grey frame, given its number."""


def place_frames(grid: FineGrid, clip: Clip, tracks: FrameTracks, motion: str) -> None:
    """Add all that fits of the frames to the grid, and list the rest in warnings."""
    # A frame that something passes through is still good elsewhere.
    faults = np.where(tracks.faults == INTRUDER, NO_FAULT, tracks.faults)
    numbers = np.flatnonzero(faults == NO_FAULT)
    with stage(0, 0.5):
        placer, consensus = _fit_model(clip, tracks, motion)
    lost_shares = np.zeros(len(faults))
    with stage(0.5, 1):
        placed = clip.map_frames(partial(placer.place, consensus), numbers)
        for number, (pixels, flow, fits) in zip(numbers, placed, strict=True):
            if fits.any():
                grid.add(pixels, flow, fits)
                lost_shares[number] = 1 - fits.mean()
            else:
                faults[number] = MISFIT
    replace(tracks, faults=faults).warn_of_faults(clip.first)
    _warn_of_regions(lost_shares, clip.first)


@dataclass(frozen=True, eq=False)
class _Placer:
    """Registers frames to the grid, and gives them all one scale of brightness, so that a flash is a misfit too."""

    clip: Clip
    locate: _Locate
    mean: float
    std: float

    @classmethod
    def of(cls, clip: Clip, tracks: FrameTracks, motion: str) -> "_Placer":
        """Prepare to register frames to the mean of the usable ones."""
        ((_, mean, std),) = clip.map_frames(lambda _, pixels: clip.grey(pixels), tracks.usable[:1])
        locate = _nonrigid_locator(clip, tracks) if motion == "nonrigid" else _rigid_locator(clip, tracks, motion)
        return cls(clip, locate, mean, std)

    def register(self, number: int, pixels: Array) -> tuple[View, Floats]:
        """Return a frame as seen on the grid, and the flow from the frame to the grid."""
        grey, mean, std = self.clip.grey(pixels)
        flows = self.locate(number, grey)
        brightness = grey * np.float32(std / self.std) + np.float32((mean - self.mean) / self.std)
        return View.of(brightness, flows.to_frame), flows.to_grid

    def views(self, numbers: Array) -> list[View]:
        """Register some frames."""
        return [view for view, _ in self.clip.map_frames(self.register, numbers)]

    def place(self, consensus: Consensus, number: int, pixels: Array) -> tuple[Array, Floats, Mask]:
        """Return a frame, the flow from it to the grid, and which of its pixels fit."""
        view, flow = self.register(number, pixels)
        misfit = consensus.misfit(view)
        if consensus.rejects(view, misfit):
            return pixels, flow, np.zeros_like(misfit)
        on_frame, is_on_grid = remap(misfit.astype(np.float32), flow, cv2.INTER_NEAREST)
        return pixels, flow, ~(is_on_grid & (on_frame > 0.5))


def _fit_model(clip: Clip, tracks: FrameTracks, motion: str) -> tuple[_Placer, Consensus]:
    """Register a sample of the frames and find their consensus. If some do not fit, start again without them."""
    count = int(np.clip(_SAMPLED_PIXELS // np.prod(clip.shape), *_SAMPLED_FRAMES))
    sample = tracks.sharpest_per_interval(count)
    sample = np.union1d(tracks.usable[:1], sample)  # The grid lies on the first frame that fits.
    with stage(0, 0.5):
        placer, consensus, fitting = _screen(clip, tracks, motion, sample)
    if len(fitting) < len(sample):
        with stage(0.5, 1):
            placer, consensus, _ = _screen(clip, replace(tracks, usable=fitting), motion, fitting)
    return placer, consensus


def _screen(clip: Clip, tracks: FrameTracks, motion: str, sample: Array) -> tuple[_Placer, Consensus, Array]:
    """Return the model of a sample of frames, and the numbers of those that fit it."""
    with stage(0, 0.5):
        placer = _Placer.of(clip, tracks, motion)
    with stage(0.5, 1):
        views = placer.views(sample)
    consensus = Consensus.of(views)
    fits = [not consensus.rejects(view, consensus.misfit(view)) for view in views]
    return placer, consensus, sample[fits]


def _rigid_locator(clip: Clip, tracks: FrameTracks, model: str) -> _Locate:
    """Register to a grid that lies on the video's first frame."""
    registration = build_robust_registration(clip, tracks, model)

    def motion_from_reference(number: int, pixels: Array) -> Array:
        grey, _, _ = clip.grey(pixels)
        return registration.motion(grey, tracks.motions[number])

    # The reference is a mean of several frames, and need not lie exactly on the first.
    first_usable = tracks.usable[0]
    (reference_to_first,) = clip.map_frames(motion_from_reference, [first_usable])
    reference_to_grid = np.linalg.inv(tracks.motions[first_usable]) @ reference_to_first

    def locate(number: int, grey: Floats) -> _Flows:
        frame_to_grid = reference_to_grid @ np.linalg.inv(registration.motion(grey, tracks.motions[number]))
        grid_to_frame = np.linalg.inv(frame_to_grid)
        return _Flows(flow_from_affine(grid_to_frame, clip.shape), flow_from_affine(frame_to_grid, clip.shape))

    return locate


def _nonrigid_locator(clip: Clip, tracks: FrameTracks) -> _Locate:
    """Register to a grid that has the frames' mean geometry."""
    tracks = tracks.centred()
    # Dense flow follows larger warps, but splines are more exact.
    registration = build_registration(clip, tracks, "spline")

    def locate(number: int, grey: Floats) -> _Flows:
        to_frame = registration.flow(grey, tracks.motions[number])
        return _Flows(to_frame, invert_flow(to_frame))

    return locate


def _warn_of_regions(lost_shares: Array, first: int) -> None:
    """List the frames that have lost a share of their pixels. They count from `first`."""
    numbers = np.flatnonzero(lost_shares)
    if numbers.size:
        frames = describe_faults(first + numbers, np.full(numbers.size, f"up to {100 * lost_shares.max():.2g}%"))
        warn(f"Regions that do not fit the other frames were left out of {frames}.")
