"""Finding the linear filter that gives an image the highest sharpness index S (Leclaire and Moisan, section 4).

They try ten thousand random changes. S has a gradient, so a few dozen steps do as well.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, optimize

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._inverse.operator import Shape, frequencies, laplacian_spectrum
from napari_blurkit.metrics.phase import periodic_dequantized_spectrum

Response = Callable[[Shape], Array]
"""A filter's real spectrum on a grid."""

KNOTS = 20
_CAUTION = 2
_SMOOTHNESS = 0.002
_COMPACT_HALF, _STRICTNESS = 2, 3000
_MOST_GAIN = 30
_WIDTHS = np.geomspace(0.3, 6, 40)


class Coherence:
    """How far a filtered image's total variation is below that of its scrambled self, in standard deviations.

    S is half the square of that over log 10, so both have the same best filter.
    """

    def __init__(self, grey: Floats) -> None:
        """Prepare to filter `grey`."""
        self.shape, spectrum = grey.shape, periodic_dequantized_spectrum(grey)
        self._slopes = np.stack([spectrum * (np.exp(2j * np.pi * f) - 1) for f in frequencies(self.shape)]).astype(
            np.complex64
        )
        self._counted = np.where(np.arange(spectrum.shape[1]) > 0, 2, 1) / grey.size
        self._powers = np.square(np.abs(self._slopes), dtype=float)

    def __call__(self, response: Array) -> tuple[float, Array]:
        """Return the figure, and its derivative by each frequency of `response`."""
        slopes = fft.irfft2(self._slopes * response.astype(np.float32), self.shape)
        variation = np.abs(slopes).sum(dtype=float)
        by_variation = (fft.rfft2(np.sign(slopes)).conj() * self._slopes).real.sum(0) * self._counted
        powers = self._powers * response**2
        norms = np.sqrt((powers * self._counted).sum((1, 2), keepdims=True)) + 1e-30
        by_norms = self._powers * response * self._counted / norms
        mixed = (powers / norms).sum(0)
        sigma = np.sqrt((mixed**2 * self._counted).sum() / np.pi) + 1e-30
        shares = (powers * mixed * self._counted).sum((1, 2), keepdims=True) / norms**2
        by_sigma = (2 * mixed * by_norms - shares * by_norms).sum(0) / (np.pi * sigma)
        scale = np.sqrt(2 / np.pi * np.prod(self.shape))
        figure = (scale * norms.sum() - variation) / sigma
        return float(figure), (scale * by_norms.sum(0) - by_variation - figure * by_sigma) / sigma

    def plain(self) -> float:
        """Return the figure with no filter."""
        return self(np.ones(self._counted.shape))[0]


def radius_of(shape: Shape) -> Array:
    """Return each frequency's distance from 0, in cycles a pixel."""
    return np.hypot(*frequencies(shape))


def best_radial(coherence: Coherence, sigma: float, damping: float) -> Response:
    """Find the best round filter whose response rises to one peak, and falls from there to 0 in the corners.

    It lies between a cautious and a complete inverse of a Gaussian of `sigma`. S alone would go on to whiten the
    scene's own spectrum, and would give up fine detail to be rid of the last of the noise.
    """
    knots = np.linspace(0, 0.5**0.5, KNOTS)
    most = _undoing(sigma, knots[1:-1])
    blur = np.exp(-2 * (np.pi * sigma * knots[1:-1]) ** 2)
    least = np.minimum(blur / (blur**2 + _CAUTION * damping * (2 * np.pi * knots[1:-1]) ** 2), most)
    at = radius_of(coherence.shape).ravel() / knots[1]
    below, plain = np.minimum(at.astype(int), KNOTS - 2), max(abs(coherence.plain()), 1)

    def loss(inner: Array) -> tuple[float, Array]:
        checkpoint()
        profile, share = np.concatenate([[1], inner, [0]]), at - below
        figure, by = coherence(
            (profile[below] * (1 - share) + profile[below + 1] * share).reshape(coherence.shape[0], -1)
        )
        by_knots = np.bincount(below, by.ravel() * (1 - share), KNOTS) + np.bincount(
            below + 1, by.ravel() * share, KNOTS
        )
        rough = _SMOOTHNESS * np.square(np.diff(profile)).sum()
        return rough - figure / plain, -2 * _SMOOTHNESS * np.diff(profile, 2) - by_knots[1:-1] / plain

    def peaking_at(mode: int) -> optimize.OptimizeResult:
        steps = np.diff(np.eye(KNOTS), axis=0) * np.where(np.arange(KNOTS - 1) < mode, 1, -1)[:, np.newaxis]
        unimodal = optimize.LinearConstraint(steps[:, 1:-1], -steps[:, 0])
        return optimize.minimize(
            loss,
            least,
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(least, most),
            constraints=unimodal,
            options={"ftol": 1e-4, "maxiter": 40},
        )

    peak = int(least.argmax()) + 1
    best = min((peaking_at(mode) for mode in (peak, min(peak + 1, KNOTS - 2))), key=lambda one: one.fun)
    profile = np.concatenate([[1], best.x, [0]])
    return lambda shape: np.interp(radius_of(shape), knots, profile)


def best_compact(coherence: Coherence, sigma: float) -> Response:
    """Find the best kernel of 5 x 5 pixels that is the same when turned half round, within the same limit."""
    offsets = (
        np.argwhere(np.ones((2 * _COMPACT_HALF + 1,) * 2))[: 2 * _COMPACT_HALF * (_COMPACT_HALF + 1)] - _COMPACT_HALF
    )

    def waves(shape: Shape) -> Array:
        down, across = frequencies(shape)
        return np.stack([2 * np.cos(2 * np.pi * (y * down + x * across)) - 2 for y, x in offsets], -1)

    most = _undoing(sigma, radius_of(coherence.shape))
    basis, plain = waves(coherence.shape), max(abs(coherence.plain()), 1)

    def loss(weights: Array) -> tuple[float, Array]:
        checkpoint()
        figure, by = coherence(response := 1 + basis @ weights)
        excess = np.maximum(abs(response) - most, 0)
        by = 2 * _STRICTNESS * excess * np.sign(response) / excess.size - by / plain
        return _STRICTNESS * np.square(excess).mean() - figure / plain, np.tensordot(by, basis, 2)

    weights = optimize.minimize(
        loss, np.zeros(len(offsets)), jac=True, method="L-BFGS-B", options={"ftol": 1e-5, "maxiter": 80}
    ).x
    return lambda shape: 1 + waves(shape) @ weights


def best_width(coherence: Coherence, damping: float) -> float:
    """Find the sigma of the Gaussian whose inverse is best."""
    return float(max(_WIDTHS, key=lambda sigma: coherence(gaussian_inverse(sigma, damping, coherence.shape))[0]))


def gaussian_inverse(sigma: float, damping: float, shape: Shape) -> Array:
    """Return the Wiener filter for a Gaussian, with `damping` on gradients."""
    blur = np.exp(-2 * (np.pi * sigma * radius_of(shape)) ** 2)
    return blur / (blur**2 + damping * laplacian_spectrum(shape))  # type: ignore[no-any-return]


def _undoing(sigma: float, frequency: Array) -> Array:
    return np.exp(np.minimum(2 * (np.pi * sigma * frequency) ** 2, np.log(_MOST_GAIN)))
