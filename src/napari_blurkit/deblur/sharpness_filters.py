"""Finding the linear filter that gives an image the highest sharpness index S (Leclaire and Moisan, 2013, section 4).

They try ten thousand random changes. S has a gradient, so a few dozen steps of an optimiser do as well.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, optimize

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.operator import Shape, frequencies, laplacian_spectrum
from napari_blurkit.metrics.phase import periodic_dequantized_spectrum

Response = Callable[[Shape], Array]
"""A filter's frequency response, which is real, on the spectrum of any grid."""

COMPACT_RADIUS = 2
"""Of the paper's 5 x 5 kernels."""

_KNOT_COUNT = 20
"""The paper's d: the points of a radial profile, from a frequency of 0 out to the corners."""
_KNOTS = np.linspace(0, 0.5**0.5, _KNOT_COUNT)
_CAUTIOUS_DAMPING = 2
"""The Wiener filter with this many times the damping is the least that a radial filter does. More allows less."""
_ROUGHNESS_WEIGHT = 0.002
"""On the profile's squared differences (equation 16). More gives a smoother profile, and amplifies less."""
_EXCESS_WEIGHT = 3000
"""On a compact filter's gain beyond its limit. More keeps to the limit more strictly."""
_LARGEST_GAIN = 30
"""More can undo a wider blur, and amplifies more noise."""
_GAUSSIAN_SIGMAS = np.geomspace(0.3, 6, 40)
"""In pixels: those that are tried."""


class SharpnessScore:
    """``(mu - TV) / sigma`` of equation 12, for an image under any filter.

    It says how far the total variation TV is below that of the image with random phases, in standard deviations.
    S is about half the square of that over log 10, so both have the same best filter.
    """

    def __init__(self, grey: Floats) -> None:
        """Prepare to filter `grey`."""
        self.shape = grey.shape
        spectrum = periodic_dequantized_spectrum(grey)
        differences = [np.exp(2j * np.pi * frequency) - 1 for frequency in frequencies(self.shape)]
        self._gradient_spectra = np.stack([spectrum * difference for difference in differences]).astype(np.complex64)
        self._gradient_power = np.square(np.abs(self._gradient_spectra), dtype=float)
        # For Parseval's formula. Each column but the first stands for its mirror image too.
        self._parseval = np.where(np.arange(spectrum.shape[1]) > 0, 2, 1) / grey.size
        self._mu_per_alpha = np.sqrt(2 / np.pi * grey.size)

    def __call__(self, response: Array) -> tuple[float, Array]:
        """Return the score, and its derivative by each frequency of `response`. Names with d_ are such derivatives."""
        parseval = self._parseval
        gradients, power, alpha, gamma, sigma, score = self._terms(response)
        d_tv = (fft.rfft2(np.sign(gradients)).conj() * self._gradient_spectra).real.sum(0) * parseval
        d_alpha = self._gradient_power * response * parseval / alpha
        d_mu = self._mu_per_alpha * d_alpha.sum(0)
        through_alpha = (power * gamma * parseval).sum((1, 2), keepdims=True) / alpha**2
        d_sigma = (2 * gamma * d_alpha - through_alpha * d_alpha).sum(0) / (np.pi * sigma)
        return score, (d_mu - d_tv - score * d_sigma) / sigma

    def value(self, response: Array) -> float:
        """Return the score alone."""
        *_, score = self._terms(response)
        return score

    def _terms(self, response: Array) -> tuple[Array, Array, Array, Array, float, float]:
        """Return the score last, after the terms that its derivative needs."""
        gradients = fft.irfft2(self._gradient_spectra * response.astype(np.float32), self.shape)
        tv = np.abs(gradients).sum(dtype=float)

        # The L2 norm of the gradient along each axis, and the mean TV under random phases (equation 8).
        power = self._gradient_power * response**2
        alpha = np.sqrt((power * self._parseval).sum((1, 2), keepdims=True)) + 1e-30
        mu = self._mu_per_alpha * alpha.sum()

        # Its standard deviation. In the Fourier domain, the three terms of equation 13 are the square of one sum.
        gamma = (power / alpha).sum(0)
        sigma = np.sqrt((gamma**2 * self._parseval).sum() / np.pi) + 1e-30
        return gradients, power, alpha, gamma, sigma, float((mu - tv) / sigma)

    def unfiltered(self) -> float:
        """Return the score of the image as it is."""
        return self.value(np.ones(self._parseval.shape))


def radial_frequency(shape: Shape) -> Array:
    """Return each frequency's distance from 0, in cycles a pixel."""
    return np.hypot(*frequencies(shape))


def best_radial_filter(score: SharpnessScore, sigma: float, damping: float) -> Response:
    """Find the best round filter whose response rises to one peak, and falls from there to 0 in the corners.

    This is section 4.2, but the filter lies between a cautious and a complete inverse of a Gaussian of `sigma`. S alone
    would go on to whiten the scene's own spectrum, and would give up fine detail to be rid of the last of the noise.
    """
    inner_knots = _KNOTS[1:-1]
    upper = _gain_limit(sigma, inner_knots)
    otf = _gaussian_otf(sigma, inner_knots)
    cautious_inverse = otf / (otf**2 + _CAUTIOUS_DAMPING * damping * (2 * np.pi * inner_knots) ** 2)
    lower = np.minimum(cautious_inverse, upper)
    loss = _radial_loss(score)

    def fit_with_mode(mode: int) -> optimize.OptimizeResult:
        return optimize.minimize(
            loss,
            lower,
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(lower, upper),
            constraints=_unimodal_constraint(mode),
            options={"ftol": 1e-4, "maxiter": 40},
        )

    cautious_mode = int(lower.argmax()) + 1
    next_mode = min(cautious_mode + 1, _KNOT_COUNT - 2)
    best = min(fit_with_mode(cautious_mode), fit_with_mode(next_mode), key=lambda fit: fit.fun)
    profile = _whole_profile(best.x)
    return lambda shape: np.interp(radial_frequency(shape), _KNOTS, profile)


