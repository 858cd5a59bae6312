"""Smoothing and upsampling that stop at the edges of a guide image."""

import numpy as np

from napari_blurkit._core.typing import Floats
from napari_blurkit._image.filters import box_filter
from napari_blurkit._image.jit import f32, jit
from napari_blurkit._image.resampling import downsample_mean

_SWEEPS = 3
"""Of the fast global smoother, as its authors advise. More leave fewer streaks, and take longer."""


def guided_filter(plane: Floats, guide: Floats, radius: int, eps: float | Floats) -> Floats:
    """Smooth `plane` while keeping the edges of `guide` (He, Sun and Tang, 2010).

    In each window the result is ``a * guide + b``. Edges whose variance is well under `eps` are smoothed over.
    """
    mean_guide = box_filter(guide, radius)
    mean_plane = box_filter(plane, radius)
    variance = np.maximum(box_filter(guide * guide, radius) - mean_guide * mean_guide, 0)
    covariance = box_filter(guide * plane, radius) - mean_guide * mean_plane
    a = covariance / (variance + eps)
    b = mean_plane - a * mean_guide
    return box_filter(a, radius) * guide + box_filter(b, radius)


def edge_affinities(guide: Floats, sigma: float, power: int = 1) -> tuple[Floats, Floats]:
    """Say how alike each pixel of a (colours, Y, X) guide is to the next one down, and to the next across.

    It is 1 for the same colour, and 1/e for a difference of `sigma`. A higher `power` makes the fall more abrupt.
    """

    def along(axis: int) -> Floats:
        distance = np.sqrt(np.square(np.diff(guide, axis=axis)).mean(0))
        affinity: Floats = np.exp(-((distance / f32(sigma)) ** power))
        return affinity

    return along(1), along(2)


def fast_global_smoother(planes: Floats, affinities: tuple[Floats, Floats], reach: float) -> Floats:
    """Average (Y, X, planes) over about `reach` pixels, through pixels that `edge_affinities` links.

    This is weighted least squares, solved column by column and row by row (Min and others, 2014).
    """
    down, across = affinities
    planes = np.array(planes, np.float32, order="C")
    for sweep in range(_SWEEPS):
        # Each sweep is weaker, and wipes out the streaks of the one before.
        smoothness = f32(reach**2 * 1.5 * 4 ** (_SWEEPS - 1 - sweep) / (4**_SWEEPS - 1))
        _solve_columns(planes, smoothness * down)
        _solve_columns(planes.swapaxes(0, 1), smoothness * across.T)
    return planes


@jit
def _solve_columns(planes: Floats, couplings: Floats) -> None:
    """Solve each column's tridiagonal system in place, by the Thomas algorithm."""
    rows, cols, count = planes.shape
    upper = np.zeros((rows, cols), np.float32)
    for y in range(rows):
        for x in range(cols):
            above = couplings[y - 1, x] if y else f32(0)
            below = couplings[y, x] if y < rows - 1 else f32(0)
            inverse_pivot = f32(1) / (f32(1) + below + above * (f32(1) - upper[y - 1, x]))
            upper[y, x] = below * inverse_pivot
            for k in range(count):
                planes[y, x, k] = (planes[y, x, k] + above * planes[y - 1, x, k]) * inverse_pivot
    for y in range(rows - 2, -1, -1):
        for x in range(cols):
            for k in range(count):
                planes[y, x, k] += upper[y, x] * planes[y + 1, x, k]


def joint_bilateral_upsample(coarse: Floats, guide: Floats, factor: int, sigma: float) -> Floats:
    """Enlarge a map onto a (colours, Y, X) guide (Kopf and others, 2007).

    Each pixel follows those of the nearest 3 x 3 cells whose colour is within about `sigma` of its own.
    """
    coarse_guide = np.stack([downsample_mean(plane, factor) for plane in guide])
    padded_map = np.pad(coarse, 1, "edge")
    padded_guide = np.pad(coarse_guide, ((0, 0), (1, 1), (1, 1)), "edge")
    precision = f32(1 / (len(guide) * sigma**2))
    return _upsample(padded_map, padded_guide, np.ascontiguousarray(guide), factor, precision)


@jit
def _upsample(coarse: Floats, coarse_guide: Floats, guide: Floats, factor: int, precision: np.float32) -> Floats:
    colours, rows, cols = guide.shape
    offsets = (np.arange(factor) + 0.5) / factor - 0.5
    # A quadratic B-spline, for the cell before, the pixel's own and the one after.
    spline = np.stack(((0.5 - offsets) ** 2 / 2, 0.75 - offsets**2, (0.5 + offsets) ** 2 / 2)).astype(np.float32)
    col_spline = spline[:, np.arange(cols) % factor].copy()
    out = np.zeros((rows, cols), np.float32)
    total_weight = np.empty(cols, np.float32)
    distance = np.empty(cols, np.float32)
    # Three rows of cells, repeated to full width so that the loops vectorise: the guide's colours, then the map.
    cells = np.empty((3, colours + 1, cols + 2 * factor), np.float32)
    for y in range(rows):
        if y % factor == 0:
            for i in range(3):
                for x in range(cols + 2 * factor):
                    cells[i, colours, x] = coarse[y // factor + i, x // factor]
                    for k in range(colours):
                        cells[i, k, x] = coarse_guide[k, y // factor + i, x // factor]
        total_weight[:] = 0
        line = out[y]
        for i in range(3):
            for j in range(3):
                distance[:] = 1
                for k in range(colours):
                    here = guide[k, y]
                    there = cells[i, k, j * factor :]
                    for x in range(cols):
                        distance[x] += (here[x] - there[x]) * (here[x] - there[x]) * precision
                row_weight = spline[i, y % factor]
                col_weights = col_spline[j]
                values = cells[i, colours, j * factor :]
                for x in range(cols):
                    weight = row_weight * col_weights[x] / (distance[x] * distance[x])
                    total_weight[x] += weight
                    line[x] += weight * values[x]
        line /= total_weight
    return out
