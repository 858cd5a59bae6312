"""Robust regression of a motion on the displacements of blocks, and the jackknife for its uncertainty.

The errors are taken to follow Student's t distribution, and the fit is by iteratively reweighted least squares.
There are five unknowns: the four parameters of `pairs`, and the creep that all lone edges share (see `blocks`).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_blurkit._core.typing import Array

CELLS_PER_AXIS = 4
"""The jackknife leaves out one cell of this grid at a time. Finer cells would share one object's errors."""
FEW_BLOCKS = 4
"""With this many good blocks the variance is doubled, since its own estimate is then too small as often as not."""

_CREEP = 4
"""Its index among the unknowns."""
_PRIOR_DEVIATIONS = np.array([0.25, 0.25, 0.02, 0.02, 0.1])
"""Of each unknown, as a share of the view's longer side. A zoom or a turn is seldom as large as a shift may be."""
_LEAST_SCATTER = 0.01
"""In a level's pixels. No block is trusted further, so a few of high contrast cannot outvote the rest."""
_DEGREES_OF_FREEDOM = 3
"""Of Student's t for a block's error. Fewer ignore more outliers, and waste more of the rest."""
_MOST_ITERATIONS = 6
_GOOD_BLOCK = 0.25
"""In a level's pixels: the error of a block that counts half towards `PairMotion.support`."""
_FINE_PIXEL = 2
_LEAST_FINE_BLOCKS = 4
"""It takes texture on levels this fine, in this many blocks, to tell a zoom from an object that seems to shrink."""


class Equations(NamedTuple):
    """Linear equations for a motion's parameters, in the pixels of the full-size view."""

    design: Array
    """(N, 5): the four parameters, and the creep that all lone edges share."""
    shift: Array
    variance: Array
    blur_slope: Array
    pixel: Array
    """The size of a pixel on the level where it was measured."""
    cell: Array
    """The number of the jackknife's cell that the block lies in."""
    channel: Array


class Fit(NamedTuple):
    """The solution of some equations."""

    parameters: Array
    """All five unknowns."""
    weights: Array
    """Of each equation."""
    prior_precision: Array
    covariance: Array
    """What it would be if the errors of all blocks were independent."""
    scatter: float


@dataclass(frozen=True)
class PairMotion:
    """The motion from one slice to another."""

    parameters: Array
    covariance: Array
    systematic_errors: Array
    """(sources, 4): those of the errors that the next pair may have too, such as one from each part of the field."""
    blur_slope: Array
    """The same fit to the slope of the change in blur, of which the parameters may hold up to twice as much."""
    scatter: float
    """How far blocks stray from the motion, beyond their noise, in pixels."""
    support: float
    """How many well-measured blocks agree with the motion."""
    edge_share: float
    """The share of the information that comes from lone edges."""
    shares: Array
    """Each channel's share of the information."""


def concatenate_equations(parts: Sequence[Equations]) -> Equations:
    """Put several sets of equations into one."""
    if len(parts) == 1:
        return parts[0]
    fields = zip(*parts, strict=True)
    return Equations(*map(np.concatenate, fields))


def robust_fit(equations: Equations, unknowns: int, shape: Sequence[int]) -> Fit:
    """Fit the first `unknowns` of the parameters, the creep, and the blocks' scatter about them."""
    # A weak prior keeps what the blocks leave open near zero, and a tight one holds what is not to be fitted.
    deviations = max(shape) * _PRIOR_DEVIATIONS
    deviations[unknowns:_CREEP] = 1e-6
    prior_precision = np.diag(deviations**-2)
    if not len(equations.shift):
        return Fit(np.zeros(5), np.zeros(0), prior_precision, np.diag(deviations**2), np.inf)

    weights, scatter_variance = _reweight(equations, prior_precision)
    weighted_design = equations.design.T * weights
    covariance = np.linalg.inv(weighted_design @ equations.design + prior_precision)
    parameters = covariance @ (weighted_design @ equations.shift)
    return Fit(parameters, weights, prior_precision, covariance, float(np.sqrt(scatter_variance)))