def _whole_profile(inner_gains: Array) -> Array:
    """Add the fixed ends: a gain of 1, which keeps the mean, and of 0 in the corners."""
    return np.concatenate([[1], inner_gains, [0]])


def _radial_loss(score: SharpnessScore) -> Callable[[Array], tuple[float, Array]]:
    """Make the function of a profile's inner gains that is to be minimised. It returns its gradient too."""
    position = radial_frequency(score.shape).ravel() / _KNOTS[1]
    below = np.minimum(position.astype(int), _KNOT_COUNT - 2)
    above = below + 1
    fraction = position - below
    scale = max(abs(score.unfiltered()), 1)

    def loss(inner_gains: Array) -> tuple[float, Array]:
        checkpoint()
        profile = _whole_profile(inner_gains)
        response = profile[below] * (1 - fraction) + profile[above] * fraction
        value, d_response = score(response.reshape(score.shape[0], -1))
        d_profile = np.bincount(below, d_response.ravel() * (1 - fraction), _KNOT_COUNT)
        d_profile += np.bincount(above, d_response.ravel() * fraction, _KNOT_COUNT)
        roughness = _ROUGHNESS_WEIGHT * np.square(np.diff(profile)).sum()
        d_roughness = -2 * _ROUGHNESS_WEIGHT * np.diff(profile, 2)
        return roughness - value / scale, d_roughness - d_profile[1:-1] / scale

    return loss


def _unimodal_constraint(mode: int) -> optimize.LinearConstraint:
    """Require a profile's inner gains to rise up to the knot `mode`, and to fall after it."""
    differences = np.diff(np.eye(_KNOT_COUNT), axis=0)
    signs = np.where(np.arange(_KNOT_COUNT - 1) < mode, 1, -1)
    rises = differences * signs[:, np.newaxis]
    # The first gain is fixed at 1, so its column moves to the bound.
    return optimize.LinearConstraint(rises[:, 1:-1], -rises[:, 0])


def best_compact_filter(score: SharpnessScore, sigma: float) -> Response:
    """Find the best kernel of 5 x 5 pixels that is the same when turned half round (section 4.1).

    Its gain is kept near or below that of the complete inverse of a Gaussian of `sigma`.
    """
    limit = _gain_limit(sigma, radial_frequency(score.shape))
    basis = _compact_basis(score.shape)
    scale = max(abs(score.unfiltered()), 1)

    def loss(taps: Array) -> tuple[float, Array]:
        checkpoint()
        response = 1 + basis @ taps
        value, d_value = score(response)
        excess = np.maximum(abs(response) - limit, 0)
        penalty = _EXCESS_WEIGHT * np.square(excess).mean()
        d_penalty = 2 * _EXCESS_WEIGHT * excess * np.sign(response) / excess.size
        return penalty - value / scale, np.tensordot(d_penalty - d_value / scale, basis, 2)

    no_filter = np.zeros(basis.shape[-1])
    fit = optimize.minimize(loss, no_filter, jac=True, method="L-BFGS-B", options={"ftol": 1e-5, "maxiter": 80})
    return lambda shape: 1 + _compact_basis(shape) @ fit.x


def _compact_basis(shape: Shape) -> Array:
    """Return, on a last axis, the response of each pair of opposite taps, less the centre that keeps their sum at 0."""
    side = 2 * COMPACT_RADIUS + 1
    offsets = np.argwhere(np.ones((side, side))) - COMPACT_RADIUS
    before_centre = offsets[: len(offsets) // 2]
    frequency_y, frequency_x = frequencies(shape)
    responses = [2 * np.cos(2 * np.pi * (y * frequency_y + x * frequency_x)) - 2 for y, x in before_centre]
    return np.stack(responses, -1)


def best_gaussian_sigma(score: SharpnessScore, damping: float) -> float:
    """Find the sigma of the Gaussian whose Wiener filter scores highest."""

    def score_of(sigma: float) -> float:
        return score.value(gaussian_wiener_filter(sigma, damping, score.shape))

    return float(max(_GAUSSIAN_SIGMAS, key=score_of))


def gaussian_wiener_filter(sigma: float, damping: float, shape: Shape) -> Array:
    """Return the response of the Wiener filter for a Gaussian blur, with `damping` on gradients."""
    otf = _gaussian_otf(sigma, radial_frequency(shape))
    response: Array = otf / (otf**2 + damping * laplacian_spectrum(shape))
    return response


def _gaussian_otf(sigma: float, frequency: Array) -> Array:
    return np.exp(-2 * (np.pi * sigma * frequency) ** 2)


def _gain_limit(sigma: float, frequency: Array) -> Array:
    """Return the complete inverse of a Gaussian, up to the largest gain."""
    log_gain = 2 * (np.pi * sigma * frequency) ** 2
    return np.exp(np.minimum(log_gain, np.log(_LARGEST_GAIN)))
