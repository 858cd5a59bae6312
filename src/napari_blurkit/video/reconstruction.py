"""The scene that explains the samples on a fine grid: a deconvolution by the footprint of a frame's pixel.

Each fine pixel is weighted by its number of samples, so empty ones are filled in by the prior. That is total variation,
solved by ADMM, or the Gaussian priors of `adaptive_wiener` and `edge_enhancement`. The work is done in grey levels.
"""

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.progress import stage
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.normalization import Normalization
from napari_blurkit._inverse.admm import solve_admm
from napari_blurkit._inverse.convolution import Convolution
from napari_blurkit._inverse.operator import Observation
from napari_blurkit.video.adaptive_wiener import adaptive_wiener, stationary_wiener
from napari_blurkit.video.edge_enhancement import enhance_edges
from napari_blurkit.video.shift_and_add import FineGrid

_TV_WEIGHT = 0.45
"""More is smoother, and loses more fine detail."""
_ADMM_ITERATIONS = 40
"""More converge further, and take longer."""

_PILOT_VARIANCE = 60
"""The scene's variance over the noise's, for a pilot estimate that is only used for its gradients and residuals."""
_PILOT_ITERATIONS = 5
_EXPECTED_NOISE_MULTIPLE = 2
_EXPECTED_GRADIENT_SHARE = 0.1
"""The pilot's squared residual may be that multiple of the noise's variance, and this share of its squared gradient."""
_EXCESS_RESIDUAL_WEIGHT = 12
"""What is beyond that counts as noise so many times over. More leaves less pattern on what moved, and is softer."""

_MEASURED_SIDE = 384
"""Of the central part in which noise and gradients are measured, in fine pixels. Larger is steadier, and slower."""
_HELD_OUT_SHARE = 0.1
_CROSS_VALIDATION_ITERATIONS = 8
_MODEL_ERROR = 0.06
"""Registration and the pixel's footprint are never exact. This much of a typical gradient counts as noise."""
_EDGE_SHARE = 0.2
"""Of the fine pixels: the steepest, in which it is measured how much real frames differ at edges."""
_PILOT_EDGE_NOISE = 0.05
"""The pilot's smoothness alone gives up to this much, on frames that fit exactly. Less is smoother along edges."""


class _Samples(NamedTuple):
    """One colour of a part of the fine grid."""

    blur: Convolution
    values: Floats
    """The mean that each fine pixel's samples would have had at its very centre."""
    counts: Floats
    residual_variance: Array
    """Of one sample about the pilot estimate, averaged locally."""
    squared_gradient: Array
    """Of the pilot estimate, averaged likewise."""
    pilot_variance: Array
    """The part of `residual_variance` that the pilot's own smoothness may explain."""


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """What all tiles of one colour agree on."""

    grid: FineGrid
    colour: int
    psf: Floats
    normalization: Normalization
    noise_sigma: float
    """Of one sample, in grey levels."""
    gradient_scale: float
    """A typical gradient of the scene, in grey levels for each fine pixel."""
    edge_noise: float
    """What a sample's variance gains for each unit of squared gradient, since frames differ in blur and placement."""

    @classmethod
    def fit(cls, grid: FineGrid, colour: int, psf: Floats) -> "Reconstruction":
        """Measure the noise and the gradients in the middle of the grid."""
        normalization = Normalization.of(grid.first_frame[..., colour, np.newaxis])
        samples = _read_samples(grid, colour, psf, normalization, _central_box(grid.counts.shape))
        scene, prediction_sigma = _cross_validate(samples)
        # In a single frame, aliased detail passes for noise. The error of predicting samples is another upper bound.
        frame_sigma = np.sqrt(normalization.noise.variance(normalization.mean))
        noise_sigma = min(frame_sigma, prediction_sigma)

        squared_gradient = np.square(np.gradient(scene)).sum(0)
        gradient_scale = max(2 * float(np.sqrt(squared_gradient.mean())), 1)
        total_sigma = float(np.hypot(noise_sigma, _MODEL_ERROR * gradient_scale))
        return cls(grid, colour, psf, normalization, total_sigma, gradient_scale, _edge_noise(samples, total_sigma))

    def solve(self, box: Box, method: str, strength: float) -> Array:
        """Return a part of the scene, in the frames' units."""
        samples = _read_samples(self.grid, self.colour, self.psf, self.normalization, box)
        noise_variance = self.noise_sigma**2 + self.edge_noise * samples.squared_gradient
        # Where the frames disagree more, as on something that moved, sharpening would only print their pattern.
        expected = _EXPECTED_NOISE_MULTIPLE * noise_variance + samples.pilot_variance
        excess = np.maximum(samples.residual_variance - expected, 0)
        weights = samples.counts * np.float32(strength) / (noise_variance + _EXCESS_RESIDUAL_WEIGHT * excess)
        observation = Observation(samples.values, weights)
        if method == "sparse":
            scene = self._solve_total_variation(samples.blur, observation)
        elif method == "wiener":
            scene = adaptive_wiener(samples.blur, observation, self.grid.factor)
        else:
            with stage(0, 0.7):
                scene = adaptive_wiener(samples.blur, observation, self.grid.factor)
            with stage(0.7, 1):
                scene = enhance_edges(samples.blur, observation, scene)
        return scene * self.normalization.step + self.normalization.black

    def _solve_total_variation(self, blur: Convolution, observation: Observation) -> Array:
        scale = self.gradient_scale
        penalty = _TV_WEIGHT * np.sqrt(scale / self.noise_sigma) / scale
        scene = solve_admm(blur, observation, penalty=penalty, scale=scale, iterations=_ADMM_ITERATIONS)
        return blur.crop(scene)


