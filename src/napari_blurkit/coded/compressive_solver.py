"""Compressive video recovery for a per-pixel coded camera (Rajagopalan and Chellappa, 2014, section 10.4).

The camera measures y = A x, where x is the fast video, and A multiplies it by the masks and then bins it in time and
space. There are far fewer measurements than unknowns, so two priors are added: each frame is sparse in wavelets, and
brightness is constant along the optical flow. The flow and the video are estimated in turn. Each estimate of the video
is made by FISTA, with a wavelet threshold that falls from step to step.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np
import pywt

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.fista import fista
from napari_blurkit._register.flow import DenseFlow, is_inside_frame, pixel_grid

_FLOW_ITERATIONS = 4
"""How often the flow is estimated anew. More is slower."""
_FISTA_ITERATIONS = 30
"""After each estimate of the flow. More is slower."""
_MAX_MOMENTUM = 0.85
"""Under 1, because the wavelets' grid and threshold change at every step."""

_FIRST_THRESHOLD = 0.02
_LAST_THRESHOLD = 0.002
"""As shares of the frames' range. Higher is smoother."""
_WAVELET = "db2"
_WAVELET_LEVELS = 3
_WAVELET_MARGIN = 4
"""The least padding, in pixels. It keeps opposite borders apart, since the transform is periodic."""

_CONSTANCY_WEIGHT = 0.25
"""How far one step moves a frame toward each of its neighbours. More relies more on the flow."""
_FLOW_TOLERANCE = 0.5
"""Where forward and backward flow differ by this many pixels per frame, that weight is halved."""


class _Correspondence(NamedTuple):
    """Where the pixels of one frame lie in the frame before or after it."""

    frame: int
    neighbour: int
    coordinates: Floats
    """(Y, X, 2), as (column, row) in the neighbour."""
    weights: Floats
    """(Y, X). They are low where the flow is doubtful, and 0 where it leaves the frame."""


class _MaskedCamera:
    """The operator A, with its measurements y. Those that are not finite are ignored."""

    def __init__(self, slow_frames: Floats, masks: Floats) -> None:
        n_frames, rows, cols = slow_frames.shape
        factor = masks.shape[1] // rows
        # The voxels that make up one measurement lie along the axes 1, 3 and 5.
        self._masks = masks.reshape(n_frames, -1, rows, factor, cols, factor)
        is_measured = np.isfinite(slow_frames)
        self._measurements = np.where(is_measured, slow_frames, 0)
        self._transmission = _bin_voxels(self._masks) * is_measured
        mask_power = _bin_voxels(np.square(self._masks)) * is_measured
        self._inverse_power = (mask_power > 0) / np.maximum(mask_power, 1e-12)

    def initial_estimate(self) -> Array:
        """Divide each slow frame by the share of light that its masks let through, enlarge it, and repeat it."""
        _, masks_per_frame, rows, factor, cols, _ = self._masks.shape
        sigma = 0.5  # Normalized convolution fills the pixels whose masks were all closed.
        enlarged = []
        for frame, transmission in zip(self._measurements, self._transmission, strict=True):
            weights = np.maximum(cv2.GaussianBlur(transmission, (0, 0), sigma), 1e-6)
            unmasked = cv2.GaussianBlur(frame, (0, 0), sigma) / weights
            enlarged.append(cv2.resize(unmasked, (factor * cols, factor * rows), interpolation=cv2.INTER_CUBIC))
        return np.repeat(enlarged, masks_per_frame, 0)

    def project(self, video: Floats) -> Array:
        """Return the nearest video that explains all measurements: x + Aᵀ (A Aᵀ)⁻¹ (y - A x).

        No two measurements share a voxel, so A Aᵀ is diagonal.
        """
        residual = self._measurements - _bin_voxels(video.reshape(self._masks.shape) * self._masks)
        correction = residual * self._inverse_power
        correction = correction[:, np.newaxis, :, np.newaxis, :, np.newaxis]
        return video + (self._masks * correction).reshape(video.shape)


