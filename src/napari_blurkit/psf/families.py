"""The shapes that a blur is sorted into. Each is a line spread, and the round kernel whose projection that is."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize, special

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.kernels import unit_sum
from napari_blurkit.psf.step_fit import REACH

DISTANCES = np.linspace(-REACH, REACH, 33)
"""Where an edge's profile is known, in the sigmas of the Gaussian that fits it best."""
LAMBDAS = np.linspace(-1, 1.4, 49)
GAUSSIAN_FWHM = np.sqrt(8 * np.log(2))

_LOGISTIC_SCALE, _CAUCHY_SCALE = np.sqrt(3) / np.pi, GAUSSIAN_FWHM / 2
_PIXEL_VARIANCE, _NARROWEST = 1 / 12, 0.01
_TAILS = 0.03
"""The share of an edge, at each end, that a probability plot leaves out. Noise there would be magnified."""


@dataclass(frozen=True)
class Family:
    """Distances are in sigmas. A Cauchy has none, and counts as the Gaussian of the same FWHM."""

    name: str
    edge: Callable[[Array], Array]
    radial: Callable[[Array], Array]
    """The kernel by distance from its centre, up to a factor."""
    fwhm: float
    """Of the line spread."""
    support: float
    """The radius that holds all but a trace of the kernel."""

    @cached_property
    def as_gaussian(self) -> tuple[float, float, float]:
        """The low level, the rise and the sigma of the Gaussian step that fits this edge best, as `fit_step` would."""
        levels, z = (0.0, 1.0, 1.0), np.linspace(-REACH, REACH, 201)
        for _ in range(8):
            x = z * levels[2]
            levels, _ = optimize.curve_fit(lambda x, a, b, s: a + b * special.ndtr(x / s), x, self.edge(x), levels)
        return levels

    @cached_property
    def template(self) -> Array:
        """Its `profile` at `DISTANCES`."""
        return self.profile(DISTANCES)

    def profile(self, z: Array) -> Array:
        """Return this edge as it looks after that fit."""
        low, rise, sigma = self.as_gaussian
        return (self.edge(z * sigma) - low) / rise

    def kernel(self, covariance: Array) -> Floats:
        """Draw the kernel whose line spreads have this (row, column) covariance."""
        # Averaging over a pixel widens it.
        variances, axes = np.linalg.eigh(covariance - _PIXEL_VARIANCE * np.eye(2))
        variances = np.maximum(variances, _NARROWEST)
        halves = np.ceil(self.support * np.sqrt(np.diag(axes * variances @ axes.T))).astype(int)
        fine = int(np.clip(400 // (2 * halves.max() + 1), 1, 15))
        grid = np.stack(
            np.meshgrid(*((np.arange((2 * h + 1) * fine) + 0.5) / fine - h - 0.5 for h in halves), indexing="ij"), -1
        )
        values = self.radial(np.sqrt((np.square(grid @ axes) / variances).sum(-1)))
        return unit_sum(values.reshape(2 * halves[0] + 1, fine, -1, fine).sum((1, 3)))


def _logistic_radial(radius: Array) -> Array:
    """Invert the projection, by Abel's formula."""
    table = np.linspace(0, 12, 241)
    x = np.hypot(table[:, np.newaxis], np.arange(0.025, 16, 0.05)) / (2 * _LOGISTIC_SCALE)
    return np.interp(radius, table, (np.tanh(x) / np.cosh(x) ** 2 / x).sum(1))  # type: ignore[no-any-return]


def _disc_edge(x: Array) -> Array:
    u = np.clip(x / 2, -1, 1)
    return 0.5 + (u * np.sqrt(1 - u * u) + np.arcsin(u)) / np.pi


def _uniform_radial(radius: Array) -> Array:
    """Return the mean over a thin ring, since the kernel itself is infinite at its rim."""
    inner, outer = (np.sqrt(np.maximum(3 - np.square(r), 0)) for r in (np.maximum(radius - 0.03, 0), radius + 0.03))
    return (inner - outer) / (np.square(radius + 0.03) - np.square(np.maximum(radius - 0.03, 0)))  # type: ignore[no-any-return]


GAUSSIAN = Family("gaussian", special.ndtr, lambda r: np.exp(-r * r / 2), GAUSSIAN_FWHM, 4)
UNIFORM = Family("uniform", lambda x: np.clip(0.5 + x / np.sqrt(12), 0, 1), _uniform_radial, np.sqrt(12), 1.8)
DISC = Family("disc", _disc_edge, lambda r: r <= 2, np.sqrt(12), 2)
FAMILIES = (
    Family(
        "cauchy",
        lambda x: 0.5 + np.arctan(x / _CAUCHY_SCALE) / np.pi,
        lambda r: (_CAUCHY_SCALE**2 + r * r) ** -1.5,
        GAUSSIAN_FWHM,
        16,
    ),
    Family(
        "logistic",
        lambda x: special.expit(x / _LOGISTIC_SCALE),
        _logistic_radial,
        4 * np.arccosh(np.sqrt(2)) * _LOGISTIC_SCALE,
        5.5,
    ),
    GAUSSIAN,
    DISC,
    UNIFORM,
)


def tukey_quantile(share: Array, shape: Array | float) -> Array:
    """Return where Tukey's distribution with the λ `shape` reaches `share`."""
    return special.boxcox(share, shape) - special.boxcox(1 - share, shape)  # type: ignore[no-any-return]


def on_the_slope(shares: Array) -> Array:
    """Mark the points of profiles that a probability plot uses: from the middle out, until a tail is reached."""
    middle = len(DISTANCES) // 2
    ended = np.abs(shares - 0.5) > 0.5 - _TAILS
    halves = (np.flip(ended[..., :middle], -1).cumsum(-1)[..., ::-1], ended[..., middle:].cumsum(-1))
    return (np.concatenate(halves, -1) == 0) & np.isfinite(shares)  # type: ignore[no-any-return]


def correlations(shares: Array) -> Array:
    """Return how straight each profile's probability plot is at each of `LAMBDAS`, as (..., λ)."""
    used = on_the_slope(shares)[..., np.newaxis, :]
    quantiles = tukey_quantile(np.where(used, shares[..., np.newaxis, :], 0.5), LAMBDAS[:, np.newaxis])
    count = np.maximum(used.sum(-1, keepdims=True), 1)
    x, y = (used * (v - (v * used).sum(-1, keepdims=True) / count) for v in (DISTANCES, quantiles))
    return (x * y).sum(-1) / np.maximum(np.sqrt((x * x).sum(-1) * (y * y).sum(-1)), 1e-12)  # type: ignore[no-any-return]
