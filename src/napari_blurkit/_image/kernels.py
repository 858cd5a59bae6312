"""Blur kernels. Each has odd sides, a unit sum and its centre in the middle."""

import numpy as np
import scipy

from napari_blurkit._core.typing import Array, Floats

TILES = "tiles"
"""The key in attrs of how many kernels lie side by side in one picture, down and across."""

_OVERSAMPLING = 8
_LEAST_SPOT = 7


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


def defocus(model: str, radius: float) -> Floats:
    """Return a "disc", or the "gaussian" of the same spread, whose sigma is half the radius."""
    return disc(radius) if model == "disc" else gaussian(radius / 2)


def line(length: float, angle: float) -> Floats:
    """Return the streak of a point that moves `length` pixels, at `angle` degrees counter-clockwise from +X."""
    count = 16 * int(length + 1)
    steps = ((np.arange(count) + 0.5) / count - 0.5) * length
    return along_path(np.outer([-np.sin(np.radians(angle)), np.cos(np.radians(angle))], steps).round(9))


def along_path(path: Array) -> Floats:
    """Return the trace of a point that is at these rows and columns, (2, time), at even steps of time."""
    # Each place along the way is shared between the four pixels around it.
    rows, cols = (
        np.maximum(1 - abs(np.arange(-(h := np.ceil(abs(p).max())), h + 1)[:, np.newaxis] - p), 0) for p in path
    )
    return unit_sum(rows @ cols.T)


def spline_basis(side: int, spacing: float) -> Floats:
    """Return cubic B-splines, `spacing` apart, along a line of `side` pixels, as (pixel, spline)."""
    spans = int(np.ceil((side - 1) / spacing))
    places = (np.arange(side) - (side - 1) / 2) / spacing + spans / 2
    return (  # type: ignore[no-any-return]
        scipy.interpolate.BSpline.design_matrix(places.clip(0, spans), np.arange(-3.0, spans + 4), 3)
        .toarray()
        .astype(np.float32)
    )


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
    """Take the ground off a spot that was cut from an image. A kernel that is still falling at its rim has none."""
    rim, inner = (_shell(kernel, depth) for depth in (0, 1))
    if min(kernel.shape[-2:]) < _LEAST_SPOT or np.median(rim) == kernel.max():
        return np.maximum(kernel, 0)
    level = np.median(rim)
    scatter = 1.4826 * np.median(np.abs(np.diff(rim))) / np.sqrt(2)
    slack = 0.05 * abs(level) + scatter
    if max(abs(np.median(inner) - level), abs(np.median(kernel[..., [0, -1], :][..., [0, -1]]) - level) / 2) > slack:
        return np.maximum(kernel, 0)
    # Noise that is merely clipped at 0 would add up to a ground of its own.
    spot = scipy.ndimage.uniform_filter(kernel - level, 3) > scatter if scatter else True
    islands, _ = scipy.ndimage.label(spot & (kernel > level), np.ones((3,) * kernel.ndim))
    return np.where(islands == islands.flat[kernel.argmax()] if scatter else spot, np.maximum(kernel - level, 0), 0)


def _shell(kernel: Array, depth: int) -> Array:
    part = kernel[..., depth : kernel.shape[-2] - depth, depth : kernel.shape[-1] - depth]
    sides = (part[..., :1, :], part[..., -1:, :], part[..., :1], part[..., -1:])
    return np.concatenate([side.ravel() for side in sides])
