"""The three ways to invert a known blur on one block, with their regularisation set from the image's statistics.

"sparse" is total variation by ADMM, "wiener" is linear least squares by conjugate gradients, and "richardson_lucy" is
the maximum likelihood under shot noise. The solvers themselves are in `_inverse`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.normalization import WHITE
from napari_blurkit._inverse.admm import solve_admm
from napari_blurkit._inverse.operator import Observation, Operator, laplacian_spectrum
from napari_blurkit._inverse.richardson_lucy import richardson_lucy
from napari_blurkit._inverse.wiener import solve_wiener
from napari_blurkit.deblur.statistics import ImageStatistics

_PRIORS = {
    "sparse": ("auto", "tv", "hyper_laplacian"),
    "richardson_lucy": ("auto", "tv"),
    "wiener": ("auto", "flat"),
}
"""The priors of each method that every public function with a `prior` offers, so that an error can advise them."""
_NAME_OF_AUTO = {"sparse": "tv", "richardson_lucy": "none", "wiener": "natural"}
"""What "auto" stands for. These are accepted too, though only `motion.deblur_path` offers them all."""

_TV_WEIGHT = 0.33
_TV_WEIGHT_EXPONENT = 0.45
"""Chosen on rendered blurs of six pictures. The less noise there is, the more of it is amplified, and the more the
penalty must exceed the likelihood's own."""
_VOLUME_GRADIENT_FACTOR = 3
"""A volume's gradient is judged on planes, which understates it."""
_HYPER_LAPLACIAN_EXPONENT = 0.7
"""1 is total variation. Less makes strong edges cheaper, and so crisper."""
_LAPLACIAN_WEIGHT = 0.15
_PHOTOGRAPH_SOFTNESS = 3
"""Total variation would turn a smooth specimen into steps. A scene softer than photographs are is kept smooth too."""
_ADMM_ITERATIONS = 25
_ROBUST_ADMM_ITERATIONS = 75
_WIENER_ITERATIONS = 25
"""More come nearer to the minimum, and take longer."""

_WIENER_WEIGHT = 0.35
"""More is smoother, and rings less."""
_FLAT_PRECISION = 14
"""What Tikhonov's prior puts in the place of the Laplacian's spectrum. More is smoother."""

_RL_TV_WEIGHT = 0.15
"""More is smoother."""
_MOST_RL_ITERATIONS = 60
_HELD_OUT_SHARE = 0.05
"""Of the pixels. More give a steadier error, and leave fewer to restore from."""
_OVERFITTED_ERROR = 0.8
"""In variances. A lower mean squared error is clearly closer than the noise allows."""
_OUTLIER_ERROR = 16
"""In variances. What no blurred scene explains, such as a black margin, must not keep the iterations going."""

_DARK_MEDIAN = 50
"""An image whose median is below this grey level shows objects on a background, under which there is nothing."""
_BACKGROUND_MARGINS = (0.2, 1.5)
"""How far below black the level of no light is put, in medians: for a dark image, and for one twice as bright."""


