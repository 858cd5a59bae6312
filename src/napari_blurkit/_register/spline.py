"""A smooth displacement field on B-splines, found forward and backward at once (X. Zhu's section 2.3.2).

Both directions use the fixed view's curvature. That is then factorised once for all frames, and the thesis's system
falls apart into one for the difference of the two directions and one for their sum.
"""

import cv2
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.kernels import spline_basis
from napari_blurkit._register.flow import pixel_grid

_SPACING, _LEAST_SPACING, _MOST_KNOTS = 16, 6, 80
_LEVELS, _LEAST_SIDE, _STEPS = 3, 24, 3
_STIFFNESS, _SYMMETRY = 3.0, 0.02
"""Relative to the mean squared gradient. The thesis has no stiffness, without which a clear sky has no solution."""


class SplineFlow:
    """Gauss-Newton on a pyramid."""

    def __init__(self, fixed: Floats) -> None:
        """Prepare for views that are as bright as `fixed`."""
        spacing = max(_SPACING, np.sqrt(fixed.size) / _MOST_KNOTS)
        zooms = [2**n for n in reversed(range(_LEVELS)) if not n or min(fixed.shape) >> n >= _LEAST_SIDE]
        self._levels = [_Level(fixed, zoom, max(spacing / zoom, _LEAST_SPACING)) for zoom in zooms]

    def __call__(self, moving: Floats) -> Floats:
        """Return the field from the fixed view to `moving`."""
        field = np.zeros((*self._levels[0].shape, 2), np.float32)
        for level in self._levels:
            field = level.improved(moving, 2 * cv2.resize(field, level.shape[::-1]))
        return field


class _Level:
    def __init__(self, fixed: Floats, zoom: int, spacing: float) -> None:
        self.shape = fixed.shape[0] // zoom, fixed.shape[1] // zoom
        self._fixed, self._slopes = self._prepared(fixed)
        self._down, self._across = (spline_basis(side, spacing) for side in self.shape)
        self._fits = [np.linalg.pinv(basis, 1e-3) for basis in (self._down, self._across)]
        (gx, gy), energy = self._slopes, float(np.square(self._slopes).sum(0).mean()) or 1.0
        rough = sparse.kronsum(*(_second_difference(basis.shape[1]) for basis in (self._across, self._down)))
        self._stiffness = sparse.block_diag([_STIFFNESS * energy * rough] * 2, "csr")
        self._pull = _SYMMETRY * energy * spacing**2
        mixed = self._curvature(gx * gy)
        curvature = sparse.block_array([[self._curvature(gx * gx), mixed], [mixed, self._curvature(gy * gy)]])
        eye = sparse.eye_array(curvature.shape[0])
        self._apart, self._alike = (
            splu(
                (curvature + self._stiffness + more * eye).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
            )
            for more in (1e-3 * energy, 2 * self._pull)
        )

    def improved(self, moving: Floats, field: Array) -> Floats:
        view, slopes = self._prepared(moving)
        forward = (self._fits[0] @ np.moveaxis(field, 2, 0).copy() @ self._fits[1].T).ravel().astype(float)
        backward = -forward
        for _ in range(_STEPS):
            there = self._gradient(forward, view, self._fixed, self._slopes)
            back = self._gradient(backward, self._fixed, view, slopes)
            apart = self._apart.solve((there - back) / 2)
            alike = self._alike.solve((there + back) / 2 + self._pull * (forward + backward))
            forward, backward = forward - apart - alike, backward + apart - alike
        return self._field(forward)

    def _prepared(self, view: Floats) -> tuple[Array, Array]:
        soft = cv2.GaussianBlur(cv2.resize(view, self.shape[::-1], interpolation=cv2.INTER_AREA), (0, 0), 1)
        return soft, np.stack(np.gradient(soft)[::-1])

    def _field(self, knots: Array) -> Floats:
        planes = self._down @ knots.astype(np.float32).reshape(2, self._down.shape[1], -1) @ self._across.T
        return cv2.merge(list(planes))  # type: ignore[no-any-return]

    def _gradient(self, knots: Array, view: Array, target: Array, slopes: Array) -> Array:
        places = pixel_grid(self.shape) + self._field(knots)
        error = cv2.remap(view, places, None, cv2.INTER_LINEAR, borderValue=np.nan) - target
        cv2.patchNaNs(error, 0)
        return (self._down.T @ (error * slopes) @ self._across).ravel() + self._stiffness @ knots  # type: ignore[no-any-return]

    def _curvature(self, weights: Array) -> sparse.dia_array:
        """Return the weighted inner products of the basis functions, each of which overlaps 7 x 7 others."""
        lags, count = range(-3, 4), self._across.shape[1]
        down, across = ([basis * _shifted(basis, lag) for lag in lags] for basis in (self._down, self._across))
        diagonals: dict[int, Array] = {}
        for i, rows in zip(lags, down, strict=True):
            half_done = rows.T @ weights
            for j, cols in zip(lags, across, strict=True):
                diagonals[i * count + j] = diagonals.get(i * count + j, 0) + (half_done @ cols).ravel().astype(float)
        size = count * self._down.shape[1]
        return sparse.dia_array((list(diagonals.values()), list(diagonals)), (size, size))


def _shifted(basis: Floats, lag: int) -> Array:
    return np.pad(basis, ((0, 0), (3, 3)))[:, 3 - lag :][:, : basis.shape[1]]


def _second_difference(count: int) -> sparse.csr_array:
    step = sparse.csr_array(np.diff(np.eye(count), axis=0))
    return step.T @ step
