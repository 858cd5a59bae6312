"""Registering frames to a reference, and making a reference that has the scene's mean geometry.

Turbulence displaces each point about its true place, so the mean of the frames is blurred but nearly true in shape
(X. Zhu, 2013, section 2.3). Registering them to that mean and averaging again makes it sharper.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from dask.task_spec import TaskRef

from napari_blurkit._chunked.frames import Clip
from napari_blurkit._chunked.passes import Frames, Passes, run_passes
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.jit import f32, jit, jit_sum
from napari_blurkit._register.flow import DenseFlow, flow_from_affine, invert_flow, remap
from napari_blurkit._register.rigid import bandpass, refine_motion
from napari_blurkit._register.spline import SplineFlow
from napari_blurkit._register.warp import warp_affine
from napari_blurkit.video.frame_statistics import remove_hot_pixels
from napari_blurkit.video.frame_tracks import FrameTracks
from napari_blurkit.video.mean import RunningMean
from napari_blurkit.video.robust import nan_quantile

_NONRIGID_MODELS: dict[str, Callable[[Floats], DenseFlow | SplineFlow]] = {
    "flow": DenseFlow,
    "quick flow": partial(DenseFlow, patch_stride=4),
    "coarse flow": partial(DenseFlow, finest_level=2),
    "spline": SplineFlow,
}
"""Quick flow is as good once many frames are averaged. Coarse flow is four times as fast, for a blurred reference."""

_SAMPLED_PIXELS = 40 << 20
"""In all the frames of a sample, which may be held at once."""
_LEAST_SAMPLED_FRAMES = 12
_MOST_SAMPLED_FRAMES = 50
"""More give a truer and less noisy reference, and take longer."""
_RIGID_SAMPLED_FRAMES = 12
"""A rigid motion needs only a reference with little noise."""


class Registration:
    """Finds the motion or the flow from a reference to any frame. Both are grey, as `Clip.grey` gives them."""

    def __init__(self, reference: Floats, model: str) -> None:
        """Prepare for a "shift", a "rigid" motion, or one of the non-rigid models."""
        self.reference = reference
        self._model = model
        self._nonrigid: DenseFlow | SplineFlow | None = None
        if model in _NONRIGID_MODELS:
            self._nonrigid = _NONRIGID_MODELS[model](reference)
        else:
            self._reference_band = bandpass(reference)

    def __reduce__(self) -> tuple[type["Registration"], tuple[Floats, str]]:
        # A spline's factorised matrices cannot be pickled, so they are made again.
        return Registration, (self.reference, self._model)

    def motion(self, grey: Floats, drift: Array) -> Array:
        """Find the exact motion of a "shift" or "rigid" model, given the rough motion `drift`."""
        band = bandpass(remove_hot_pixels(grey))
        return refine_motion(self._reference_band, band, drift, turns=self._model == "rigid")

    def flow(self, grey: Floats, drift: Array) -> Floats:
        """Find the flow field of any model, given the rough motion `drift`, which it includes."""
        if self._nonrigid is None:
            return flow_from_affine(self.motion(grey, drift), grey.shape)
        # The drift is undone by whole pixels, so that nothing is blurred on the way.
        drift = drift.copy()
        drift[:, 2] = drift[:, 2].round()
        shifted = warp_affine(grey, drift)
        roughly_aligned = self.match_brightness(shifted, np.isfinite(shifted))
        return flow_from_affine(drift, grey.shape, before=self._nonrigid(roughly_aligned))

    def warp(self, grey: Floats, flow: Floats) -> tuple[Floats, Mask]:
        """Return a registered frame, as bright as the reference and filled up from it, and where it is real."""
        warped, valid = remap(grey, flow)
        return self.match_brightness(warped, valid), valid

    def match_brightness(self, frame: Floats, valid: Mask) -> Floats:
        """Give an aligned frame the reference's mean and standard deviation, and its pixels where it is not `valid`."""
        return _match_brightness(frame.ravel(), self.reference.ravel(), valid.ravel()).reshape(frame.shape)


@jit
def _match_brightness(frame: Floats, reference: Floats, valid: Mask) -> Floats:
    frame_mean, frame_std = _mean_and_std(frame, valid)
    reference_mean, reference_std = _mean_and_std(reference, valid)
    gain = reference_std / frame_std if frame_std else f32(0)
    matched = np.empty_like(frame)
    for n in range(len(frame)):
        scaled, fill = (frame[n] - frame_mean) * gain + reference_mean, reference[n]
        matched[n] = scaled if valid[n] else fill
    return matched


