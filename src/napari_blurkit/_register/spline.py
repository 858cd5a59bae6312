"""Non-rigid registration on B-splines, with a symmetry constraint (X. Zhu, 2013, section 2.3.2).

The displacements of a grid of control points are estimated forward and backward at once, and a penalty of weight gamma
keeps the two opposite. Unlike in the thesis, both directions use the fixed image's Hessian. That is then factorised
once for all frames, and the system falls apart into one for the difference of the two directions and one for their sum.
"""

import cv2
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.kernels import spline_basis
from napari_blurkit._register.flow import pixel_grid

_SPACING = 16
"""Of the control points, in pixels. Closer ones follow finer warps, and more noise."""
_LEAST_SPACING = 6
"""In the pixels of a coarse level."""
_MOST_CONTROL_POINTS = 80
"""Along the side of a square image. A larger image spaces them more widely, which keeps the factorisation quick."""
_LEVELS = 3
"""Of the pyramid. More follow larger displacements."""
_LEAST_SIDE = 24
"""Of a coarse level, in pixels."""
_ITERATIONS = 3
"""On each level. More are more exact, and slower."""
_SMOOTHNESS = 3.0
"""Relative to the mean squared gradient. The thesis has no such penalty, without which a clear sky has no solution."""
_SYMMETRY = 0.02
"""The thesis's gamma, relative to the mean squared gradient and to the area around a control point."""
_DAMPING = 1e-3
"""Relative to the mean squared gradient. It keeps the system of a blank image regular."""
_OVERLAP = 3
"""A cubic B-spline overlaps this many others on each side."""


class SplineFlow:
    """Estimates a smooth flow field by Gauss-Newton iterations, from coarse to fine."""

    def __init__(self, fixed: Floats) -> None:
        """Prepare for moving images that are as bright as `fixed`."""
        spacing = max(_SPACING, np.sqrt(fixed.size) / _MOST_CONTROL_POINTS)
        self._levels: list[_Level] = []
        for n in reversed(range(_LEVELS)):
            factor = 2**n
            if factor == 1 or min(fixed.shape) // factor >= _LEAST_SIDE:
                self._levels.append(_Level(fixed, factor, max(spacing / factor, _LEAST_SPACING)))

    def __call__(self, moving: Floats) -> Floats:
        """Return the flow from the fixed image to `moving`."""
        flow = np.zeros((*self._levels[0].shape, 2), np.float32)
        for level in self._levels:
            upsampled = 2 * cv2.resize(flow, level.shape[::-1])
            flow = level.refine(moving, upsampled)
        return flow