def _central_box(shape: tuple[int, ...]) -> Box:
    top, left = (max(0, (side - _MEASURED_SIDE) // 2) for side in shape)
    return Box.of((_MEASURED_SIDE, _MEASURED_SIDE)).moved(top, left) & Box.of(shape)


def _read_samples(grid: FineGrid, colour: int, psf: Floats, normalization: Normalization, box: Box) -> _Samples:
    """Average each fine pixel's samples, and correct for their offsets by the gradients of a pilot estimate."""
    blur = Convolution(psf, box.shape)
    counts = grid.counts[box.slices]
    values = normalization.levels(grid.sums[*box.slices, colour] / np.where(counts, counts, np.nan))
    values = inpaint(values)
    pilot = stationary_wiener(blur, Observation(values, counts), _PILOT_VARIANCE, iterations=_PILOT_ITERATIONS)
    pilot = blur.forward(pilot)

    gradient_y, gradient_x = np.gradient(pilot)
    offsets = grid.offsets[box.slices]
    values -= (gradient_y * offsets[..., 0] + gradient_x * offsets[..., 1]) / np.maximum(counts, 1)

    has_samples = np.sign(counts)
    coverage = cv2.GaussianBlur(has_samples, (0, 0), grid.factor) + np.float32(1e-6)

    def local_mean(plane: Array) -> Array:
        """Average over the fine pixels nearby that have samples."""
        mean: Array = cv2.GaussianBlur(has_samples * plane, (0, 0), grid.factor) / coverage
        return mean

    squared_gradient = np.square(gradient_y) + np.square(gradient_x)
    residual_variance = local_mean(counts * np.square(values - pilot))
    pilot_variance = local_mean(counts * _EXPECTED_GRADIENT_SHARE * squared_gradient)
    return _Samples(blur, values, counts, residual_variance, local_mean(squared_gradient), pilot_variance)


def _edge_noise(samples: _Samples, noise_sigma: float) -> float:
    """Measure how the samples' variance grows with the squared gradient, by a median that ignores what moved."""
    is_edge = samples.squared_gradient > np.quantile(samples.squared_gradient, 1 - _EDGE_SHARE)
    if not is_edge.any():
        return 0.0
    ratios = (samples.residual_variance[is_edge] - noise_sigma**2) / samples.squared_gradient[is_edge]
    return max(float(np.median(ratios)) - _PILOT_EDGE_NOISE, 0)


def _cross_validate(samples: _Samples) -> tuple[Floats, float]:
    """Estimate the scene without some of the fine pixels. Return it, and the sigma with which it predicts a sample."""
    blur, values, counts, *_ = samples
    is_drawn = np.random.default_rng(0).random(counts.shape) < _HELD_OUT_SHARE
    is_held_out = is_drawn & (counts > 0)
    training = Observation(values, counts * ~is_held_out)
    scene = stationary_wiener(blur, training, _PILOT_VARIANCE, iterations=_CROSS_VALIDATION_ITERATIONS)
    errors = (blur.forward(scene) - values) * np.sqrt(counts)
    errors = errors[is_held_out]
    sigma = 1.48 * np.median(np.abs(errors)) if errors.size else np.inf  # From the median absolute deviation.
    return blur.crop(scene), sigma
