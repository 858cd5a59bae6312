"""Joining ridges into surfaces: all that a stack holds, or the one through some points.

The first is semi-global matching (Hirschmüller, 2008). The second is best-first region growing.
"""

import heapq

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.jit import f32, fmax, jit, jit_row
from napari_blurkit.focus.sheets.ridges import along

_MOST_SHEETS = 4
_SLOPE_COST = 1.0
"""For climbing by a sheet's thickness, where each bin on a ridge gains up to 1. More ignores larger debris."""
_FAVOUR = 0.5
"""More keeps a surface on one level, against sheets that are clearer in places and against its own slope."""
_TAKEN_COST = 0.5
"""For running through a sheet that was found before."""
_LEAST_COVER = 0.3
"""What a sheet must gain, on average over the tissue and less its slopes. Less takes smaller patches for sheets."""
_LEAST_CREDIT = 0.1
"""With less, a surface is only crossing a gap."""


def trace_all(credit: Floats, thickness: float) -> list[Floats]:
    """Return each sheet's level in each column of (Y, X, levels), from the first sheet to the last.

    The best surface is taken, and its ridges are struck out, until no sheet is left. One surface may cross over to
    whichever sheet is the clearer. The next then crosses the other way, so sorting each column puts both right.
    """
    slope_cost = _SLOPE_COST / thickness
    tissue = credit.max(-1)
    tissue /= tissue.sum() or 1
    surfaces, gains = [], []
    best: list[Floats] = []
    best_score = 0.0
    remaining = credit
    for _ in range(_MOST_SHEETS):
        surfaces.append(_aggregated(_favouring_one_level(remaining, thickness), slope_cost).argmax(-1))
        gains.append(along(remaining, surfaces[-1]))
        if np.sum(tissue * gains[-1]) < _LEAST_COVER:
            break
        sheets = _sorted(np.array(surfaces), np.array(gains))
        costs = sum(np.sum(tissue * slope_cost * _steps(levels)) + _LEAST_COVER for levels in sheets)
        score = np.sum(tissue * gains) - costs
        if score > best_score:
            best, best_score = sheets, score
        remaining = _struck_out(remaining, surfaces[-1])
    return best


def trace_through(credit: Floats, seeds: Array, thickness: float) -> Floats | None:
    """Follow the ridges from some (row, column, level) `seeds` outwards, or return None if none lies on a ridge."""
    levels = _grown(credit, seeds, int(np.ceil(thickness)))
    return _bridged(levels, along(credit, levels)) if levels.max() >= 0 else None


def _favouring_one_level(credit: Floats, thickness: float) -> Floats:
    """Break the tie between equally clear sheets, for the one at the level that has the most credit."""
    distances = (np.arange(credit.shape[-1]) - credit.sum((0, 1)).argmax()) / (2 * thickness)
    favour: Floats = 1 + _FAVOUR * np.exp(-(distances**2) / 2, dtype=np.float32)
    return credit * favour


def _sorted(surfaces: Array, gains: Floats) -> list[Floats]:
    order = np.argsort(surfaces, axis=0)
    surfaces = np.take_along_axis(surfaces, order, 0)
    gains = np.take_along_axis(gains, order, 0)
    return [_bridged(levels, gain) for levels, gain in zip(surfaces, gains, strict=True)]


def _steps(levels: Array) -> Floats:
    """Measure how far each column's level is from its neighbours', up to the odd step that any surface has."""
    down = np.abs(np.diff(levels, axis=0, prepend=levels[:1]))
    across = np.abs(np.diff(levels, axis=1, prepend=levels[:, :1]))
    steps: Floats = (np.maximum(down - 1, 0) + np.maximum(across - 1, 0)) / 2
    return steps


def _bridged(levels: Array, gain: Floats) -> Floats:
    """Fill in where a surface is on no ridge, and take out single columns that are on another."""
    is_known = gain >= min(_LEAST_CREDIT, gain.max())
    filled = inpaint(np.where(is_known, levels, np.nan).astype(np.float32))
    return np.asarray(cv2.medianBlur(filled, 3))


