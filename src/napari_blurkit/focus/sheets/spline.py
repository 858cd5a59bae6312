"""A smooth height over a plane, as a penalised cubic B-spline (a P-spline; Eilers and Marx, 1996)."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.kernels import spline_design
from napari_blurkit._inverse.conjugate_gradient import conjugate_gradient
from napari_blurkit.focus.sheets.volume import typical

_BENDING = 0.3
"""The thin-plate penalty, beside a typical knot's weight of 1. More is smoother at the same spacing of knots."""
_TENSION = 0.3
"""The penalty on slopes, beside that on curvature. It keeps the spline from overshooting across a gap."""
_DAMPING = 1e-3
"""It keeps a step short far from any data."""
_ITERATIONS = 30
_TOLERANCE = 0.03


@dataclass(frozen=True)
class Spline:
    """A height in slices."""

    coefficients: Floats
    spacing: float
    """Of the knots, in pixels."""
    plane: Box

    def at(self, rows: Array, cols: Array) -> Floats:
        """Evaluate it on a grid."""
        return SplineGrid(self.plane, self.spacing, rows, cols).heights(self)

    def shifted(self, slices: float) -> "Spline":
        """Move it along Z."""
        return replace(self, coefficients=self.coefficients + np.float32(slices))


class SplineGrid:
    """Fits splines to what is known at the points of one grid."""

    def __init__(self, plane: Box, spacing: float, rows: Array, cols: Array) -> None:
        """Prepare for knots that are `spacing` apart, and for data at `rows` and `cols`."""
        self._plane = plane
        self._spacing = spacing
        self._down = spline_design(plane.shape[0], spacing, rows)
        self._across = spline_design(plane.shape[1], spacing, cols)

    def heights(self, spline: Spline) -> Floats:
        """Evaluate a spline at the grid's points."""
        heights: Floats = self._down @ (self._across @ spline.coefficients.T).T
        return heights

    def through(self, heights: Array) -> Spline:
        """Fit a spline to a height at every point: by local means, and then by those of what they missed."""
        coverage = self._to_knots(np.ones_like(heights))
        means = self._to_knots(heights) / np.maximum(coverage, 1e-30)
        spline = Spline(inpaint(np.where(coverage > 0, means, np.float32(np.nan))), self._spacing, self._plane)
        return self.improved(spline, heights - self.heights(spline), np.ones_like(heights), relaxed=spline)

    def improved(self, spline: Spline, residuals: Array, weights: Array, relaxed: Spline) -> Spline:
        """Step towards the best trade of weighted squared `residuals` against bending away from `relaxed`."""
        knot_weights = self._to_knots(weights)
        unit = typical(knot_weights)
        # Lumping each knot's weights onto the diagonal shortens the step, and leaves the solution as it is.
        diagonal = (knot_weights / unit + _DAMPING).ravel()
        bending = _bending_matrix(spline.coefficients.shape)
        deflection = (spline.coefficients - relaxed.coefficients).ravel()
        pull = self._to_knots(weights * residuals).ravel() / unit - bending @ deflection
        step = conjugate_gradient(
            lambda x: diagonal * x + bending @ x,
            np.zeros_like(pull),
            pull,
            1 / (diagonal + bending.diagonal()),
            iterations=_ITERATIONS,
            rtol=_TOLERANCE,
        )
        return replace(spline, coefficients=spline.coefficients + step.reshape(spline.coefficients.shape))

    def _to_knots(self, values: Array) -> Floats:
        sums: Floats = self._down.T @ (self._across.T @ values.T.astype(np.float32)).T
        return sums


@lru_cache(maxsize=4)
def _bending_matrix(shape: tuple[int, ...]) -> "scipy.sparse.dia_array":
    """Return the matrix of the energy of a thin plate under tension, on a grid whose rows are laid end to end."""

    def energy(down: int, across: int) -> "scipy.sparse.csr_array":
        return scipy.sparse.kron(_squared_difference(shape[0], down), _squared_difference(shape[1], across), "csr")

    curvature = energy(2, 0) + 2 * energy(1, 1) + energy(0, 2)
    slope = energy(1, 0) + energy(0, 1)
    return scipy.sparse.dia_array(_BENDING * (curvature + _TENSION * slope), dtype=np.float32)


def _squared_difference(length: int, order: int) -> "scipy.sparse.csr_array":
    difference = scipy.sparse.csr_array(np.diff(np.eye(length), order, axis=0))
    return difference.T @ difference
