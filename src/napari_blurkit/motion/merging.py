"""Merging exposures of one scene, where the blur of each is fitted to what the shorter ones show.

Without blur this is a mean, weighted by the inverse of the noise's variance. With blur it is a multi-frame
deconvolution (Rajagopalan and Chellappa, 2014, section 9.5).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._chunked.frames import Clip
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import stage
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.noise_estimation import estimate_noise
from napari_blurkit._inverse.operator import Observation
from napari_blurkit.motion.blur import MEASURED_PATH_ERROR, measure_statistics, streak_length
from napari_blurkit.motion.multiframe import deconvolve_jointly
from napari_blurkit.motion.path import Poses
from napari_blurkit.motion.pose_estimation import estimate_path_from_sharp
from napari_blurkit.motion.pose_grid import PoseGrid

_NO_MOTION = Poses.of(np.eye(3)[np.newaxis], timed=False)
_NOISE_FLOOR = 1e-3
"""Of an exposure's range. It keeps the weight of a frame without noise finite."""
_FITTING_SHARE = 0.7
"""Of the progress bar."""


@dataclass(frozen=True, eq=False)
class Exposure:
    """One frame, as (Y, X, samples) or (Y, X), in the units that all share."""

    light: Floats
    saturated: Mask

    def mix(self, weights: Array) -> "Exposure":
        """Mix the samples into (Y, X). A pixel is saturated if any sample that has weight is."""
        used = weights > 0
        return Exposure(self.light[..., used] @ weights[used], self.saturated @ used)

    @property
    def usable(self) -> Mask:
        """Where the light is known."""
        usable: Mask = np.isfinite(self.light) & ~self.saturated
        return usable


@dataclass(frozen=True, eq=False)
class MergeResult:
    """The scene, and how it explains each exposure."""

    image: Floats
    blur_lengths: list[float]
    """In pixels."""
    errors: list[float]
    """How far each exposure is from the scene blurred again, as a share of its peak."""


def checked_kernel_side(size: int, blur: str, plane: Box) -> int:
    """Refuse a size that is too large for the frames, and make it odd."""
    if blur != "none" and 2 * size > min(plane.shape):
        raise InputError(
            f"size={size} is too large for frames of {plane.shape} pixels. It can be up to {min(plane.shape) // 2}."
        )
    return size | 1


def read_exposures(clip: Clip) -> Floats:
    """Read all frames as (frame, Y, X, samples), with NaN for what is not finite."""
    frames = np.array(list(clip.map_frames(lambda _, pixels: pixels)), np.float32)
    frames[np.isinf(frames)] = np.nan
    return frames


def is_blank(frame: Floats) -> bool:
    """Say whether a frame has no two values that differ, apart from NaN."""
    return not np.fmin.reduce(frame, axis=None) < np.fmax.reduce(frame, axis=None)


def merge(
    exposures: Sequence[Exposure],
    grey_weights: Array,
    blur: str,
    kernel_side: int,
    strength: float,
    first_is_grey: bool = False,
) -> MergeResult:
    """Merge exposures that are sorted from the shortest up. If the first is grey, colour comes from the others."""
    greys = [exposure.mix(grey_weights) for exposure in exposures]
    plane = Box.of(greys[0].light.shape)
    if blur == "none":
        paths = [_NO_MOTION] * len(exposures)
        image = _average_samples(exposures)
    else:
        grid = PoseGrid(plane.shape, kernel_side, rolls=blur == "turning")
        with stage(0, _FITTING_SHARE):
            paths = _estimate_paths(greys, grid)
        first = 1 if first_is_grey else 0
        with stage(_FITTING_SHARE, 1):
            image = _deconvolve_samples(exposures[first:], paths[first:], strength)
        if first_is_grey:
            brightness_correction = _deconvolve(greys, paths, strength) - image @ grey_weights
            image += brightness_correction[..., np.newaxis] * (grey_weights > 0)

    scene = inpaint(image @ grey_weights)
    blur_lengths = [_blur_length(path, plane) for path in paths]
    errors = [_reblurring_error(grey, path, scene) for grey, path in zip(greys, paths, strict=True)]
    return MergeResult(image, blur_lengths, errors)


def _sample_selectors(exposures: Sequence[Exposure]) -> Floats:
    """Return the weights for `Exposure.mix` that pick out each sample."""
    return np.eye(exposures[0].light.shape[-1], dtype=np.float32)


def _average_samples(exposures: Sequence[Exposure]) -> Floats:
    planes = []
    for sample in _sample_selectors(exposures):
        planes.append(_weighted_mean([_observe(exposure.mix(sample)) for exposure in exposures]))
    return np.stack(planes, axis=-1)


