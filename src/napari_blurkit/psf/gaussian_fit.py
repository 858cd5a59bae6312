"""Fitting a Gaussian, which may be tilted, on a background that may slope, by nonlinear least squares.

The model is ``background + ramp · (y, x) + amplitude * exp(-|U (position - centre)|² / 2)``, in two dimensions or
three. U is the upper Cholesky factor of the inverse covariance, so that any values of it make a valid Gaussian.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from napari_blurkit._core.typing import Array
from napari_blurkit.psf.families import GAUSSIAN_FWHM

_WINDOW_RADIUS = 7
"""In sigmas. More shows more of the background, and of the neighbours."""
_MAX_PIXELS = 6000
_MAX_EVALUATIONS = 30
"""More of either fit more exactly, and are slower."""
_UPPER_TRIANGLE = {ndim: np.triu_indices(ndim) for ndim in (2, 3)}


@dataclass(frozen=True, eq=False)
class GaussianSpot:
    """The Gaussian that fits a spot. `misfit`, `noise` and `peak_deficit` are fractions of its height."""

    centre: Array
    fwhm: Array
    """Of its projection on each axis, in pixels."""
    height: float
    misfit: float
    """The root mean square of what neither the fit nor the noise explains."""
    noise: float
    peak_deficit: float
    """How far the top lies under the fit, beyond the noise, as that of a saturated spot does."""


class _Parameters(NamedTuple):
    background: float
    amplitude: float
    centre: Array
    cholesky: Array
    ramp: Array

    @classmethod
    def unpack(cls, vector: Array, ndim: int) -> "_Parameters":
        """Read the solver's vector, which has the fields in order, and only the upper triangle of the matrix."""
        cholesky = np.zeros((ndim, ndim))
        cholesky[_UPPER_TRIANGLE[ndim]] = vector[2 + ndim : -2]
        return cls(vector[0], vector[1], vector[2 : 2 + ndim], cholesky, vector[-2:])


def fit_gaussian(pixels: Array, centre: Array, fwhm: Array) -> GaussianSpot:
    """Fit the known pixels near a first guess at the spot's centre and at its FWHM along each axis."""
    ndim = pixels.ndim
    indices, positions = _choose_pixels(pixels, centre, fwhm)
    values = pixels.ravel()[indices]
    span = np.ptp(values) or 1.0
    values = (values - values.min()) / span

    # Positions and values are scaled so that the first guess is a unit Gaussian at the origin.
    start = [0, 1, *np.zeros(ndim), *np.eye(ndim)[_UPPER_TRIANGLE[ndim]], 0, 0]
    solution = optimize.least_squares(_residuals, start, _jacobian, max_nfev=_MAX_EVALUATIONS, args=(positions, values))
    params = _Parameters.unpack(solution.x, ndim)
    residuals = solution.fun

    # Differences between neighbouring pixels hold the noise, and little of a smooth misfit.
    noise = np.diff(residuals[np.argsort(indices)]).std() / np.sqrt(2)
    misfit = np.sqrt(max(residuals.var() - noise**2, 0))
    top_count = max(1, int(np.prod(fwhm / 3)))
    top = np.argsort(residuals + values)[-top_count:]
    peak_deficit = residuals[top].mean() - 3 * noise / np.sqrt(len(top))
    amplitude = max(params.amplitude, 1e-9)
    return GaussianSpot(
        centre=centre + params.centre * fwhm / GAUSSIAN_FWHM,
        fwhm=fwhm * np.linalg.norm(np.linalg.pinv(params.cholesky), axis=1),
        height=params.amplitude * span,
        misfit=float(misfit / amplitude),
        noise=float(noise / amplitude),
        peak_deficit=float(peak_deficit / amplitude),
    )


def _choose_pixels(pixels: Array, centre: Array, fwhm: Array) -> tuple[Array, Array]:
    """Return the flat indices of the pixels to fit, and their offsets from `centre` in sigmas."""
    coordinates = np.indices(pixels.shape).reshape(pixels.ndim, -1).T
    positions = (coordinates - centre) / (fwhm / GAUSSIAN_FWHM)
    is_near = np.square(positions).sum(1) < _WINDOW_RADIUS**2
    indices = np.flatnonzero(is_near & np.isfinite(pixels.ravel()))
    if len(indices) > _MAX_PIXELS:
        indices = np.random.default_rng(0).choice(indices, _MAX_PIXELS, replace=False)
    return indices, positions[indices]


def _residuals(vector: Array, positions: Array, values: Array) -> Array:
    params = _Parameters.unpack(vector, positions.shape[1])
    whitened = (positions - params.centre) @ params.cholesky.T
    gaussian = np.exp(-0.5 * np.square(whitened).sum(1))
    background = params.background + positions[:, -2:] @ params.ramp
    residuals: Array = background + params.amplitude * gaussian - values
    return residuals


def _jacobian(vector: Array, positions: Array, values: Array) -> Array:
    ndim = positions.shape[1]
    params = _Parameters.unpack(vector, ndim)
    offsets = positions - params.centre
    whitened = offsets @ params.cholesky.T
    gaussian = np.exp(-0.5 * np.square(whitened).sum(1, keepdims=True))
    spot = params.amplitude * gaussian
    rows, cols = _UPPER_TRIANGLE[ndim]
    by_centre = spot * (whitened @ params.cholesky)
    by_cholesky = spot * (-whitened[:, rows] * offsets[:, cols])
    return np.hstack([np.ones_like(gaussian), gaussian, by_centre, by_cholesky, positions[:, -2:]])
