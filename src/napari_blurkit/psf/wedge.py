"""Fitting the outline of a corner: two straight edges, each blurred by a Gaussian, by nonlinear least squares.

Each edge is the line ``row * sin(angle) + column * cos(angle) = offset``, whose angle is that of its gradient.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize
from scipy.special import ndtr

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array
from napari_blurkit.psf.seeds import gaussian_gradient

ONE_CORNER = "Draw a box around one corner with straight sides, on even ground."

_GRADIENT_SIGMA = 1.5
_DIRECTION_BINS = 72
_SAME_DIRECTION = 0.97
"""The least cosine between an edge's normal and the gradient at a pixel that belongs to it."""
_MIN_OPENING = np.radians(30)
"""Edges that are more nearly parallel make no corner."""
_INITIAL_LOG_SIGMA = 0.7
_MAX_PIXELS = 4000
_MAX_EVALUATIONS = 40
"""More of either fit more exactly, and are slower."""
_MAX_RESIDUAL = 0.12
"""As a fraction of the contrast."""


@dataclass(frozen=True, eq=False)
class Wedge:
    """What lies between two straight edges that meet."""

    apex: Array
    """(row, column)."""
    normals: Array
    """(edge, 2), pointing inward."""
    sigma: float
    background: float
    contrast: float
    """What the inside adds to the background. It is negative for a dark wedge."""

    def render(self, box: Box) -> Array:
        """Draw the wedge unblurred, as the fraction of each pixel of `box` that it covers."""
        dy = np.array(box.rows)[:, np.newaxis] - self.apex[0]
        dx = np.array(box.cols) - self.apex[1]
        coverage = np.ones(box.shape)
        for normal_y, normal_x in self.normals:
            coverage *= np.clip(0.5 + normal_y * dy + normal_x * dx, 0, 1)
        return coverage


def fit_wedge(grey: Array) -> Wedge:
    """Fit a blurred wedge to a plane, or refuse one that holds none."""
    positions = np.indices(grey.shape).reshape(2, -1).T
    start = [*_guess_edges(grey, positions), _INITIAL_LOG_SIGMA]
    subset = np.random.default_rng(0).permutation(len(positions))[:_MAX_PIXELS]
    positions = positions[subset]
    values = grey.ravel()[subset]

    def residuals_of(params: Array, polarity: int) -> Array:
        return _fit_levels(params, polarity, positions, values)[1]

    # The wedge is either the bright side of both edges, or the dark side of both.
    fits = {}
    for sign in (1, -1):
        fits[sign] = optimize.least_squares(residuals_of, start, x_scale="jac", max_nfev=_MAX_EVALUATIONS, args=(sign,))
    polarity = min(fits, key=lambda sign: fits[sign].cost)
    params = fits[polarity].x

    (background, contrast), residuals = _fit_levels(params, polarity, positions, values)
    angles, offsets = params[:4].reshape(2, 2).T
    normals = np.array([_unit_vector(angle) for angle in angles])
    are_parallel = abs(np.linalg.det(normals)) < np.sin(_MIN_OPENING)
    if are_parallel or residuals.std() > _MAX_RESIDUAL * abs(contrast):
        raise InputError(f"The region does not hold two straight edges that meet. {ONE_CORNER}")
    apex = np.linalg.solve(normals, offsets)
    return Wedge(apex, polarity * normals, float(np.exp(params[4])), background, contrast)


def _guess_edges(grey: Array, positions: Array) -> list[float]:
    """Return the angle and the offset of each edge, from the two peaks of the histogram of gradient directions."""
    gradient_y, gradient_x = gaussian_gradient(grey.astype(np.float32), _GRADIENT_SIGMA)
    energy = gradient_y**2 + gradient_x**2
    if not energy.any():
        raise InputError(f"The region is blank. {ONE_CORNER}")
    directions = np.arctan2(gradient_y, gradient_x)
    histogram, bin_edges = np.histogram(directions, _DIRECTION_BINS, (-np.pi, np.pi), weights=energy**2)
    histogram = ndimage.gaussian_filter1d(histogram, 1, mode="wrap")
    angles = (bin_edges[1:] + bin_edges[:-1]) / 2
    first_angle = angles[histogram.argmax()]
    makes_corner = abs(np.sin(angles - first_angle)) > np.sin(_MIN_OPENING)
    second_angle = angles[np.where(makes_corner, histogram, 0).argmax()]

    params = []
    for angle in (first_angle, second_angle):
        is_on_edge = np.cos(directions - angle) > _SAME_DIRECTION
        weights = np.where(is_on_edge, energy**2, 0) + 1e-30
        offset = np.average(positions @ _unit_vector(angle), weights=weights.ravel())
        params += [angle, offset]
    return params


def _fit_levels(params: Array, polarity: int, positions: Array, values: Array) -> tuple[Array, Array]:
    """Solve for the background and the contrast, which are linear. Return them, and the residuals.

    `params` is the angle and the offset of each edge, and then the logarithm of sigma.
    """
    sigma = np.exp(params[4])
    coverage = np.ones(len(values))
    for angle, offset in params[:4].reshape(2, 2):
        distances = polarity * (positions @ _unit_vector(angle) - offset)
        coverage *= ndtr(distances / sigma)
    design = np.column_stack([np.ones(len(values)), coverage])
    levels = np.linalg.lstsq(design, values)[0]
    return levels, design @ levels - values


def _unit_vector(angle: float) -> tuple[float, float]:
    return np.sin(angle), np.cos(angle)
