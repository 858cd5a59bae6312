"""Smoothing that stops at the edges of a guide, and carrying a coarse map back onto those edges."""

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.jit import f32, jit

_SWEEPS = 3


def downsample_mean(plane: Array, factor: int) -> Floats:
    """Average blocks of `factor` x `factor`. Those on the far borders repeat their last pixels."""
    if factor == 1:
        return plane
    rows, cols = (-(-side // factor) for side in plane.shape)
    if plane.shape != (rows * factor, cols * factor):
        plane = np.pad(plane, [(0, -side % factor) for side in plane.shape], "edge")
    return cv2.resize(plane, (cols, rows), interpolation=cv2.INTER_AREA)  # type: ignore[return-value]


def upsample_linear(plane: Floats, factor: int, shape: tuple[int, ...]) -> Floats:
    """Interpolate linearly onto the grid of `shape` that `downsample_mean` started from."""
    if factor == 1:
        return plane
    return cv2.resize(plane, None, fx=factor, fy=factor, interpolation=cv2.INTER_LINEAR)[: shape[0], : shape[1]]  # type: ignore[return-value]


def edge_affinities(guide: Floats, step: float, power: int = 1) -> tuple[Floats, Floats]:
    """Say how alike each pixel of a (colours, Y, X) guide is to the next one down, and to the next across.

    It is 1 for the same colour, and 1/e for a difference of `step`. A higher `power` makes the fall more abrupt.
    """
    down, across = (np.sqrt(np.square(np.diff(guide, axis=axis)).mean(0)) for axis in (1, 2))
    return np.exp(-((down / f32(step)) ** power)), np.exp(-((across / f32(step)) ** power))


def fast_global_smoother(planes: Floats, links: tuple[Floats, Floats], reach: float) -> Floats:
    """Average (Y, X, planes) over about `reach` pixels, through pixels that `edge_affinities` links.

    This is weighted least squares, solved row by row and column by column (Min and others' fast global smoother).
    """
    planes = np.array(planes, np.float32, order="C")
    for sweep in range(_SWEEPS):
        # Each sweep is weaker, and wipes out the streaks of the one before.
        stiffness = f32(reach**2 * 1.5 * 4 ** (_SWEEPS - 1 - sweep) / (4**_SWEEPS - 1))
        _solve_columns(planes, stiffness * links[0])
        _solve_columns(planes.swapaxes(0, 1), stiffness * links[1].T)
    return planes


@jit
def _solve_columns(planes: Floats, links: Floats) -> None:
    """Solve each column's tridiagonal system in place."""
    rows, cols, count = planes.shape
    passed = np.zeros((rows, cols), np.float32)
    for y in range(rows):
        for x in range(cols):
            above, below = links[y - 1, x] if y else f32(0), links[y, x] if y < rows - 1 else f32(0)
            share = f32(1) / (f32(1) + below + above * (f32(1) - passed[y - 1, x]))
            passed[y, x] = below * share
            for k in range(count):
                planes[y, x, k] = (planes[y, x, k] + above * planes[y - 1, x, k]) * share
    for y in range(rows - 2, -1, -1):
        for x in range(cols):
            for k in range(count):
                planes[y, x, k] += passed[y, x] * planes[y + 1, x, k]


def joint_bilateral_upsample(coarse: Floats, guide: Floats, factor: int, step: float) -> Floats:
    """Enlarge a map onto a (colours, Y, X) guide. Each pixel follows those of the nearest cells that look like it."""
    cells = np.stack([downsample_mean(plane, factor) for plane in guide])
    wide = [np.pad(planes, ((0, 0), (1, 1), (1, 1)), "edge") for planes in (coarse[np.newaxis], cells)]
    return _snap(wide[0][0], wide[1], np.ascontiguousarray(guide), factor, f32(1 / (len(guide) * step**2)))


@jit
def _snap(coarse: Floats, cells: Floats, guide: Floats, factor: int, strictness: np.float32) -> Floats:
    colours, rows, cols = guide.shape
    offsets = (np.arange(factor) + 0.5) / factor - 0.5
    # A quadratic B-spline, for the cell before, the pixel's own and the one after.
    spline = np.stack(((0.5 - offsets) ** 2 / 2, 0.75 - offsets**2, (0.5 + offsets) ** 2 / 2)).astype(np.float32)
    across = spline[:, np.arange(cols) % factor].copy()
    out, norm, distance = np.zeros((rows, cols), np.float32), np.empty(cols, np.float32), np.empty(cols, np.float32)
    spread = np.empty((3, colours + 1, cols + 2 * factor), np.float32)
    for y in range(rows):
        if y % factor == 0:
            for i in range(3):
                for x in range(cols + 2 * factor):
                    spread[i, colours, x] = coarse[y // factor + i, x // factor]
                    for k in range(colours):
                        spread[i, k, x] = cells[k, y // factor + i, x // factor]
        norm[:], line = 0, out[y]
        for i in range(3):
            for j in range(3):
                distance[:] = 1
                for k in range(colours):
                    here, there = guide[k, y], spread[i, k, j * factor :]
                    for x in range(cols):
                        distance[x] += (here[x] - there[x]) * (here[x] - there[x]) * strictness
                down, shares, values = spline[i, y % factor], across[j], spread[i, colours, j * factor :]
                for x in range(cols):
                    weight = down * shares[x] / (distance[x] * distance[x])
                    norm[x] += weight
                    line[x] += weight * values[x]
        line /= norm
    return out
