"""The three ways to invert a known blur on one block, with their regularisation set from the image's statistics.

"sparse" is total variation by ADMM, "wiener" is linear least squares by conjugate gradients, and "richardson_lucy" is
the maximum likelihood under shot noise. The solvers themselves are in `_inverse`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.hot_pixels import without_hot_pixels
from napari_blurkit._inverse.admm import solve_admm
from napari_blurkit._inverse.diffusion import Diffusion
from napari_blurkit._inverse.operator import Observation, Operator, laplacian_spectrum
from napari_blurkit._inverse.richardson_lucy import richardson_lucy
from napari_blurkit._inverse.wiener import solve_wiener
from napari_blurkit.deblur.statistics import ImageStatistics

_PRIORS = {
    "auto": ("auto", "tv", "hyper_laplacian"),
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

_MOST_RL_ITERATIONS = 60
_MOST_SMOOTHED_ITERATIONS = 100
"""More gain a little on bright widefield stacks, and take longer. Without smoothing they would add noise."""
_PEDESTAL = 2
"""In standard deviations of the noise with no light. More clips less of that noise, and converges more slowly."""
_LEAST_READ_NOISE = 0.05
"""In photons, for a detector that counts them."""
_LEAST_READ_VARIANCE = 1e-4
"""In grey levels squared, for an image that has no noise."""

_DARK_MEDIAN = 50
"""An image whose median is below this grey level shows objects on a background, under which there is nothing."""
_BACKGROUND_MARGINS = (0.2, 1.5)
"""How far below black the level of no light is put, in medians: for a dark image, and for one twice as bright."""


@dataclass(frozen=True)
class Method:
    """A solver, with the options that `deconvolve` describes."""

    name: str = "sparse"
    """It may be "auto" until `choose_method` has settled that."""
    strength: float = 1.0
    iterations: int | None = None
    prior: str = "auto"
    hot_pixels: bool = False
    background: float | None = None
    spacing: tuple[float, ...] | None = None
    """The voxel's relative sides."""
    step_scale: float = 1.0
    """As in `solve_admm`."""
    smoothing: float = 0.04
    """The weight of Richardson-Lucy's total variation, as `Diffusion` takes it. More loses a photograph's texture."""
    psf_fits: bool = True
    """False if the iterations were cut short because the PSF does not explain the image."""

    def __post_init__(self) -> None:
        priors = _PRIORS[self.name]
        if self.prior not in priors and self.prior != _NAME_OF_AUTO.get(self.name):
            advice = " or ".join(f"prior={prior!r}" for prior in priors)
            raise InputError(f"prior={self.prior!r} does not go with method={self.name!r}. Use {advice}.")
        if self.background is not None and not np.isfinite(self.background):
            raise InputError(f"background={self.background} must be a number.")
        if self.hot_pixels and self.name == "wiener":
            raise InputError(f"hot_pixels=True does not go with method={self.name!r}. Use method='sparse'.")

    @property
    def may_be_richardson_lucy(self) -> bool:
        """Whether it is, or is "auto" with no option that only "sparse" has."""
        return self.name == "richardson_lucy" or (self.name == "auto" and self.prior != "hyper_laplacian")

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

    @property
    def most_rl_iterations(self) -> int:
        """Where Richardson-Lucy stops at the latest, unless it is given a count."""
        return _MOST_SMOOTHED_ITERATIONS if self.prior == "tv" else _MOST_RL_ITERATIONS

    def _solve_sparse(self, operator: Operator, observation: Observation, statistics: ImageStatistics) -> Floats:
        scale = statistics.gradient_scale
        signal_to_noise = scale / statistics.sigma
        penalty = _TV_WEIGHT * signal_to_noise**_TV_WEIGHT_EXPONENT / scale / self.strength
        if len(operator.scene_shape) == 3:
            penalty /= _VOLUME_GRADIENT_FACTOR
        excess_softness = max(statistics.softness - _PHOTOGRAPH_SOFTNESS, 0)
        has_floor = statistics.median < _DARK_MEDIAN or self.background is not None
        floor = self.background_level(statistics) if has_floor else None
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
        iterations = self.iterations or self.most_rl_iterations
        iterates = self.richardson_lucy_iterates(operator, observation, statistics)
        for iteration in range(iterations):
            checkpoint(iteration / iterations)
            scene = next(iterates)
        return scene + np.float32(self.background_level(statistics))

    def richardson_lucy_iterates(
        self, operator: Operator, observation: Observation, statistics: ImageStatistics
    ) -> Iterator[Floats]:
        """Start Richardson-Lucy on the light above the background."""
        background = np.float32(self.background_level(statistics))
        noise = statistics.normalization.noise
        values = observation.values
        if self.hot_pixels:
            planes = values.reshape(-1, *values.shape[-2:])
            values = np.reshape([without_hot_pixels(plane, noise) for plane in planes], values.shape)
        light = replace(observation, values=values - background)
        gain = noise.sigma * noise.shot_noise_gain
        # The noise was measured no lower than the image's darkest level, which haze keeps above the background.
        read_variance = noise.sigma**2 + gain * (float(background) - noise.dark)
        read_variance = max(read_variance, (_LEAST_READ_NOISE * gain) ** 2, _LEAST_READ_VARIANCE)
        diffusion = None
        if self.prior == "tv":
            diffusion = Diffusion(self.smoothing / self.strength, read_variance, gain, self.spacing)
        return richardson_lucy(operator, light, pedestal=_PEDESTAL * np.sqrt(read_variance), diffusion=diffusion)

    def background_level(self, statistics: ImageStatistics) -> float:
        """Return the grey level of no light. Unless it is given, leave room for dark detail that blur has filled in."""
        if self.background is not None:
            normalization = statistics.normalization
            return (self.background - normalization.black) / normalization.step
        margin = float(np.interp(statistics.median, [_DARK_MEDIAN, 2 * _DARK_MEDIAN], _BACKGROUND_MARGINS))
        return -statistics.median * margin
