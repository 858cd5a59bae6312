"""Registering frames to a reference, and making a reference that has the scene's mean geometry.

Turbulence displaces each point about its true place, so the mean of the frames is blurred but nearly true in shape
(X. Zhu, 2013, section 2.3). Registering them to that mean and averaging again makes it sharper.
"""

from collections.abc import Callable
from functools import partial

import cv2
import numpy as np

from napari_blurkit._chunked.frames import Clip
from napari_blurkit._core.progress import stage
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._register.flow import DenseFlow, flow_from_affine, invert_flow, remap
from napari_blurkit._register.rigid import bandpass, refine_motion
from napari_blurkit._register.spline import SplineFlow
from napari_blurkit._register.warp import warp_affine
from napari_blurkit.video.frame_statistics import remove_hot_pixels
from napari_blurkit.video.frame_tracks import FrameTracks
from napari_blurkit.video.mean import RunningMean
from napari_blurkit.video.robust import nan_quantile

_NONRIGID_MODELS: dict[str, Callable[[Floats], DenseFlow | SplineFlow]] = {"flow": DenseFlow, "spline": SplineFlow}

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
        """Prepare for a "shift", a "rigid" motion, dense "flow" or a "spline"."""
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
        roughly_aligned = self._match_brightness(warp_affine(grey, drift))
        return flow_from_affine(drift, grey.shape, before=self._nonrigid(roughly_aligned))

    def warp(self, grey: Floats, flow: Floats) -> tuple[Floats, Mask]:
        """Return a registered frame, as bright as the reference and filled up from it, and where it is real."""
        warped, valid = remap(grey, flow)
        warped[~valid] = np.nan
        return self._match_brightness(warped), valid

    def _match_brightness(self, frame: Floats) -> Floats:
        """Give an aligned frame the reference's mean and standard deviation, and its pixels in the place of NaN."""
        known = np.isfinite(frame)
        frame_mean, frame_std = _mean_and_std(frame, known)
        reference_mean, reference_std = _mean_and_std(self.reference, known)
        gain = np.float32(reference_std / (frame_std or np.inf))
        matched = (frame - np.float32(frame_mean)) * gain + np.float32(reference_mean)
        return np.where(known, matched, self.reference)


def _mean_and_std(image: Floats, mask: Mask) -> tuple[float, float]:
    mean, std = cv2.meanStdDev(image, mask=mask.view(np.uint8))
    return mean.item(), std.item()


def sample_frames(tracks: FrameTracks) -> Array:
    """Choose the frames to learn from: as many as can be held, and no more than it takes."""
    affordable = _SAMPLED_PIXELS // np.prod(tracks.shape)
    count = int(np.clip(affordable, _LEAST_SAMPLED_FRAMES, _MOST_SAMPLED_FRAMES))
    return tracks.sharpest_per_interval(count)


def build_registration(clip: Clip, tracks: FrameTracks, model: str, iterations: int = 2) -> Registration:
    """Prepare to register frames to the mean of a sample of them.

    For a non-rigid `model`, the sample is registered to its mean and averaged again, `iterations` times.
    """
    if model in _NONRIGID_MODELS:
        sample = sample_frames(tracks)
        passes = 1 + iterations
    else:
        sample = tracks.sharpest_per_interval(_RIGID_SAMPLED_FRAMES)
        passes = 1

    with stage(0, 1 / passes):
        reference, _ = _average_frames(clip, tracks, sample, None)
    registration = Registration(reference, model)
    for n in range(1, passes):
        with stage(n / passes, (n + 1) / passes):
            reference, mean_flow = _average_frames(clip, tracks, sample, registration)
        # What all the frames' flows have in common is the reference's own distortion.
        reference, _ = remap(reference, invert_flow(mean_flow))
        registration = Registration(reference, model)
    return registration


def build_robust_registration(clip: Clip, tracks: FrameTracks, model: str) -> Registration:
    """Prepare to register frames to the mean of the middle half of a sample's values, which no passer-by is in."""
    sample = tracks.sharpest_per_interval(_RIGID_SAMPLED_FRAMES)
    frames = clip.map_frames(partial(_register_frame, clip, tracks, None), sample)
    stack = np.stack([np.where(valid, warped, np.nan) for warped, valid, _ in frames])
    is_middle = (stack >= nan_quantile(stack, 0.25)) & (stack <= nan_quantile(stack, 0.75))
    count = is_middle.sum(0)
    reference = stack.sum(0, where=is_middle) / np.where(count, count, np.nan)
    return Registration(inpaint(reference.astype(np.float32)), model)


def _average_frames(
    clip: Clip, tracks: FrameTracks, numbers: Array, registration: Registration | None
) -> tuple[Floats, Floats]:
    """Return the weighted mean of some registered grey frames, and that of their flows beyond the drift."""
    mean = RunningMean((*clip.shape, 1))
    mean_flow = np.zeros((*clip.shape, 2), np.float32)
    frames = clip.map_frames(partial(_register_frame, clip, tracks, registration), numbers)
    for (warped, valid, flow), weight in zip(frames, tracks.geometry_weights(numbers), strict=True):
        mean.add(warped[..., np.newaxis], weight * valid)
        mean_flow += weight * flow
    return mean.image()[..., 0], mean_flow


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