def recover_video(slow_frames: Floats, masks: Floats, use_flow: bool, strength: float) -> Floats:
    """Recover a video of the masks' shape from (T, Y, X) slow frames. The masks go from 0 to 1."""
    camera = _MaskedCamera(slow_frames, masks)
    video = camera.initial_estimate()
    masks_per_frame = len(masks) // len(slow_frames)
    rng = np.random.default_rng(0)

    n_steps = _FLOW_ITERATIONS * _FISTA_ITERATIONS
    relative_thresholds = np.geomspace(_FIRST_THRESHOLD, _LAST_THRESHOLD, n_steps, dtype=np.float32)
    schedule = enumerate(relative_thresholds * np.ptp(video) / strength)

    def proximal_step(correspondences: Sequence[_Correspondence], estimate: Floats) -> Floats:
        step, threshold = next(schedule)
        checkpoint(step / n_steps)
        estimate = camera.project(estimate)
        estimate = _brightness_constancy_step(estimate, correspondences)
        return _soft_threshold_wavelets(estimate, threshold, rng)

    for iteration in range(_FLOW_ITERATIONS):
        # From a single slow frame, the initial estimate is a still.
        shows_motion = len(video) > 1 and (iteration > 0 or len(slow_frames) > 1)
        correspondences = []
        if use_flow and shows_motion:
            # Nearby frames are at first all alike, so the flow is measured over a span that halves every other time.
            span = max(1, masks_per_frame // 2 ** (iteration // 2))
            correspondences = _find_correspondences(video, span)
        video = fista(partial(proximal_step, correspondences), video, _FISTA_ITERATIONS, max_momentum=_MAX_MOMENTUM)
    return video


def _bin_voxels(voxels: Array) -> Floats:
    """Average (T, sub-frame, Y, sub-row, X, sub-column) into (T, Y, X)."""
    binned: Floats = voxels.mean(1).mean(2).mean(3)
    return binned


def _find_correspondences(video: Floats, span: int) -> list[_Correspondence]:
    """Link each frame to its two neighbours, by its velocity over `span` frames either way."""
    correspondences = []
    for index in range(len(video)):
        checkpoint()
        velocity, weights = _estimate_velocity(video, index, span)
        for direction in (-1, 1):
            neighbour = index + direction
            if 0 <= neighbour < len(video):
                displacement = direction * velocity
                coordinates = pixel_grid(video.shape[1:]) + displacement
                weights_inside = weights * is_inside_frame(displacement)
                correspondences.append(_Correspondence(index, neighbour, coordinates, weights_inside))
    return correspondences


def _estimate_velocity(video: Floats, index: int, span: int) -> tuple[Floats, Floats]:
    """Return one frame's (Y, X, 2) optical flow in pixels per frame, and the (Y, X) weight that it deserves."""
    flow_to = DenseFlow(video[index])
    earlier = max(index - span, 0)
    later = min(index + span, len(video) - 1)
    lags = [other - index for other in (earlier, later) if other != index]
    velocities = [flow_to(video[index + lag]) / np.float32(lag) for lag in lags]
    velocity = np.average(velocities, axis=0, weights=np.abs(lags)).astype(np.float32)

    # Forward and backward flow disagree where something is being covered or uncovered.
    squared_difference = np.square(velocities[0] - velocities[-1]).sum(2)
    weights = np.float32(_CONSTANCY_WEIGHT) / (1 + squared_difference / np.float32(_FLOW_TOLERANCE**2))
    return velocity, weights


def _brightness_constancy_step(video: Floats, correspondences: Sequence[_Correspondence]) -> Floats:
    """Move each frame toward its neighbours, as they look when warped onto it."""
    updated = video.copy()
    for frame, neighbour, coordinates, weights in correspondences:
        warped = cv2.remap(video[neighbour], coordinates, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
        updated[frame] += weights * (warped - video[frame])
    return updated


def _soft_threshold_wavelets(video: Floats, threshold: float, rng: np.random.Generator) -> Array:
    """Shrink each frame's wavelet details. Their grid shifts at random (cycle spinning), to leave no pattern."""
    rows, cols = video.shape[1:]
    period = 2**_WAVELET_LEVELS
    top, left = rng.integers(_WAVELET_MARGIN, _WAVELET_MARGIN + period, size=2)
    # The padded sides are multiples of the period.
    bottom = _WAVELET_MARGIN + -(top + rows + _WAVELET_MARGIN) % period
    right = _WAVELET_MARGIN + -(left + cols + _WAVELET_MARGIN) % period
    approximation = np.pad(video, [(0, 0), (top, bottom), (left, right)], "symmetric")

    details = []
    for level in range(_WAVELET_LEVELS):
        approximation, bands = pywt.dwt2(approximation, _WAVELET, "periodization")
        limit = np.float32(threshold / 2**level)
        details.append(tuple(band - band.clip(-limit, limit) for band in bands))
    padded: Array = pywt.waverec2([approximation, *reversed(details)], _WAVELET, "periodization")
    return padded[:, top : top + rows, left : left + cols]
