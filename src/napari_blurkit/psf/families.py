"""The families that a blur is sorted into, from the heaviest tails to none.

An edge spread function is the distribution function of the line spread (Smith, 2012, section 2), and the line spread is
the projection of the PSF (section 3.5). So each family is a distribution, with the round kernel that projects to it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.kernels import unit_sum
from napari_blurkit.psf.step_fit import REACH
from napari_blurkit.psf.subpixels import subpixel_offsets, sum_subpixels

DISTANCES = np.linspace(-REACH, REACH, 33)
"""Where an edge's profile is known, in the sigmas of the Gaussian that fits it best."""
GAUSSIAN_FWHM = np.sqrt(8 * np.log(2))
"""In sigmas."""

# The scale parameters that give each distribution a sigma of 1.
_LOGISTIC_SCALE = np.sqrt(3) / np.pi
_CAUCHY_SCALE = GAUSSIAN_FWHM / 2
_DISC_RADIUS = 2
_UNIFORM_WIDTH = np.sqrt(12)

_PIXEL_VARIANCE = 1 / 12
_MIN_VARIANCE = 0.01
"""Both in square pixels."""
_SAMPLES_PER_SIDE = 400
_MAX_OVERSAMPLING = 15
"""A kernel has about that many samples a side, and at most this many a pixel. More is smoother, and slower."""
_RING_HALF_WIDTH = 0.03
"""In sigmas. More rounds off the rim of the uniform family's kernel."""
_STEP_FIT_ITERATIONS = 8


class GaussianStep(NamedTuple):
    """The edge ``low + rise * Phi(x / sigma)``."""

    low: float
    rise: float
    sigma: float


@dataclass(frozen=True)
class Family:
    """One shape of blur. Distances are in sigmas. A Cauchy has none, and counts as the Gaussian of the same FWHM."""

    name: str
    edge_spread: Callable[[Array], Array]
    """From 0 to 1, by distance from the edge."""
    radial_profile: Callable[[Array], Array]
    """The kernel by distance from its centre, up to a factor."""
    fwhm: float
    """Of the line spread."""
    support: float
    """The radius that holds all but a trace of the kernel."""

    @cached_property
    def gaussian_fit(self) -> GaussianStep:
        """The Gaussian step that fits this edge best, in a window that follows its sigma, as `fit_step` would."""
        z = np.linspace(-REACH, REACH, 201)
        step = GaussianStep(low=0.0, rise=1.0, sigma=1.0)
        for _ in range(_STEP_FIT_ITERATIONS):
            x = z * step.sigma
            params, _ = optimize.curve_fit(_gaussian_step, x, self.edge_spread(x), step)
            step = GaussianStep(*params)
        return step

    @cached_property
    def template(self) -> Array:
        """The profile that would be measured on this edge, at `DISTANCES`, after that fit."""
        low, rise, sigma = self.gaussian_fit
        return (self.edge_spread(DISTANCES * sigma) - low) / rise

    def kernel(self, covariance: Array) -> Floats:
        """Draw the kernel whose line spreads have this (row, column) covariance."""
        # Averaging over a pixel widens it, so that much is taken off first.
        variances, principal_axes = np.linalg.eigh(covariance - _PIXEL_VARIANCE * np.eye(2))
        variances = np.maximum(variances, _MIN_VARIANCE)
        axis_sigmas = np.sqrt(np.diag(principal_axes * variances @ principal_axes.T))
        radii = np.ceil(self.support * axis_sigmas).astype(int)
        longest_side = 2 * radii.max() + 1
        oversampling = int(np.clip(_SAMPLES_PER_SIDE // longest_side, 1, _MAX_OVERSAMPLING))

        offsets = [subpixel_offsets(radius, oversampling) for radius in radii]
        points = np.stack(np.meshgrid(*offsets, indexing="ij"), -1)
        mahalanobis = np.sqrt((np.square(points @ principal_axes) / variances).sum(-1))
        return unit_sum(sum_subpixels(self.radial_profile(mahalanobis), oversampling))


def _gaussian_step(x: Array, low: float, rise: float, sigma: float) -> Array:
    step: Array = low + rise * special.ndtr(x / sigma)
    return step


def _cauchy_edge(x: Array) -> Array:
    edge: Array = 0.5 + np.arctan(x / _CAUCHY_SCALE) / np.pi
    return edge


def _cauchy_radial(radius: Array) -> Array:
    profile: Array = (_CAUCHY_SCALE**2 + radius * radius) ** -1.5
    return profile


def _logistic_edge(x: Array) -> Array:
    edge: Array = special.expit(x / _LOGISTIC_SCALE)
    return edge


def _logistic_radial(radius: Array) -> Array:
    """Take the inverse Abel transform of the line spread, sech², by the midpoint rule."""
    table_radii = np.linspace(0, 12, 241)
    along_ray = np.arange(0.025, 16, 0.05)
    x = np.hypot(table_radii[:, np.newaxis], along_ray) / (2 * _LOGISTIC_SCALE)
    integrand = np.tanh(x) / np.cosh(x) ** 2 / x
    profile: Array = np.interp(radius, table_radii, integrand.sum(1))
    return profile


def _gaussian_radial(radius: Array) -> Array:
    profile: Array = np.exp(-radius * radius / 2)
    return profile


def _disc_edge(x: Array) -> Array:
    u = np.clip(x / _DISC_RADIUS, -1, 1)
    return 0.5 + (u * np.sqrt(1 - u * u) + np.arcsin(u)) / np.pi


def _disc_radial(radius: Array) -> Array:
    return radius <= _DISC_RADIUS


def _uniform_edge(x: Array) -> Array:
    edge: Array = np.clip(0.5 + x / _UNIFORM_WIDTH, 0, 1)
    return edge


def _uniform_radial(radius: Array) -> Array:
    """Return the mean of ``1 / sqrt(3 - r²)`` over a thin ring, since the kernel itself is infinite at its rim."""
    inner_squared = np.square(np.maximum(radius - _RING_HALF_WIDTH, 0))
    outer_squared = np.square(radius + _RING_HALF_WIDTH)
    integral = np.sqrt(np.maximum(3 - inner_squared, 0)) - np.sqrt(np.maximum(3 - outer_squared, 0))
    mean: Array = integral / (outer_squared - inner_squared)
    return mean


_LOGISTIC_FWHM = 4 * np.arccosh(np.sqrt(2)) * _LOGISTIC_SCALE

CAUCHY = Family("cauchy", _cauchy_edge, _cauchy_radial, fwhm=GAUSSIAN_FWHM, support=16)
LOGISTIC = Family("logistic", _logistic_edge, _logistic_radial, fwhm=_LOGISTIC_FWHM, support=5.5)
GAUSSIAN = Family("gaussian", special.ndtr, _gaussian_radial, fwhm=GAUSSIAN_FWHM, support=4)
DISC = Family("disc", _disc_edge, _disc_radial, fwhm=np.sqrt(12), support=_DISC_RADIUS)
UNIFORM = Family("uniform", _uniform_edge, _uniform_radial, fwhm=_UNIFORM_WIDTH, support=1.8)
FAMILIES = (CAUCHY, LOGISTIC, GAUSSIAN, DISC, UNIFORM)