@jit_sum
def _mean_and_std(values: Floats, valid: Mask) -> tuple[np.float32, np.float32]:
    count = total = squares = 0.0
    for n in range(len(values)):
        value = np.float64(values[n] if valid[n] else f32(0))
        count += 1.0 if valid[n] else 0.0
        total += value
        squares += value * value
    mean = total / max(count, 1.0)
    variance = squares / max(count, 1.0) - mean * mean
    return f32(mean), f32(np.sqrt(max(variance, 0.0)))


def sample_frames(tracks: FrameTracks) -> Array:
    """Choose the frames to learn from: as many as can be held, and no more than it takes."""
    affordable = _SAMPLED_PIXELS // np.prod(tracks.shape)
    count = int(np.clip(affordable, _LEAST_SAMPLED_FRAMES, _MOST_SAMPLED_FRAMES))
    return tracks.sharpest_per_interval(count)


def build_registration(clip: Clip, tracks: FrameTracks, model: str, iterations: int = 2) -> Registration:
    """Prepare to register frames to the reference that `make_reference` describes."""
    reference = run_passes(partial(make_reference, tracks=tracks, model=model, iterations=iterations), clip)
    return Registration(reference, model)


def make_reference(passes: Passes, tracks: FrameTracks | TaskRef, model: str, iterations: int = 2) -> TaskRef:
    """Add the passes that give the mean of a sample of the frames.

    For a non-rigid `model`, the sample is registered to its mean and averaged again, `iterations` times.
    """
    is_nonrigid = model in _NONRIGID_MODELS
    if is_nonrigid:
        sample = passes.call(sample_frames, tracks)
    else:
        sample = passes.call(FrameTracks.sharpest_per_interval, tracks, _RIGID_SAMPLED_FRAMES)
    sums = passes.sum(_average_frames, sample, passes.clip, tracks, sample, None)
    reference = passes.call(_SampleSums.image, sums)
    for _ in range(iterations if is_nonrigid else 0):
        registration = passes.call(Registration, reference, model)
        sums = passes.sum(_average_frames, sample, passes.clip, tracks, sample, registration)
        reference = passes.call(_SampleSums.undistorted_image, sums)
    return reference


def build_robust_registration(clip: Clip, tracks: FrameTracks, model: str) -> Registration:
    """Prepare to register frames to the mean of the middle half of a sample's values, which no passer-by is in."""
    sample = tracks.sharpest_per_interval(_RIGID_SAMPLED_FRAMES)
    frames = clip.map_frames(partial(_register_frame, clip, tracks, None), sample)
    stack = np.stack([np.where(valid, warped, np.nan) for warped, valid, _ in frames])
    is_middle = (stack >= nan_quantile(stack, 0.25)) & (stack <= nan_quantile(stack, 0.75))
    count = is_middle.sum(0)
    reference = stack.sum(0, where=is_middle) / np.where(count, count, np.nan)
    return Registration(inpaint(reference.astype(np.float32)), model)


@dataclass(frozen=True, eq=False)
class _SampleSums:
    """Of some registered grey frames, by their weights in the whole sample."""

    mean: RunningMean
    flow: Floats
    """Beyond the drift."""

    def __add__(self, other: "_SampleSums") -> "_SampleSums":
        return _SampleSums(self.mean + other.mean, self.flow + other.flow)

    def image(self) -> Floats:
        return self.mean.image()[..., 0]

    def undistorted_image(self) -> Floats:
        # What all the frames' flows have in common is the reference's own distortion.
        image, _ = remap(self.image(), invert_flow(self.flow))
        return image


def _average_frames(
    clip: Clip, tracks: FrameTracks, sample: Array, registration: Registration | None, frames: Frames
) -> _SampleSums:
    """Register and add up some frames of a sample."""
    weights = dict(zip(sample, tracks.geometry_weights(sample), strict=True))
    mean = RunningMean((*clip.shape, 1))
    flow_sum = np.zeros((*clip.shape, 2), np.float32)
    for number, pixels in frames:
        warped, valid, flow = _register_frame(clip, tracks, registration, number, pixels)
        mean.add(warped, weights[number] * valid)
        flow_sum += weights[number] * flow
    return _SampleSums(mean, flow_sum)


def _register_frame(
    clip: Clip, tracks: FrameTracks, registration: Registration | None, number: int, pixels: Array
) -> tuple[Array, Mask, Floats]:
    """Return a grey frame on the reference's grid, where it is real, and its flow beyond the drift.

    With no `registration`, only the drift is undone.
    """
    grey, _, _ = clip.grey(pixels)
    drift = tracks.motions[number]
    drift_flow = flow_from_affine(drift, clip.shape)
    if registration is None:
        flow = drift_flow
        warped, valid = remap(grey, flow)
    else:
        flow = registration.flow(grey, drift)
        warped, valid = registration.warp(grey, flow)
    return warped, valid, flow - drift_flow
