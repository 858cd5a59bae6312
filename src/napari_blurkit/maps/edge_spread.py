"""Blur detection by directional edge spread, against the just-noticeable blur (T. Zhu, 2016, section 4.3).

Each edge's width is measured along its gradient. An edge looks blurred if it is wider than the just-noticeable width,
and a place looks blurred if most edges around it do.
"""

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.filters import box_filter
from napari_blurkit._image.jit import f32, jit, jit_inline, jit_row
from napari_blurkit.maps.cells import CELL, CellGrid
from napari_blurkit.metrics.just_noticeable import FAINT_EDGE_WIDTH, FOVEA, just_noticeable_width

_MIN_RISE = 6
_MIN_RISE_IN_SIGMAS = 4
"""The rise between the two pixels beside an edge of the smoothed image must exceed both, added in quadrature. The
first is in grey levels, and the second in the noise of that rise. Less finds fainter edges, and more false ones."""
_RISE_NOISE_GAIN = 0.234
"""The variance of that rise, as a share of white noise's."""
_FOOT = 0.15
"""An edge ends where its gradient has fallen to this share of the steepest. Less makes edges wider."""
_MAX_STEPS = 12
"""To each side of an edge. More tells wider edges apart, and takes longer."""
_TAN_22_5_DEGREES = f32(0.414)
_DIAGONAL_STEP = f32(1.414)

_BETA = 3.6
"""The steepness of the psychometric function, in equation 4.4."""
_BLURRED_PSEUDOCOUNT = f32(0.2)
"""Blurred edge pixels that each cell is taken to have anyway. More asks for more sharp edges to call a place sharp."""
_SURELY_BLURRED = 0.6
"""A share of blurred edges from this up is kept, wherever the sharp edges lie."""


def count_edges(grid: CellGrid) -> tuple[Floats, Floats]:
    """Count each cell's sharp and blurred edge pixels. Each is split by the probability that its blur is noticed."""
    cell_indices, widths, _ = _measure_edges(grid.grey, grid.smoothed, grid.noise_variance)
    # Equation 4.4, with every edge taken to be a faint one.
    unnoticed = np.exp(-((widths / FAINT_EDGE_WIDTH) ** _BETA))
    return _count_by_cell(grid, cell_indices, unnoticed)


def blurred_edge_share(grid: CellGrid) -> Floats:
    """Return the share of noticeably blurred edges within the fovea around each cell. It is 1 where there are none."""
    cell_indices, widths, contrasts = _measure_edges(grid.grey, grid.smoothed, grid.noise_variance)
    unnoticed = np.rint(widths) <= just_noticeable_width(contrasts)
    sharp_count, blurred_count = _count_by_cell(grid, cell_indices, unnoticed)

    radius = FOVEA // CELL // 2
    pooled_sharp = box_filter(sharp_count, radius)
    pooled_blurred = box_filter(blurred_count, radius) + _BLURRED_PSEUDOCOUNT
    share = pooled_blurred / (pooled_blurred + pooled_sharp)
    # Sharp edges whose centroid lies far to one side belong to a neighbour, and say nothing about this place.
    is_one_sided = _first_moment(sharp_count, radius) > radius / 2 * pooled_sharp
    return np.where(is_one_sided & (share < _SURELY_BLURRED), f32(1), share)


def _first_moment(counts: Floats, radius: int) -> Array:
    """Return the mean count in the window around each cell, times the distance to the centroid of those counts."""
    side = 2 * radius + 1
    offsets = np.linspace(-radius, radius, side)
    uniform = np.full(side, 1 / side**2)
    moment_x = cv2.sepFilter2D(counts, -1, offsets, uniform, borderType=cv2.BORDER_REFLECT)
    moment_y = cv2.sepFilter2D(counts, -1, uniform, offsets, borderType=cv2.BORDER_REFLECT)
    moment: Array = np.hypot(moment_x, moment_y)
    return moment


