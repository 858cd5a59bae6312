"""Merging exposures of one scene, whose blurs are fitted to what the shorter ones show."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.progress import stage
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.noise_estimation import estimate_noise
from napari_blurkit._inverse.operator import Observation
from napari_blurkit.deblur.statistics import ImageStatistics
from napari_blurkit.motion.blur import MEASURED, length_of, survey_of
from napari_blurkit.motion.multiframe import solved_together
from napari_blurkit.motion.path import Poses
from napari_blurkit.motion.pose_estimation import Family, known_path

_STILL = Poses.of(np.eye(3)[np.newaxis], timed=False)


@dataclass(frozen=True, eq=False)
class Exposure:
    """One frame, as (Y, X, samples), in the units that all share."""

    light: Floats
    clipped: Mask

    def plane(self, shares: Array) -> "Exposure":
        """Mix the samples into (Y, X)."""
        return Exposure(self.light[..., shares > 0] @ shares[shares > 0], self.clipped @ (shares > 0))


@dataclass(frozen=True, eq=False)
class Merge:
    """The scene, and for each exposure its blur's length and how far it is from the scene blurred again."""

    image: Floats
    lengths: list[float]
    errors: list[float]


def merged(
    exposures: Sequence[Exposure], shares: Array, blur: str, size: int, strength: float, is_grey: bool = False
) -> Merge:
    """Merge from the shortest exposure up. If it `is_grey`, the colour comes from the others alone."""
    greys, paths = [one.plane(shares) for one in exposures], [_STILL] * len(exposures)
    samples = np.eye(len(shares), dtype=np.float32)
    if blur == "none":
        image = np.stack([_mean([_recording(one.plane(k)) for one in exposures]) for k in samples], -1)
    else:
        family = Family(greys[0].light.shape, size, blur == "turning")
        # The last is fitted again, to a scene that it has helped to clean.
        for k, n in enumerate(turns := [*range(1, len(greys)), len(greys) - 1]):
            with stage(0.7 * k / len(turns), 0.7 * (k + 0.5) / len(turns)):
                sharp = _solved(greys[: k + 1], paths[: k + 1], 1)
            with stage(0.7 * (k + 0.5) / len(turns), 0.7 * (k + 1) / len(turns)):
                paths[n] = _fitted(greys[n], sharp, family)
        planes = []
        for n, sample in enumerate(samples):
            with stage(0.7 + 0.3 * n / len(samples), 0.7 + 0.3 * (n + 1) / len(samples)):
                planes.append(_solved([one.plane(sample) for one in exposures[is_grey:]], paths[is_grey:], strength))
        image = np.stack(planes, -1)
        if is_grey:
            image += (_solved(greys, paths, strength) - image @ shares)[..., np.newaxis] * (shares > 0)
    plane, grey = Box.of(image.shape), inpaint(image @ shares)
    lengths = [
        max(map(length_of, path.kernels(np.multiply(plane.shape, [(0.1, 0.1), (0.9, 0.9)]), path.reach(plane))))
        for path in paths
    ]
    return Merge(image, lengths, [_error(one, path, grey) for one, path in zip(greys, paths, strict=True)])


def _recording(exposure: Exposure, misfit: float = 0.0) -> Observation:
    """Weigh each pixel by the noise at its level. Those near saturation fade out, so that no seam shows."""
    known, values = np.isfinite(exposure.light), inpaint(exposure.light)
    noise, level = estimate_noise(np.where(exposure.clipped, np.nan, exposure.light)), cv2.blur(values, (5, 5))
    variance = noise.variance(level) + misfit**2 + (1e-3 * np.ptp(values)) ** 2 + 1e-30
    clear = 1 - cv2.blur(cv2.dilate(exposure.clipped.astype(np.float32), np.ones((3, 3))), (3, 3))
    return Observation(values, (known * np.maximum(clear, 0) ** 2 / variance).astype(np.float32))


def _mean(recordings: Sequence[Observation]) -> Floats:
    """Where all are saturated, the shortest says most."""
    weights = np.array([one.weights for one in recordings], float)
    weights[0] += 1e-9 * weights[0].max() + 1e-300
    return np.average([one.values for one in recordings], 0, weights).astype(np.float32)


def _solved(exposures: Sequence[Exposure], paths: Sequence[Poses], strength: float) -> Floats:
    survey: ImageStatistics = survey_of([exposures[-1].light], paths[-1], Box.of(exposures[0].light.shape), MEASURED)
    tone, recordings = survey.normalization, []
    for one, path in zip(exposures, paths, strict=True):
        misfit = survey.misfit * survey.gradient_scale * (path is not _STILL)
        recordings.append(_recording(replace(one, light=tone.levels(one.light)), misfit))
    if exposures[0].clipped.any():
        first = recordings[0]
        recordings[0] = Observation(
            first.values,
            np.maximum(first.weights, np.median(first.weights) * exposures[0].clipped),
            exposures[0].clipped,
        )
    scene = solved_together(paths, recordings, survey, strength)
    return scene * np.float32(tone.step) + np.float32(tone.black)


def _fitted(blurred: Exposure, sharp: Floats, family: Family) -> Poses:
    values = inpaint(blurred.light)
    low, span = values.min(), np.ptp(values) or 1
    usable = cv2.erode((np.isfinite(blurred.light) & ~blurred.clipped).view(np.uint8), np.ones((5, 5))) > 0
    return known_path((values - low) / span, (sharp - low) / span, family, usable)


def _error(exposure: Exposure, path: Poses, scene: Floats) -> float:
    """Return the root mean square of what is left, where nothing is saturated, as a share of the exposure's peak."""
    operator, fair = path.operator(Box.of(scene.shape)), np.isfinite(exposure.light) & ~exposure.clipped
    left = (operator.forward(operator.guess(scene)) - exposure.light)[fair]
    return float(np.sqrt(np.square(left).mean()) / np.nanmax(exposure.light)) if left.size else np.nan
