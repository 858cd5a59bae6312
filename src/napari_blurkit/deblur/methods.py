"""The three ways to invert a known blur on one block, with their strength set by its survey."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.normalization import WHITE
from napari_blurkit._inverse.admm import solve_admm
from napari_blurkit._inverse.conjugate_gradient import solve_wiener
from napari_blurkit._inverse.operator import Observation, Operator, laplacian_spectrum
from napari_blurkit._inverse.richardson_lucy import richardson_lucy
from napari_blurkit.deblur.statistics import ImageStatistics

_PRIORS = {"sparse": ("tv", "hyper_laplacian"), "richardson_lucy": ("none", "tv"), "wiener": ("natural", "flat")}
_PENALTY, _PENALTY_POWER = 0.33, 0.45
"""Chosen on rendered blurs of six pictures. The less noise there is, the more of it is amplified, and the more the
penalty must exceed the likelihood's own."""
_SPARSE_ROUNDS, _LINEAR_ROUNDS, _MOST_RL_ROUNDS = 25, 25, 60
_STIFF, _EDGY = 0.15, 3
"""Total variation would turn a smooth specimen into steps. A scene softer than photographs are is kept smooth too."""
_WIENER, _FLAT = 0.35, 14
_DARK = 50
"""An image whose median is below this grey level shows objects on a ground, under which there is nothing."""
_IN_DEPTH = 3
"""A volume's gradient is judged on planes, which understates it."""
_HYPER_LAPLACIAN = 0.7
_RL_SMOOTHING = 0.15
_HELD_OUT, _OVERFITTED = 0.05, 0.8
_OUTLIER = 16
"""In variances. What no blurred scene explains, such as a black margin, must not keep the rounds going."""


@dataclass(frozen=True)
class Method:
    """A user's choices."""

    name: str = "sparse"
    strength: float = 1.0
    iterations: int | None = None
    prior: str = "auto"
    hot_pixels: bool = False
    background: float | None = None
    steps: tuple[float, ...] | None = None
    """The voxel's relative sides."""
    step_scale: float = 1.0

    def __post_init__(self) -> None:
        if self.prior not in (offered := ("auto", *_PRIORS[self.name])):
            raise InputError(f"prior={self.prior!r} does not go with {self.name}. Choose from {', '.join(offered)}.")
        if self.background is not None and not np.isfinite(self.background):
            raise InputError(f"background={self.background} must be a number.")
        if self.hot_pixels and self.name != "sparse":
            raise InputError(f'hot_pixels needs method="sparse", not {self.name}.')

    def restore(self, operator: Operator, pixels: Array, survey: ImageStatistics) -> Array:
        """Return a block's scene, in the image's units."""
        if pixels.min() == pixels.max():
            return pixels.astype(np.float32)
        return survey.in_units(operator.visible(self.solve(operator, survey.recording(pixels), survey)), pixels)

    def solve(self, operator: Operator, recording: Observation, survey: ImageStatistics) -> Floats:
        """Return the whole scene, in grey levels."""
        solve = {"sparse": self._sparse, "wiener": self._wiener, "richardson_lucy": self._richardson_lucy}[self.name]
        return solve(operator, recording, survey)

    def best_rounds(self, operator: Operator, pixels: Array, survey: ImageStatistics) -> int:
        """Run Richardson-Lucy without a few pixels, and see after how many rounds it predicts those best."""
        recording, ground = survey.recording(pixels), self._ground(survey)
        held = (np.random.default_rng(0).random(pixels.shape) < _HELD_OUT) & (recording.weights > 0)
        values = (recording.values - np.float32(ground))[held]
        rest = Observation(recording.values, recording.weights * ~held, recording.saturated)
        errors: list[float] = []
        for _, image in islice(self._rounds(operator, rest, survey), _MOST_RL_ROUNDS):
            checkpoint()
            errors.append(float(np.minimum(np.square(image[held] - values) * recording.weights[held], _OUTLIER).sum()))
            # Neighbours predict a grainy noise too, so also stop once the fit is clearly closer than the noise allows.
            if len(errors) > 1.3 * np.argmin(errors) + 4 or errors[-1] < _OVERFITTED * len(values):
                break
        return max(1, round((int(np.argmin(errors)) + 1) * np.sqrt(self.strength)))

    def _sparse(self, operator: Operator, recording: Observation, survey: ImageStatistics) -> Floats:
        penalty = (
            _PENALTY * (survey.gradient_scale / survey.sigma) ** _PENALTY_POWER / survey.gradient_scale / self.strength
        )
        penalty /= _IN_DEPTH if len(operator.scene) == 3 else 1
        floor = self._ground(survey) if survey.median < _DARK or self.background is not None else None
        scene = solve_admm(
            operator,
            recording,
            penalty=penalty,
            scale=survey.gradient_scale,
            exponent=_HYPER_LAPLACIAN if self.prior == "hyper_laplacian" else 1,
            laplacian_weight=_STIFF * max(survey.softness - _EDGY, 0) / survey.gradient_scale**2 / self.strength,
            floor=floor,
            robust=self.hot_pixels,
            iterations=self.iterations or _SPARSE_ROUNDS * (1 + 2 * self.hot_pixels),
            step_scale=self.step_scale,
            steps=self.steps,
        )
        # The solver only tends to its floor.
        return scene if floor is None else np.maximum(scene, np.float32(floor))

    def _wiener(self, operator: Operator, recording: Observation, survey: ImageStatistics) -> Floats:
        shape = laplacian_spectrum(operator.scene, self.steps)
        shape = (
            np.float32(_FLAT) * (shape > 0)
            if self.prior == "flat"
            else shape * (1 + np.float32(survey.softness) * shape)
        )
        precision = shape * np.float32(_WIENER / survey.gradient_scale**2 / self.strength)
        return solve_wiener(operator, recording, precision=precision, iterations=self.iterations or _LINEAR_ROUNDS)

    def _richardson_lucy(self, operator: Operator, recording: Observation, survey: ImageStatistics) -> Floats:
        count, rounds = self.iterations or _MOST_RL_ROUNDS, self._rounds(operator, recording, survey)
        for n in range(count):
            checkpoint(n / count)
            scene, _ = next(rounds)
        return scene + np.float32(self._ground(survey))

    def _rounds(
        self, operator: Operator, recording: Observation, survey: ImageStatistics
    ) -> Iterator[tuple[Floats, Floats]]:
        light = Observation(recording.values - np.float32(self._ground(survey)), recording.weights, recording.saturated)
        smoothing = _RL_SMOOTHING * survey.sigma / WHITE / self.strength * (self.prior == "tv")
        return richardson_lucy(
            operator, light, pedestal=4 * survey.normalization.noise.sigma + 1, smoothing=smoothing, steps=self.steps
        )

    def _ground(self, survey: ImageStatistics) -> float:
        """Return the level of no light. Unless it is given, leave room for dark detail that the blur has filled in."""
        if self.background is not None:
            return (self.background - survey.normalization.black) / survey.normalization.step
        return -survey.median * float(np.interp(survey.median, [_DARK, 2 * _DARK], [0.2, 1.5]))