def _count_by_cell(grid: CellGrid, cell_indices: Array, unnoticed: Array) -> tuple[Floats, Floats]:
    """Add up, in each cell, the edges whose blur is `unnoticed` and the others."""
    cells = grid.cell_means
    sharp_count = np.bincount(cell_indices, unnoticed, cells.size).astype(np.float32)
    blurred_count = np.bincount(cell_indices, 1 - unnoticed, cells.size).astype(np.float32)
    return sharp_count.reshape(cells.shape), blurred_count.reshape(cells.shape)


@jit
def _measure_edges(grey: Floats, smoothed: Floats, noise_variance: Floats) -> tuple[Array, Floats, Floats]:
    """Find the edge pixels. Return the flat index of each one's cell, its width in pixels, and its contrast."""
    rows, cols = grey.shape
    cell_indices = np.empty(grey.size, np.int32)
    widths = np.empty(grey.size, np.float32)
    contrasts = np.empty(grey.size, np.float32)
    count = 0
    for y in range(2, rows - 2):
        for x in range(2, cols - 2):
            rise_x = smoothed[y, x + 1] - smoothed[y, x - 1]
            rise_y = smoothed[y + 1, x] - smoothed[y - 1, x]
            variance = noise_variance[y // CELL, x // CELL]
            threshold = _MIN_RISE**2 + f32(_MIN_RISE_IN_SIGMAS**2 * _RISE_NOISE_GAIN) * variance
            if rise_x * rise_x + rise_y * rise_y < threshold:
                continue

            # Non-maximum suppression, along the nearest of eight directions to the gradient.
            dx = _unit_step(rise_x, rise_y)
            dy = _unit_step(rise_y, rise_x)
            rise = smoothed[y + dy, x + dx] - smoothed[y - dy, x - dx]
            next_rise = smoothed[y + 2 * dy, x + 2 * dx] - smoothed[y, x]
            previous_rise = smoothed[y, x] - smoothed[y - 2 * dy, x - 2 * dx]
            if rise < next_rise or rise <= previous_rise:
                continue

            steps, contrast = _walk_across_edge(grey, smoothed, y, x, dy, dx, rise, variance)
            step_length = _DIAGONAL_STEP if dx and dy else f32(1)
            cell_indices[count] = y // CELL * noise_variance.shape[1] + x // CELL
            widths[count] = steps * step_length
            contrasts[count] = contrast
            count += 1
    return cell_indices[:count], widths[:count], contrasts[:count]


@jit_inline
def _unit_step(component: np.float32, other_component: np.float32) -> int:
    """Round one component of a gradient's direction to -1, 0 or 1."""
    if abs(component) > _TAN_22_5_DEGREES * abs(other_component):
        return 1 if component > 0 else -1
    return 0


@jit_row
def _walk_across_edge(
    grey: Floats, smoothed: Floats, y: int, x: int, dy: int, dx: int, rise: np.float32, noise_variance: np.float32
) -> tuple[int, np.float32]:
    """Walk uphill and then downhill from an edge pixel, until it levels off. Return the steps and the total rise."""
    rows, cols = grey.shape
    # `rise` spans two steps. Noise must not end the walk early, or it would make every edge look sharp.
    min_climb = f32(_FOOT / 2) * rise - np.sqrt(noise_variance)
    min_smoothed_climb = f32(2 * _FOOT) * rise
    steps = 0
    contrast = f32(0)
    for sign in (1, -1):
        row, col = y, x
        for _ in range(_MAX_STEPS):
            next_row = row + sign * dy
            next_col = col + sign * dx
            if not (0 <= next_row < rows and 0 <= next_col < cols):
                break
            climb = (grey[next_row, next_col] - grey[row, col]) * sign
            smoothed_climb = (smoothed[next_row, next_col] - smoothed[row, col]) * sign
            if climb <= min_climb and smoothed_climb <= min_smoothed_climb:
                break
            row, col = next_row, next_col
            steps += 1
            contrast += climb
    return steps, contrast