def _deconvolve_samples(exposures: Sequence[Exposure], paths: Sequence[Poses], strength: float) -> Floats:
    samples = _sample_selectors(exposures)
    planes = []
    for n, sample in enumerate(samples):
        with stage(n / len(samples), (n + 1) / len(samples)):
            planes.append(_deconvolve([exposure.mix(sample) for exposure in exposures], paths, strength))
    return np.stack(planes, axis=-1)


def _estimate_paths(greys: Sequence[Exposure], grid: PoseGrid) -> list[Poses]:
    """Fit each exposure to the scene that those before it give. The first is sharp.

    The last is then fitted again, to a scene that it has helped to clean.
    """
    count = len(greys)
    paths = [_NO_MOTION] * count
    for step in range(count):
        with stage(step / count, (step + 0.5) / count):
            sharp = _deconvolve(greys[: step + 1], paths[: step + 1], strength=1)
        with stage((step + 0.5) / count, (step + 1) / count):
            target = min(step + 1, count - 1)
            paths[target] = _estimate_path(greys[target], sharp, grid)
    return paths


def _estimate_path(blurred: Exposure, sharp: Floats, grid: PoseGrid) -> Poses:
    values = inpaint(blurred.light)
    low = values.min()
    span = np.ptp(values) or 1
    usable = cv2.erode(blurred.usable.view(np.uint8), np.ones((5, 5))) > 0
    return estimate_path_from_sharp((values - low) / span, (sharp - low) / span, grid, usable)


def _observe(exposure: Exposure, model_error: float = 0.0) -> Observation:
    """Weigh each pixel by the noise at its level. Those near saturation fade out, so that no seam shows."""
    values = inpaint(exposure.light)
    noise = estimate_noise(np.where(exposure.saturated, np.nan, exposure.light))
    local_mean = cv2.blur(values, (5, 5))
    variance = noise.variance(local_mean) + model_error**2 + (_NOISE_FLOOR * np.ptp(values)) ** 2 + 1e-30
    near_saturation = cv2.blur(cv2.dilate(exposure.saturated.astype(np.float32), np.ones((3, 3))), (3, 3))
    weights = np.isfinite(exposure.light) * np.maximum(1 - near_saturation, 0) ** 2 / variance
    return Observation(values, weights.astype(np.float32))


def _weighted_mean(observations: Sequence[Observation]) -> Floats:
    weights = np.array([observation.weights for observation in observations], float)
    # Where all are saturated, the shortest says most.
    weights[0] += 1e-9 * weights[0].max() + 1e-300
    values = [observation.values for observation in observations]
    return np.average(values, axis=0, weights=weights).astype(np.float32)


def _deconvolve(exposures: Sequence[Exposure], paths: Sequence[Poses], strength: float) -> Floats:
    """Solve for the (Y, X) scene, in the exposures' units."""
    shortest, longest = exposures[0], exposures[-1]
    statistics = measure_statistics([longest.light], paths[-1], Box.of(longest.light.shape), MEASURED_PATH_ERROR)
    normalization = statistics.normalization
    observations = []
    for exposure, path in zip(exposures, paths, strict=True):
        model_error = 0.0 if path is _NO_MOTION else statistics.misfit * statistics.gradient_scale
        observations.append(_observe(replace(exposure, light=normalization.levels(exposure.light)), model_error))
    if shortest.saturated.any():
        # Nothing else has seen these pixels, so they keep some weight, as lower bounds.
        first = observations[0]
        weights = np.maximum(first.weights, np.median(first.weights) * shortest.saturated)
        observations[0] = Observation(first.values, weights, shortest.saturated)
    scene = deconvolve_jointly(paths, observations, statistics, strength)
    return scene * np.float32(normalization.step) + np.float32(normalization.black)


def _blur_length(path: Poses, plane: Box) -> float:
    """Return the longer of the blurs near two opposite corners, in pixels."""
    points = np.multiply(plane.shape, [(0.1, 0.1), (0.9, 0.9)])
    return max(streak_length(kernel) for kernel in path.kernels(points, path.reach(plane)))


def _reblurring_error(exposure: Exposure, path: Poses, scene: Floats) -> float:
    """Return the root mean square residual, where nothing is saturated, as a share of the exposure's peak."""
    operator = path.operator(Box.of(scene.shape))
    residuals = (operator.forward(operator.initial_scene(scene)) - exposure.light)[exposure.usable]
    if not residuals.size:
        return np.nan
    return float(np.sqrt(np.square(residuals).mean()) / np.nanmax(exposure.light))
