"""The blur of every edge in a plane, from the width of the peak that its gradient makes.

Each edge is measured at the finest level of a pyramid at which it stands out of the noise: the minimum reliable scale
of Elder and Zucker (1998). A width depends neither on an edge's contrast nor on how many other edges there are.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.hot_pixels import without_hot_pixels
from napari_blurkit._image.jit import jit, jit_row
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit._image.resampling import downsample_mean

MIN_SIDE = 16
"""In pixels. A smaller level of the pyramid has no room for an edge."""

_LEVELS = 5
"""Each one doubles the widest edge that can be measured, and the halo that a tile needs."""
_SMOOTHING = 1.0
"""The sigma of the Gaussian before the gradient, in a level's pixels. More finds fainter edges, less exactly."""
_OWN_VARIANCE = _SMOOTHING**2 + 1 / 3 + 1 / 4
"""What that Gaussian, the central difference and interpolation add to the square of an edge's sigma."""
_NOISE_GAIN = 0.0252
"""The share of white noise's variance that is in one component of that gradient."""
_MIN_SNR = 7
"""Of the gradient. Less measures faint edges at a finer level, where noise cuts more of them short."""
_VARIANCE_FLOOR = 0.1
"""In squared grey levels. It stands for rounding and compression, which binning does not average away."""
_MAX_STEPS = 6
"""To each side of an edge. A wider one is left to the next level."""
_MAX_FOOT = 0.25
"""The share of its peak that the slope may keep at twice the half width. More admits edges in haze, and false ones."""
_HALF_WIDTH_PER_SIGMA = np.sqrt(2 * np.log(2))
_ASYMMETRY_GAIN = 0.25
"""The two sides of a small object narrow each other's peaks, most on the inside. So the wider half of a peak is used,
plus this share of the difference. More reads small objects better, and noisy edges too wide."""
_SAME_EDGE = 0.7
"""An edge was measured already if a finer level has one beside it with this share of its gradient."""
_BESIDE = np.ones((5, 5), np.uint8)
_MIN_POINTS = 4
"""In that square around each point, where a line has five. Fewer keep shorter edges, and more peaks of the noise."""


@dataclass(frozen=True, eq=False)
class Edges:
    """Points along the edges of a tile. Each field has one value for each point."""

    rows: Array
    cols: Array
    sigmas: Array
    """Of the Gaussian that would blur a step as much, in pixels."""
    contrasts: Array
    """The height of that step, in grey levels."""
    lengths: Array
    """Of the piece of edge that a point stands for, in pixels."""


def find_edges(tile: NormalizedTile) -> Edges:
    """Find and measure the edges of a tile. Hot pixels and holes have none."""
    noise = tile.normalization.noise
    grey = without_hot_pixels(tile.grey, noise)
    claimed: Array = np.zeros_like(grey)  # The gradient that the edges of finer levels account for.
    levels = []
    for level in range(_LEVELS):
        checkpoint()
        binning = 2**level
        smoothed = cv2.GaussianBlur(grey, (0, 0), _SMOOTHING, borderType=cv2.BORDER_REPLICATE)
        gradient_y: Array = cv2.Sobel(smoothed, -1, 0, 1, ksize=1, scale=0.5, borderType=cv2.BORDER_REPLICATE)
        gradient_x: Array = cv2.Sobel(smoothed, -1, 1, 0, ksize=1, scale=0.5, borderType=cv2.BORDER_REPLICATE)
        noise_variance = noise.variance(smoothed) / binning**2 + _VARIANCE_FLOOR
        threshold = np.maximum(_MIN_SNR * np.sqrt(_NOISE_GAIN * noise_variance), claimed, dtype=np.float32)
        profiles = _without_strays(_measure_profiles(gradient_y, gradient_x, threshold), grey.shape)
        levels.append(_in_pixels(profiles, binning))
        if min(grey.shape) < MIN_SIDE:
            break

        rows, cols = profiles[:2].astype(int)
        claimed[rows, cols] = profiles[2] / _SAME_EDGE
        claimed = 2 * cv2.dilate(claimed, _BESIDE)[::2, ::2]
        grey = downsample_mean(grey, 2)

    fields = [np.concatenate(field) for field in zip(*levels, strict=True)]
    is_known = tile.known[fields[0], fields[1]]
    return Edges(*(field[is_known] for field in fields))


