"""Blur kernels. Each has odd sides, a unit sum and its centre in the middle."""

import numpy as np
import scipy

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import shutter_times

TILES = "tiles"
"""The key in attrs of how many kernels lie side by side in one picture, down and across."""

_OVERSAMPLING = 8
"""Along each side of a pixel, for a disc's rim. More is smoother, and slower."""
_POINTS_PER_PIXEL = 16
"""Along a streak. More make it more even."""
_LEAST_SPOT = 7
"""In pixels. A smaller kernel has no rim that could be told from its spot."""
_GROUND_TOLERANCE = 0.05
"""As a share of its level. A rim that is flatter than this is the ground, and a steeper one is the kernel's tail."""
_NEGLIGIBLE_NOISE = 0.05
"""As a share of a spot's light. If noise that is clipped at 0 adds less than this, it is left in."""


def disc(radius: float) -> Floats:
    """Return the anti-aliased disc that a point spreads into."""
    side = 2 * int(radius + 0.5) + 1
    offsets = (np.arange(side * _OVERSAMPLING) + 0.5) / _OVERSAMPLING - side / 2
    inside = np.hypot(offsets, offsets[:, np.newaxis]) <= max(radius, 1 / _OVERSAMPLING)
    coverage = inside.reshape(side, _OVERSAMPLING, side, _OVERSAMPLING).sum((1, 3))
    return unit_sum(coverage)


def gaussian(sigma: float) -> Floats:
    """Return a Gaussian, sampled at the pixels' centres out to four sigmas."""
    radius = int(4 * sigma + 0.5)
    profile = np.exp(-0.5 * (np.arange(-radius, radius + 1) / max(sigma, 1e-3)) ** 2)
    return unit_sum(np.outer(profile, profile))


def defocus(model: str, radius: float) -> Floats:
    """Return a "disc", or the "gaussian" of the same spread, whose sigma is half the radius."""
    return disc(radius) if model == "disc" else gaussian(radius / 2)


def line(length: float, angle: float) -> Floats:
    """Return the streak of a point that moves `length` pixels, at `angle` degrees counter-clockwise from +X."""
    distances = shutter_times(_POINTS_PER_PIXEL * int(length + 1)) * length
    direction = [-np.sin(np.radians(angle)), np.cos(np.radians(angle))]
    return along_path(np.outer(direction, distances).round(9))


def along_path(path: Array) -> Floats:
    """Return the trace of a point that is at these rows and columns, (2, time), at even steps of time."""
    rows, cols = path
    return unit_sum(_linear_weights(rows) @ _linear_weights(cols).T)


def _linear_weights(positions: Array) -> Array:
    """Share each position along one axis between the two pixels around it, as (pixel, position)."""
    radius = np.ceil(np.abs(positions).max())
    pixels = np.arange(-radius, radius + 1)
    weights: Array = np.maximum(1 - np.abs(pixels[:, np.newaxis] - positions), 0)
    return weights


def spline_basis(side: int, spacing: float) -> Floats:
    """Return cubic B-splines, `spacing` apart, along a line of `side` pixels, as (pixel, spline)."""
    basis: Floats = spline_design(side, spacing, np.arange(side)).toarray()
    return basis


def spline_design(side: int, spacing: float, places: Array) -> "scipy.sparse.csr_array":
    """Return the sparse rows of `spline_basis` for some `places` on the line, which need not be whole pixels."""
    spans = max(int(np.ceil((side - 1) / spacing)), 1)
    positions = (places - (side - 1) / 2) / spacing + spans / 2
    knots = np.arange(-3.0, spans + 4)
    return scipy.interpolate.BSpline.design_matrix(positions.clip(0, spans), knots, 3).astype(np.float32)


def unit_sum(kernel: Array) -> Floats:
    """Scale a kernel so that it keeps the total intensity."""
    scaled: Array = kernel / kernel.sum()
    return scaled.astype(np.float32)


def moments(kernel: Array) -> tuple[Array, Array]:
    """Return a kernel's centre of mass and its covariance, in pixels."""
    positions = np.indices(kernel.shape).reshape(kernel.ndim, -1)
    weights = kernel.ravel() / kernel.sum(dtype=float)
    centre = positions @ weights
    offsets = positions - centre[:, np.newaxis]
    return centre, offsets * weights @ offsets.T


def widths_at_half_maximum(kernel: Array) -> Array:
    """Count, along each axis through a kernel's peak, the pixels that are above half of it."""
    return np.array([np.count_nonzero(line > line.max() / 2) for line in lines_through_peak(kernel)])


def lines_through_peak(kernel: Array) -> list[Array]:
    """Return a kernel's profile along each axis."""
    peak = np.array(np.unravel_index(kernel.argmax(), kernel.shape))
    return [np.moveaxis(kernel, axis, -1)[tuple(np.delete(peak, axis))] for axis in range(kernel.ndim)]


def without_background(kernel: Array) -> Array:
    """Take the ground off a spot that was cut from an image. A kernel that is still falling at its rim has none."""
    ground, sigma = _ground_and_noise(kernel)
    light: Array = np.maximum(kernel - ground, 0)
    if not is_noisy_spot(kernel):
        return light
    above_noise = scipy.ndimage.uniform_filter(kernel - ground, 3) > sigma
    islands, _ = scipy.ndimage.label(above_noise & (kernel > ground), np.ones((3,) * kernel.ndim))
    return np.where(islands == islands.flat[kernel.argmax()], light, 0)


def is_noisy_spot(kernel: Array) -> bool:
    """Say whether a kernel's noise, if it were merely clipped at 0, would add up to a ground of its own."""
    ground, sigma = _ground_and_noise(kernel)
    clipped_noise = sigma / np.sqrt(2 * np.pi) * kernel.size
    return bool(sigma and clipped_noise > _NEGLIGIBLE_NOISE * (kernel - ground).sum())


def _ground_and_noise(kernel: Array) -> tuple[float, float]:
    """Measure the level and the standard deviation of a spot's rim. Both are 0 if the rim is a part of the spot."""
    # Of a volume, only the plane in focus has a rim that the cone does not reach.
    plane = kernel[np.unravel_index(kernel.argmax(), kernel.shape)[:-2]]
    rim = _ring(plane, 0)
    ground = float(np.median(rim))
    if min(plane.shape) < _LEAST_SPOT or ground == kernel.max():
        return 0, 0
    sigma = float(1.4826 * np.median(np.abs(np.diff(rim))) / np.sqrt(2))  # From the median absolute difference.
    corners = plane[np.ix_([0, -1], [0, -1])]
    rise_inwards = abs(np.median(_ring(plane, 1)) - ground)
    fall_to_corners = abs(np.median(corners) - ground) / 2
    is_falling = max(rise_inwards, fall_to_corners) > _GROUND_TOLERANCE * abs(ground) + sigma
    return (0, 0) if is_falling else (ground, sigma)


def _ring(kernel: Array, inset: int) -> Array:
    """List the pixels that lie `inset` from the lateral borders."""
    part = kernel[..., inset : kernel.shape[-2] - inset, inset : kernel.shape[-1] - inset]
    sides = (part[..., :1, :], part[..., -1:, :], part[..., :1], part[..., -1:])
    return np.concatenate([side.ravel() for side in sides])
