"""Which edges look blurred: their spread along the gradient, against the just-noticeable width."""

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.filters import box_filter
from napari_blurkit._image.jit import f32, jit
from napari_blurkit.maps.cells import CELL, View
from napari_blurkit.metrics.just_noticeable import FAINT_EDGE_WIDTH, FOVEA, just_noticeable_width

_LEAST_RISE, _LEAST_RISE_IN_SIGMAS = 6, 4
"""Over the two pixels beside an edge of the smoothed picture: in grey levels, and in the noise of that rise."""
_RISE_NOISE_GAIN = 0.234
_FOOT = 0.15
"""An edge ends where its slope has fallen to this share of the steepest."""
_LONGEST_SIDE = 12
_PSYCHOMETRIC_SLOPE = 3.6
_SURELY_BLURRED = 0.6


def edge_votes(view: View) -> tuple[Floats, Floats]:
    """Count each cell's sharp and blurred edge pixels, split by the chance of seeing a faint edge's blur."""
    cells, widths, _ = _spreads(view.grey, view.soft, view.noise_variance)
    return _counted(view, cells, np.exp(-((widths / FAINT_EDGE_WIDTH) ** _PSYCHOMETRIC_SLOPE)))


def blurred_share(view: View) -> Floats:
    """Pool the edges over the fovea, as T. Zhu's section 4.3 does. Where there is none, all is blurred."""
    radius, few = FOVEA // CELL // 2, f32(0.2)
    cells, widths, heights = _spreads(view.grey, view.soft, view.noise_variance)
    sharp, blurred = _counted(view, cells, np.rint(widths) <= just_noticeable_width(heights))
    pooled_sharp, pooled_blurred = box_filter(sharp, radius), box_filter(blurred, radius) + few
    # Sharp edges that all lie to one side belong to a neighbour, and say nothing about this place.
    ramp, flat = np.linspace(-radius, radius, 2 * radius + 1), np.full(2 * radius + 1, 1 / (2 * radius + 1) ** 2)
    moments = [cv2.sepFilter2D(sharp, -1, x, y, borderType=cv2.BORDER_REFLECT) for x, y in ((ramp, flat), (flat, ramp))]
    share = pooled_blurred / (pooled_blurred + pooled_sharp)
    one_sided = np.hypot(*moments) > radius / 2 * pooled_sharp
    return np.where(one_sided & (share < _SURELY_BLURRED), f32(1), share)


def _counted(view: View, cells: Array, unnoticed: Array) -> tuple[Floats, Floats]:
    sharp, blurred = (
        np.bincount(cells, share, view.level.size).astype(np.float32) for share in (unnoticed, 1 - unnoticed)
    )
    return sharp.reshape(view.level.shape), blurred.reshape(view.level.shape)


@jit
def _spreads(grey: Floats, soft: Floats, variance: Floats) -> tuple[Array, Floats, Floats]:
    """Find the edge pixels, and walk both ways along the nearest of eight directions. Return cell, width and height."""
    rows, cols = grey.shape
    cells, widths = np.empty(grey.size, np.int32), np.empty(grey.size, np.float32)
    heights, count = np.empty(grey.size, np.float32), 0
    for y in range(2, rows - 2):
        for x in range(2, cols - 2):
            across, down = soft[y, x + 1] - soft[y, x - 1], soft[y + 1, x] - soft[y - 1, x]
            noise = variance[y // CELL, x // CELL]
            if (
                across * across + down * down
                < _LEAST_RISE**2 + f32(_LEAST_RISE_IN_SIGMAS**2 * _RISE_NOISE_GAIN) * noise
            ):
                continue
            dx = (1 if across > 0 else -1) if abs(across) > f32(0.414) * abs(down) else 0
            dy = (1 if down > 0 else -1) if abs(down) > f32(0.414) * abs(across) else 0
            rise = soft[y + dy, x + dx] - soft[y - dy, x - dx]
            if rise < soft[y + 2 * dy, x + 2 * dx] - soft[y, x] or rise <= soft[y, x] - soft[y - 2 * dy, x - 2 * dx]:
                continue
            # Noise must not end the walk early, or it would make every edge look sharp.
            foot, steps, height = f32(_FOOT / 2) * rise - np.sqrt(noise), 0, f32(0)
            for way in (1, -1):
                i, j = y, x
                for _ in range(_LONGEST_SIDE):
                    next_i, next_j = i + way * dy, j + way * dx
                    if not (0 <= next_i < rows and 0 <= next_j < cols):
                        break
                    climb = (grey[next_i, next_j] - grey[i, j]) * way
                    if climb <= foot and (soft[next_i, next_j] - soft[i, j]) * way <= f32(2 * _FOOT) * rise:
                        break
                    i, j, steps, height = next_i, next_j, steps + 1, height + climb
            cells[count] = y // CELL * variance.shape[1] + x // CELL
            widths[count], heights[count] = steps * (f32(1.414) if dx and dy else f32(1)), height
            count += 1
    return cells[:count], widths[:count], heights[:count]