def _reweight(equations: Equations, prior_precision: Array) -> tuple[Array, float]:
    """Return each equation's weight, and the variance that blocks on the finest level have beyond their noise."""
    design = equations.design
    finest_pixel = equations.pixel.min()
    areas = np.square(equations.pixel / finest_pixel)
    least_scatter_variance = (_LEAST_SCATTER * finest_pixel) ** 2
    scatter_variance = (_GOOD_BLOCK * finest_pixel) ** 2
    weights = 1 / (equations.variance + scatter_variance * areas)
    parameters = np.full(5, np.inf)
    for _ in range(_MOST_ITERATIONS):
        previous_parameters = parameters
        previous_scatter_variance = scatter_variance
        weighted_design = design.T * weights
        parameters = np.linalg.solve(weighted_design @ design + prior_precision, weighted_design @ equations.shift)
        squared_residuals = np.square(equations.shift - design @ parameters)
        variance = _variance_with_creep(equations, parameters)

        # One step of Fisher scoring for the scatter's variance.
        precision = 1 / (variance + scatter_variance * areas)
        t_weights = (_DEGREES_OF_FREEDOM + 1) / (_DEGREES_OF_FREEDOM + squared_residuals * precision)
        sensitivity = areas * precision**2
        estimate = sensitivity @ (t_weights * squared_residuals - variance) / (sensitivity @ areas)
        scatter_variance = max(estimate, least_scatter_variance, scatter_variance / 10)

        precision = 1 / (variance + scatter_variance * areas)
        weights = precision * _DEGREES_OF_FREEDOM / (_DEGREES_OF_FREEDOM + squared_residuals * precision)
        change = np.abs(parameters - previous_parameters).max()
        if change < _LEAST_SCATTER / 2 * finest_pixel and scatter_variance > previous_scatter_variance / 2:
            break
    return weights, scatter_variance


def _variance_with_creep(equations: Equations, parameters: Array) -> Array:
    """Return the variances, given that the creep of each lone edge differs from the shared one by as much again."""
    variance: Array = equations.variance + np.square(parameters[_CREEP] * equations.design[:, _CREEP])
    return variance


def summarise_fit(equations: Equations, fit: Fit, channels: int) -> PairMotion:
    """Give the fitted motion with its uncertainty, and say how much of the image supports it."""
    parameters = fit.parameters[:4]
    weighted_design = equations.design * fit.weights[:, np.newaxis]
    residuals = equations.shift - equations.design @ fit.parameters
    is_edge = equations.design[:, _CREEP] != 0

    # A block gives up to two equations, so each counts up to a half.
    good_variance = (_GOOD_BLOCK * equations.pixel) ** 2
    variance = _variance_with_creep(equations, fit.parameters)
    agreement = np.square(good_variance / (good_variance + variance + residuals**2)) / 2
    support = float(agreement.sum())
    inflation = 1 + (FEW_BLOCKS / max(support, 1)) ** 2

    # Without fine texture, the zoom and the turn may be wrong by all of their size.
    fine_support = float(agreement[(equations.pixel <= _FINE_PIXEL) & ~is_edge].sum())
    doubt = (_LEAST_FINE_BLOCKS / max(fine_support, _LEAST_FINE_BLOCKS)) ** 2
    zoom_and_turn_errors = doubt * np.diag(parameters)[2:]
    cell_errors = np.sqrt(inflation) * _jackknife(equations, weighted_design, residuals, fit.prior_precision)
    errors = np.concatenate([cell_errors, zoom_and_turn_errors])

    channel_weights = np.bincount(equations.channel, fit.weights, channels)
    total_weight = channel_weights.sum() or 1
    return PairMotion(
        parameters=parameters,
        covariance=inflation * fit.covariance[:4, :4] + errors.T @ errors,
        systematic_errors=errors,
        blur_slope=fit.covariance[:4] @ (weighted_design.T @ equations.blur_slope),
        scatter=fit.scatter,
        support=support,
        edge_share=float(fit.weights[is_edge].sum() / total_weight),
        shares=channel_weights / total_weight,
    )


def _jackknife(equations: Equations, weighted_design: Array, residuals: Array, prior_precision: Array) -> Array:
    """Return how the parameters change when each cell is left out, as (cells, 4).

    This shows errors that neighbouring blocks share, which their noise does not.
    """
    cells = np.arange(CELLS_PER_AXIS**2)[:, np.newaxis]
    in_cell = (equations.cell == cells).astype(float)
    outer_products = weighted_design[:, :, np.newaxis] * equations.design[:, np.newaxis]
    cell_matrices = (in_cell @ outer_products.reshape(-1, 25)).reshape(-1, 5, 5)
    cell_scores = in_cell @ (weighted_design * residuals[:, np.newaxis])
    normal_matrix = cell_matrices.sum(axis=0) + prior_precision
    changes: Array = -np.linalg.solve(normal_matrix - cell_matrices, cell_scores[..., np.newaxis])
    return changes[:, :4, 0]