@dataclass(frozen=True)
class Method:
    """A solver, with the options that `deconvolve` describes."""

    name: str = "sparse"
    strength: float = 1.0
    iterations: int | None = None
    prior: str = "auto"
    hot_pixels: bool = False
    background: float | None = None
    spacing: tuple[float, ...] | None = None
    """The voxel's relative sides."""
    step_scale: float = 1.0
    """As in `solve_admm`."""

    def __post_init__(self) -> None:
        priors = _PRIORS[self.name]
        if self.prior not in priors and self.prior != _NAME_OF_AUTO[self.name]:
            advice = " or ".join(f"prior={prior!r}" for prior in priors)
            raise InputError(f"prior={self.prior!r} does not go with method={self.name!r}. Use {advice}.")
        if self.background is not None and not np.isfinite(self.background):
            raise InputError(f"background={self.background} must be a number.")
        if self.hot_pixels and self.name != "sparse":
            raise InputError(f"hot_pixels=True does not go with method={self.name!r}. Use method='sparse'.")

    def restore(self, operator: Operator, pixels: Array, statistics: ImageStatistics) -> Array:
        """Deconvolve a block, and return what is in view, in the image's units."""
        if pixels.min() == pixels.max():
            return pixels.astype(np.float32)
        scene = self.solve(operator, statistics.observe(pixels), statistics)
        return statistics.to_image_units(operator.crop(scene), pixels)

    def solve(self, operator: Operator, observation: Observation, statistics: ImageStatistics) -> Floats:
        """Return the whole scene, in grey levels."""
        if self.name == "sparse":
            return self._solve_sparse(operator, observation, statistics)
        if self.name == "wiener":
            return self._solve_wiener(operator, observation, statistics)
        return self._solve_richardson_lucy(operator, observation, statistics)

    def cross_validate_iterations(self, operator: Operator, pixels: Array, statistics: ImageStatistics) -> int:
        """Run Richardson-Lucy without a few pixels, and see after how many iterations it predicts those best."""
        observation = statistics.observe(pixels)
        held_out = np.random.default_rng(0).random(pixels.shape) < _HELD_OUT_SHARE
        held_out &= observation.weights > 0
        values = observation.values[held_out] - np.float32(self._background_level(statistics))
        weights = observation.weights[held_out]
        training = replace(observation, weights=observation.weights * ~held_out)

        errors: list[float] = []
        iterates = self._richardson_lucy_iterates(operator, training, statistics)
        for _, predicted in islice(iterates, _MOST_RL_ITERATIONS):
            checkpoint()
            squared_errors = np.square(predicted[held_out] - values) * weights
            errors.append(float(np.minimum(squared_errors, _OUTLIER_ERROR).sum()))
            is_well_past_best = len(errors) > 1.3 * np.argmin(errors) + 4
            # Neighbours predict a grainy noise too, so the error need not rise when the noise is being fitted.
            is_overfitted = errors[-1] < _OVERFITTED_ERROR * len(values)
            if is_well_past_best or is_overfitted:
                break
        best = int(np.argmin(errors)) + 1
        return max(1, round(best * np.sqrt(self.strength)))

    def _solve_sparse(self, operator: Operator, observation: Observation, statistics: ImageStatistics) -> Floats:
        scale = statistics.gradient_scale
        signal_to_noise = scale / statistics.sigma
        penalty = _TV_WEIGHT * signal_to_noise**_TV_WEIGHT_EXPONENT / scale / self.strength
        if len(operator.scene_shape) == 3:
            penalty /= _VOLUME_GRADIENT_FACTOR
        excess_softness = max(statistics.softness - _PHOTOGRAPH_SOFTNESS, 0)
        has_floor = statistics.median < _DARK_MEDIAN or self.background is not None
        floor = self._background_level(statistics) if has_floor else None
        usual_iterations = _ROBUST_ADMM_ITERATIONS if self.hot_pixels else _ADMM_ITERATIONS
        scene = solve_admm(
            operator,
            observation,
            penalty=penalty,
            scale=scale,
            exponent=_HYPER_LAPLACIAN_EXPONENT if self.prior == "hyper_laplacian" else 1,
            laplacian_weight=_LAPLACIAN_WEIGHT * excess_softness / scale**2 / self.strength,
            floor=floor,
            robust=self.hot_pixels,
            iterations=self.iterations or usual_iterations,
            step_scale=self.step_scale,
            spacing=self.spacing,
        )
        # ADMM meets its constraints only in the limit.
        return scene if floor is None else np.maximum(scene, np.float32(floor))

    def _solve_wiener(self, operator: Operator, observation: Observation, statistics: ImageStatistics) -> Floats:
        laplacian = laplacian_spectrum(operator.scene_shape, self.spacing)
        if self.prior == "flat":
            precision = np.float32(_FLAT_PRECISION) * (laplacian > 0)  # The mean is left free.
        else:
            precision = laplacian * (1 + np.float32(statistics.softness) * laplacian)
        precision *= np.float32(_WIENER_WEIGHT / statistics.gradient_scale**2 / self.strength)
        iterations = self.iterations or _WIENER_ITERATIONS
        return solve_wiener(operator, observation, precision=precision, iterations=iterations)

    def _solve_richardson_lucy(
        self, operator: Operator, observation: Observation, statistics: ImageStatistics
    ) -> Floats:
        iterations = self.iterations or _MOST_RL_ITERATIONS
        iterates = self._richardson_lucy_iterates(operator, observation, statistics)
        for iteration in range(iterations):
            checkpoint(iteration / iterations)
            scene, _ = next(iterates)
        return scene + np.float32(self._background_level(statistics))

    def _richardson_lucy_iterates(
        self, operator: Operator, observation: Observation, statistics: ImageStatistics
    ) -> Iterator[tuple[Floats, Floats]]:
        """Start Richardson-Lucy on the light above the background."""
        background = np.float32(self._background_level(statistics))
        light = replace(observation, values=observation.values - background)
        tv_weight = 0.0
        if self.prior == "tv":
            tv_weight = _RL_TV_WEIGHT * statistics.sigma / WHITE / self.strength
        pedestal = 4 * statistics.normalization.noise.sigma + 1
        return richardson_lucy(operator, light, pedestal=pedestal, tv_weight=tv_weight, spacing=self.spacing)

    def _background_level(self, statistics: ImageStatistics) -> float:
        """Return the grey level of no light. Unless it is given, leave room for dark detail that blur has filled in."""
        if self.background is not None:
            normalization = statistics.normalization
            return (self.background - normalization.black) / normalization.step
        margin = float(np.interp(statistics.median, [_DARK_MEDIAN, 2 * _DARK_MEDIAN], _BACKGROUND_MARGINS))
        return -statistics.median * margin
