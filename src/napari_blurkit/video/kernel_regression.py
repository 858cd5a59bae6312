"""Patch-wise temporal kernel regression about the sharpest patches (X. Zhu, 2013, section 2.3.3).

Each part of the scene is sharpest in different frames. The sharpest patches, less the outliers that Hampel's test
finds, make up a target image. Each frame then counts, patch by patch, by a Gaussian kernel of its distance from that.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit.video.patches import fine_detail, patch_distance, patch_means, patches_to_pixels
from napari_blurkit.video.robust import HAMPEL_THRESHOLD, median_and_sigma, nan_quantile

RegisteredFrames = Sequence[tuple[Floats, Mask]]
"""Grey frames on one grid, each with the mask of its real pixels."""

_SHARPNESS_GAIN = 4
"""A patch's weight in the target is exp(this * its sharpness as a z-score). More is sharper, and noisier."""
_LARGEST_Z_SCORE = 3
"""Patches that are sharper still count no more."""
_WHOLE_FRAME_SHARE = 0.05
"""Where a patch has less detail than this share of the usual, its frame's sharpness speaks for it."""
_BANDWIDTH_QUANTILE = 0.1
"""A higher one averages more frames, which is less noisy and less sharp."""
_LEAST_BANDWIDTH_RANK = 2
"""However few frames there are, this many are nearer than the bandwidth."""
_LARGEST_EXPONENT = 25
"""This keeps a weight above 0, so that a place where all frames differ from the target still has a mean."""


@dataclass(frozen=True, eq=False)
class TemporalKernel:
    """The centre and the bandwidth of the regression's kernel.

    The bandwidth is the distance of the nearest tenth of the frames. In air few patches are like the sharpest, and only
    those count. Under water, or in heavy noise, all are about equally far, and all count.
    """

    target: Floats
    """The sharpest patches, blended into one grey image."""
    bandwidth: Array
    """For each patch, as a mean squared difference. The thesis has one for all, and calls its root mu."""

    @classmethod
    def fit(cls, frames: RegisteredFrames, reference: Floats) -> "TemporalKernel":
        """Learn from some registered frames, and their mean."""
        target = np.zeros(reference.shape, np.float32)
        for (frame, _), weights in zip(frames, _sharpness_weights(frames, reference), strict=True):
            target += frame * patches_to_pixels(weights, frame.shape)
        distances = _measure_patches(lambda frame: patch_distance(frame, target), frames)
        bandwidth = nan_quantile(distances, _BANDWIDTH_QUANTILE, _LEAST_BANDWIDTH_RANK)
        return cls(target, np.nan_to_num(bandwidth, nan=1) + np.float32(1e-8))

    def weights(self, frame: Floats, selectivity: float) -> Floats:
        """Say how much each pixel of a registered grey frame counts. This is the thesis's U (equation 2.35)."""
        exponent = np.float32(selectivity) * patch_distance(frame, self.target) / self.bandwidth
        exponent = np.minimum(exponent, _LARGEST_EXPONENT)
        return np.exp(-patches_to_pixels(exponent, frame.shape))


def _sharpness_weights(frames: RegisteredFrames, reference: Floats) -> Array:
    """Weigh each patch of each frame by its sharpness, with next to none for outliers. Over frames, they sum to 1."""
    reference_detail = fine_detail(reference)

    def shared_detail(frame: Floats) -> Array:
        # Unlike its own energy, what a patch shares with the mean is raised neither by noise nor by misregistration.
        product = fine_detail(frame) * reference_detail
        shared: Array = patch_means(product) + _WHOLE_FRAME_SHARE * product.mean()
        return shared

    def rms_difference(frame: Floats) -> Array:
        return np.sqrt(patch_distance(frame, reference))

    sharpness = _z_scores(_measure_patches(shared_detail, frames))
    difference = _z_scores(_measure_patches(rms_difference, frames))
    is_inlier = (sharpness < HAMPEL_THRESHOLD) & (difference < HAMPEL_THRESHOLD)
    sharpness = sharpness.clip(-_LARGEST_Z_SCORE, _LARGEST_Z_SCORE)
    weights = np.where(is_inlier, np.exp(_SHARPNESS_GAIN * sharpness), np.float32(1e-12))

    # An intruder's faint rim would pass the test, and look sharp, so patches within two of an outlier go too.
    footprint = np.ones((5, 5), np.uint8)
    is_clear = np.stack([cv2.erode(inliers.view(np.uint8), footprint) for inliers in is_inlier])
    weights *= is_clear + np.float32(1e-6)
    weights /= weights.sum(0)
    return weights


def _measure_patches(measure: Callable[[Floats], Array], frames: RegisteredFrames) -> Array:
    """Stack a measure of each frame's patches, with NaN for those that are not mostly real pixels."""
    measured = []
    for frame, valid in frames:
        is_covered = patch_means(valid.astype(np.float32)) > 0.5
        measured.append(np.where(is_covered, measure(frame), np.nan))
    return np.stack(measured)


def _z_scores(stack: Array) -> Array:
    """Say by how many robust standard deviations each value lies above the median of all frames."""
    median, sigma = median_and_sigma(stack)
    scores: Array = (stack - median) / (sigma + np.float32(1e-9))
    return scores