def _without_strays(profiles: Floats, shape: tuple[int, ...]) -> Floats:
    """Keep the points that lie along a line with others."""
    rows, cols = profiles[:2].astype(int)
    is_point = np.zeros(shape, np.uint8)
    is_point[rows, cols] = 1
    counts = cv2.filter2D(is_point, -1, _BESIDE, borderType=cv2.BORDER_CONSTANT)
    return profiles[:, counts[rows, cols] >= _MIN_POINTS]


def _in_pixels(profiles: Floats, binning: int) -> tuple[Array, ...]:
    """Turn the profiles of one level into the fields of `Edges`."""
    rows, cols = profiles[:2].astype(int) * binning + binning // 2
    peaks, wider, narrower = profiles[2:]
    widths = (wider + _ASYMMETRY_GAIN * (wider - narrower)) / _HALF_WIDTH_PER_SIGMA
    sigmas = binning * np.sqrt(np.maximum(widths**2 - _OWN_VARIANCE, 0))
    contrasts = peaks * (wider + narrower)
    return rows, cols, sigmas, contrasts, np.full(len(rows), binning)


@jit
def _measure_profiles(gradient_y: Floats, gradient_x: Floats, threshold: Floats) -> Floats:
    """Return (5, N): the row, column and height of each peak of the gradient, and its wider and narrower half."""
    rows, cols = gradient_y.shape
    profiles = np.empty((gradient_y.size, 5), np.float32)
    count = 0
    for y in range(1, rows - 1):
        for x in range(1, cols - 1):
            slope = np.sqrt(gradient_y[y, x] ** 2 + gradient_x[y, x] ** 2)
            if slope <= threshold[y, x]:
                continue

            # Non-maximum suppression along the gradient, and a parabola through the peak.
            dy = gradient_y[y, x] / slope
            dx = gradient_x[y, x] / slope
            before = _slope_at(gradient_y, gradient_x, y, x, dy, dx, -1)
            after = _slope_at(gradient_y, gradient_x, y, x, dy, dx, 1)
            if slope <= before or slope < after:
                continue
            offset = (after - before) / (2 * (2 * slope - before - after))
            peak = slope + offset * (after - before) / 4

            uphill = _half_width(gradient_y, gradient_x, y, x, dy, dx, 1, peak) - offset
            downhill = _half_width(gradient_y, gradient_x, y, x, dy, dx, -1, peak) + offset
            if not np.isfinite(uphill + downhill):
                continue
            # Noise makes peaks on a steady slope too, but that does not level off.
            upper_foot = _slope_at(gradient_y, gradient_x, y, x, dy, dx, offset + 2 * uphill)
            lower_foot = _slope_at(gradient_y, gradient_x, y, x, dy, dx, offset - 2 * downhill)
            if (upper_foot + lower_foot) / 2 > _MAX_FOOT * peak:
                continue

            for field, value in enumerate((float(y), float(x), peak, max(uphill, downhill), min(uphill, downhill))):
                profiles[count, field] = value
            count += 1
    return profiles[:count].T.copy()


@jit_row
def _half_width(
    gradient_y: Floats, gradient_x: Floats, y: int, x: int, dy: float, dx: float, sign: int, peak: float
) -> float:
    """Walk until the slope is half of `peak`. The distance is infinite if a steeper one or the border comes first."""
    previous = _slope_at(gradient_y, gradient_x, y, x, dy, dx, 0)
    for step in range(1, _MAX_STEPS + 1):
        current = _slope_at(gradient_y, gradient_x, y, x, dy, dx, sign * step)
        if current > peak:
            break
        if current < peak / 2:
            return step - (peak / 2 - current) / (previous - current)
        previous = current
    return np.inf


@jit_row
def _slope_at(gradient_y: Floats, gradient_x: Floats, y: int, x: int, dy: float, dx: float, distance: float) -> float:
    """Interpolate the slope along (dy, dx), at `distance` from a pixel that way. It is infinite beyond the border."""
    row = np.float64(y) + distance * dy
    col = np.float64(x) + distance * dx
    if not (0 <= row < gradient_y.shape[0] - 1 and 0 <= col < gradient_y.shape[1] - 1):
        return np.inf
    slope = 0.0
    for i in range(int(row), int(row) + 2):
        for j in range(int(col), int(col) + 2):
            share = (1 - abs(row - i)) * (1 - abs(col - j))
            slope += share * (gradient_y[i, j] * dy + gradient_x[i, j] * dx)
    return slope
