"""Blur kernels. Each has odd sides, a unit sum and its centre in the middle."""

import numpy as np

from napari_blurkit._core.typing import Array, Floats

_OVERSAMPLING = 8


def disc(radius: float) -> Floats:
    """Return the anti-aliased disc that a point spreads into."""
    side = 2 * int(radius + 0.5) + 1
    fine = (np.arange(side * _OVERSAMPLING) + 0.5) / _OVERSAMPLING - side / 2
    inside = np.hypot(fine, fine[:, np.newaxis]) <= max(radius, 1 / _OVERSAMPLING)
    return unit_sum(inside.reshape(side, _OVERSAMPLING, side, _OVERSAMPLING).sum((1, 3)))


def gaussian(sigma: float) -> Floats:
    """Return a Gaussian, sampled at the pixels' centres out to four sigmas."""
    half = int(4 * sigma + 0.5)
    line = np.exp(-0.5 * (np.arange(-half, half + 1) / max(sigma, 1e-3)) ** 2)
    return unit_sum(np.outer(line, line))


def line(length: float, angle: float) -> Floats:
    """Return the streak of a point that moves `length` pixels, at `angle` degrees counter-clockwise from +X."""
    count = 16 * int(length + 1)
    steps = ((np.arange(count) + 0.5) / count - 0.5) * length
    path = np.outer([-np.sin(np.radians(angle)), np.cos(np.radians(angle))], steps).round(9)
    # Each place along the way is shared between the four pixels around it.
    rows, cols = (
        np.maximum(1 - abs(np.arange(-(h := np.ceil(abs(p).max())), h + 1)[:, np.newaxis] - p), 0) for p in path
    )
    return unit_sum(rows @ cols.T)


def unit_sum(kernel: Array) -> Floats:
    """Scale a kernel so that it keeps the total intensity."""
    return (kernel / kernel.sum()).astype(np.float32)  # type: ignore[no-any-return]


def moments(kernel: Array) -> tuple[Array, Array]:
    """Return a kernel's centre of mass and its covariance, in pixels."""
    places = np.indices(kernel.shape).reshape(kernel.ndim, -1)
    weights = kernel.ravel() / kernel.sum(dtype=float)
    centre = places @ weights
    offsets = places - centre[:, np.newaxis]
    return centre, offsets * weights @ offsets.T


def without_background(kernel: Array) -> Array:
    """Take the level of its rim off a measured spot, if its corners show that it has not faded to zero there."""
    corners = kernel[np.ix_(*[[0, -1] if side > 2 else [0] for side in kernel.shape])]
    rim = np.ones(kernel.shape, bool)
    rim[tuple(slice(1, -1) if side > 2 else slice(None) for side in kernel.shape)] = False
    if not rim.any() or corners.min() == 0 or np.ptp(kernel) == 0 or min(kernel.shape[-2:]) < 7:
        return np.maximum(kernel, 0)
    level = np.median(kernel[rim])
    scatter = 1.4826 * np.median(np.abs(kernel[rim] - level))
    return np.where(kernel > level + 2 * scatter, kernel - level, 0)