class _Level:
    """One level of the pyramid. Its coefficients are a flat vector: all the control points' x, and then their y."""

    def __init__(self, fixed: Floats, factor: int, spacing: float) -> None:
        self.shape = (fixed.shape[0] // factor, fixed.shape[1] // factor)
        self._fixed = self._downsample(fixed)
        self._fixed_gradients = _gradients(self._fixed)
        self._row_basis = spline_basis(self.shape[0], spacing)
        self._col_basis = spline_basis(self.shape[1], spacing)
        self._row_pseudoinverse = np.linalg.pinv(self._row_basis, 1e-3)
        self._col_pseudoinverse = np.linalg.pinv(self._col_basis, 1e-3)

        gradient_energy = float(np.square(self._fixed_gradients).sum(0).mean()) or 1.0
        laplacian = sparse.kronsum(_laplacian_1d(self._col_basis.shape[1]), _laplacian_1d(self._row_basis.shape[1]))
        penalty = _SMOOTHNESS * gradient_energy * laplacian
        self._smoothness_penalty = sparse.block_diag([penalty, penalty], "csr")
        self._gamma = _SYMMETRY * gradient_energy * spacing**2

        hessian = self._data_hessian() + self._smoothness_penalty
        self._difference_system = _factorise(hessian, _DAMPING * gradient_energy)
        self._sum_system = _factorise(hessian, 2 * self._gamma)

    def refine(self, moving: Floats, flow: Array) -> Floats:
        """Improve a flow field on this level's grid. `moving` is at full size."""
        moving = self._downsample(moving)
        moving_gradients = _gradients(moving)
        forward = self._fit_coefficients(flow)
        backward = -forward
        for _ in range(_ITERATIONS):
            forward_gradient = self._cost_gradient(forward, moving, self._fixed, self._fixed_gradients)
            backward_gradient = self._cost_gradient(backward, self._fixed, moving, moving_gradients)
            asymmetry = forward + backward
            difference_step = self._difference_system.solve((forward_gradient - backward_gradient) / 2)
            sum_step = self._sum_system.solve((forward_gradient + backward_gradient) / 2 + self._gamma * asymmetry)
            forward = forward - difference_step - sum_step
            backward = backward + difference_step - sum_step
        return self._evaluate(forward)

    def _downsample(self, image: Floats) -> Array:
        small = cv2.resize(image, self.shape[::-1], interpolation=cv2.INTER_AREA)
        return cv2.GaussianBlur(small, (0, 0), 1)

    def _fit_coefficients(self, flow: Array) -> Array:
        """Fit the spline to a flow field, by least squares."""
        components = np.moveaxis(flow, 2, 0).copy()
        coefficients: Array = self._row_pseudoinverse @ components @ self._col_pseudoinverse.T
        return coefficients.ravel().astype(float)

    def _evaluate(self, coefficients: Array) -> Floats:
        """Return the flow field that some coefficients stand for."""
        control_points = coefficients.astype(np.float32).reshape(2, self._row_basis.shape[1], -1)
        components = self._row_basis @ control_points @ self._col_basis.T
        flow: Array = cv2.merge(list(components))
        return flow

    def _cost_gradient(self, coefficients: Array, image: Array, target: Array, target_gradients: Array) -> Array:
        """Differentiate the smoothness penalty, and the squared difference between the warped image and `target`."""
        coordinates = pixel_grid(self.shape) + self._evaluate(coefficients)
        residual = cv2.remap(image, coordinates, None, cv2.INTER_LINEAR, borderValue=np.nan) - target
        cv2.patchNaNs(residual, 0)
        data_term = self._row_basis.T @ (residual * target_gradients) @ self._col_basis
        gradient: Array = data_term.ravel() + self._smoothness_penalty @ coefficients
        return gradient

    def _data_hessian(self) -> sparse.sparray:
        """Return the Gauss-Newton Hessian of the squared difference, which the thesis calls E."""
        gradient_x, gradient_y = self._fixed_gradients
        xx = self._gram_matrix(gradient_x * gradient_x)
        xy = self._gram_matrix(gradient_x * gradient_y)
        yy = self._gram_matrix(gradient_y * gradient_y)
        return sparse.block_array([[xx, xy], [xy, yy]])

    def _gram_matrix(self, weights: Array) -> sparse.dia_array:
        """Return the weighted inner products of the basis functions, each of which overlaps 7 x 7 others."""
        row_count = self._row_basis.shape[1]
        col_count = self._col_basis.shape[1]
        col_overlaps = _overlaps(self._col_basis)
        diagonals: dict[int, Array] = {}
        for row_lag, row_overlap in _overlaps(self._row_basis).items():
            summed_over_rows = row_overlap.T @ weights
            for col_lag, col_overlap in col_overlaps.items():
                products = (summed_over_rows @ col_overlap).ravel().astype(float)
                # On a narrow grid, two pairs of lags can fall on one diagonal.
                offset = row_lag * col_count + col_lag
                diagonals[offset] = diagonals.get(offset, 0) + products
        size = row_count * col_count
        return sparse.dia_array((list(diagonals.values()), list(diagonals)), (size, size))


def _gradients(image: Array) -> Array:
    """Return the derivatives along X and along Y, in a flow field's order, as (2, Y, X)."""
    gradient_y, gradient_x = np.gradient(image)
    return np.stack([gradient_x, gradient_y])


def _overlaps(basis: Floats) -> dict[int, Array]:
    """Multiply each function of a (pixels, functions) basis by the one that is `lag` before it, for each lag."""
    count = basis.shape[1]
    padded = np.pad(basis, ((0, 0), (_OVERLAP, _OVERLAP)))
    overlaps = {}
    for lag in range(-_OVERLAP, _OVERLAP + 1):
        start = _OVERLAP - lag
        overlaps[lag] = basis * padded[:, start : start + count]
    return overlaps


def _laplacian_1d(count: int) -> sparse.csr_array:
    """Return the matrix of the sum of squared differences between neighbours."""
    difference = sparse.csr_array(np.diff(np.eye(count), axis=0))
    return difference.T @ difference


def _factorise(hessian: sparse.sparray, ridge: float) -> SuperLU:
    """Factorise a symmetric, positive definite matrix, with `ridge` added to its diagonal. It needs no pivoting."""
    matrix = hessian + ridge * sparse.eye_array(hessian.shape[0])
    return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