@jit
def _struck_out(credit: Floats, levels: Array) -> Floats:
    """Make the whole of each peak that a surface runs through a cost."""
    out = credit.copy()
    for y, x in np.ndindex(levels.shape):
        column = out[y, x]
        for step in (-1, 1):
            z = levels[y, x] + step
            while 0 <= z < len(column) and column[z] > 0:
                column[z] = -_TAKEN_COST
                z += step
        column[levels[y, x]] = -_TAKEN_COST
    return out


@jit
def _grown(credit: Floats, seeds: Array, reach: int) -> Array:
    """Give each column the best level within `reach` of a neighbour's. The clearest ridges are followed first."""
    rows, cols, _ = credit.shape
    levels = np.full((rows, cols), -1)
    front = [(f32(0), 0, 0, 0, 0) for _ in range(0)]
    for y, x, near in seeds:
        level = _best_near(credit[y, x], near, reach)
        if credit[y, x, level] >= _LEAST_CREDIT:
            heapq.heappush(front, (f32(-1), 0, y, x, level))
    while front:
        _, distance, y, x, level = heapq.heappop(front)
        if levels[y, x] >= 0:
            continue
        levels[y, x] = level
        for row, col in ((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)):
            if 0 <= row < rows and 0 <= col < cols and levels[row, col] < 0:
                best = _best_near(credit[row, col], level, reach)
                # All clear ridges rank alike, so that each seed takes the columns that are nearest to it.
                clarity = min(credit[row, col, best], f32(0.5))
                heapq.heappush(front, (-clarity, distance + 1, row, col, best))
    return levels


@jit_row
def _best_near(column: Floats, level: int, reach: int) -> int:
    best = level
    for z in range(max(level - reach, 0), min(level + reach + 1, len(column))):
        if column[z] > column[best]:
            best = z
    return best


def _aggregated(credit: Floats, slope_cost: float) -> Floats:
    """Sum the best totals of the straight paths that reach each level of each column from eight directions."""
    down_and_diagonal = _swept(np.ascontiguousarray(credit.transpose(0, 2, 1)), np.array([-1, 0, 1]), slope_cost)
    across = _swept(np.ascontiguousarray(credit.transpose(1, 2, 0)), np.array([0]), slope_cost)
    totals: Floats = down_and_diagonal.transpose(0, 2, 1) + across.transpose(2, 0, 1)
    return totals


@jit
def _swept(credit: Floats, slants: Array, slope_cost: float) -> Floats:
    """Follow paths both ways along the first axis of (lines, levels, columns), `slants` columns aside at each step."""
    lines, levels, cols = credit.shape
    totals = np.zeros_like(credit)
    for slant in slants:
        for order in (np.arange(lines), np.arange(lines - 1, -1, -1)):
            arrivals = np.zeros((levels, cols + 2), np.float32)  # Paths that enter from the side start at 0.
            paths = np.empty((levels, cols), np.float32)
            for line in order:
                for z in range(levels):
                    arriving, gains, path, total = arrivals[z, 1 + slant :], credit[line, z], paths[z], totals[line, z]
                    for x in range(cols):
                        path[x] = arriving[x] + gains[x]
                        total[x] += path[x]
                _best_arrivals(paths, slope_cost, arrivals)
    return totals


@jit
def _best_arrivals(paths: Floats, slope_cost: float, arrivals: Floats) -> None:
    """Find the best total with which each level can be reached from the end of `paths`, less the best of all."""
    levels, cols = paths.shape
    cost = f32(slope_cost)
    best = paths[0].copy()
    for z in range(1, levels):
        for x in range(cols):
            best[x] = fmax(best[x], paths[z, x])
            paths[z, x] = fmax(paths[z, x], paths[z - 1, x] - cost)
    for z in range(levels - 2, -1, -1):
        for x in range(cols):
            paths[z, x] = fmax(paths[z, x], paths[z + 1, x] - cost)
    for z in range(levels):
        arriving = arrivals[z, 1:]
        for x in range(cols):
            arriving[x] = paths[z, x] - best[x]
