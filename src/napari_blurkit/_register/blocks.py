"""Lucas and Kanade's displacement of each block between two views that differ in focus.

Defocus alone can look like motion, so each block's regression also has terms for what it does: a change of blur, which
may slope across the block; a change of contrast and of level; and the creep of bright into dark, which comes of
clipping and of a camera's gamma. Only detail that both views share, and that those terms cannot explain, counts.
"""

from typing import NamedTuple

import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.jit import f32, jit, jit_inline, jit_sum

BLOCK = 16
"""Larger blocks measure better, but a change of blur is less even across them."""
SMOOTHING = 1.0
"""The Gaussian that views must have been smoothed by, in pixels. More reaches further, and is less exact."""

_LEVEL, _CONTRAST, _BLUR, _BLUR_DOWN, _BLUR_ACROSS, _CREEP, _DOWN, _ACROSS, _DIFFERENCE = range(9)
_TERMS = 9
_PIXELS_PER_SAMPLE = 16
"""How many pixels of smoothed noise make one independent sample."""
_PRECISION_OF_NOISE = 3.0
"""In 1 / pixel². Views that share nothing seem to reach half of this, so it is taken off every measurement."""
_LEAST_VARIANCE = 1e-7
"""Of a pixel's residual, in views with a variance of 1. Rendered and clipped areas may have none."""
_LEAST_SHARED = 0.4
"""The share of the gradient's energy that both views must have. Less uses dimmer blocks, and some of noise alone."""
_LONE_EDGE = 0.3
"""Where creep explains all but this share of the gradient's energy, a block cannot tell it from a shift."""
_TEXTURE_BIAS, _EDGE_BIAS = 0.1, 1.0
"""The error that a change of blur may cause, as a share of the shift that would change the block as much."""
_LEAST_EDGE_ERROR = 0.05
"""In pixels."""


class Displacements(NamedTuple):
    """Measurements of a displacement field, each along one direction. A block gives up to two."""

    place: Array
    """(N, 2): row and column, from the middle of the view."""
    direction: Array
    """(N, 2): unit vectors."""
    shift: Array
    variance: Array
    blur_slope: Array
    """The slope, along the direction, of half the change in the blur's variance. It moves detail up to twice as far."""
    creep: Array
    """What a creep of one pixel adds to the shift. It is 0 but on a lone edge."""


def block_displacements(fixed: Floats, moving: Floats) -> Displacements:
    """Measure how far each block moves from `fixed` to `moving`, up to about a pixel. NaN marks missing pixels."""
    rows = _solve_blocks(*_block_products(fixed, moving))
    return Displacements(rows[:, :2], rows[:, 2:4], rows[:, 4], rows[:, 5], rows[:, 6], rows[:, 7])


@jit_sum
def _block_products(fixed: Floats, moving: Floats) -> tuple[Array, Array, Array]:
    """Return each block's centre, the lower triangle of its terms' inner products, and its unshared gradient energy."""
    rows, cols = fixed.shape
    down, across = (rows - 2) // BLOCK, (cols - 2) // BLOCK
    # The blocks are spread from edge to edge, where they tell most about a zoom.
    tops = np.rint(1 + np.arange(down) * ((rows - 2 - BLOCK) / max(down - 1, 1))).astype(np.int64)
    lefts = np.rint(1 + np.arange(across) * ((cols - 2 - BLOCK) / max(across - 1, 1))).astype(np.int64)
    places = np.empty((down * across, 2))
    products = np.empty((down * across, _TERMS, _TERMS))
    terms = np.empty((_TERMS, BLOCK**2), np.float32)
    unshared = np.empty(down * across)
    # The views at each pixel and at its four neighbours, flattened, so that what follows is one long loop.
    sums = np.empty((5, BLOCK**2), np.float32)
    differences = np.empty((3, BLOCK**2), np.float32)
    for block in range(len(products)):
        top, left = tops[block // across], lefts[block % across]
        places[block, 0] = top + (BLOCK - rows) / 2
        places[block, 1] = left + (BLOCK - cols) / 2
        for row in range(BLOCK):
            y = np.uintp(top + row)
            above, below = np.uintp(top + row - 1), np.uintp(top + row + 1)
            for col in range(BLOCK):
                x, before, after = np.uintp(left + col), np.uintp(left + col - 1), np.uintp(left + col + 1)
                n = row * BLOCK + col
                sums[0, n] = fixed[y, x] + moving[y, x]
                sums[1, n] = fixed[above, x] + moving[above, x]
                sums[2, n] = fixed[below, x] + moving[below, x]
                sums[3, n] = fixed[y, before] + moving[y, before]
                sums[4, n] = fixed[y, after] + moving[y, after]
                differences[0, n] = fixed[y, x] - moving[y, x]
                differences[1, n] = fixed[below, x] - moving[below, x] - fixed[above, x] + moving[above, x]
                differences[2, n] = fixed[y, after] - moving[y, after] - fixed[y, before] + moving[y, before]
        # Sums in float32 would lose faint detail on a bright ground.
        middle = BLOCK * (BLOCK + 1) // 2
        level = sums[0, middle] if sums[0, middle] == sums[0, middle] else f32(0)
        step = differences[0, middle] if differences[0, middle] == differences[0, middle] else f32(0)
        for n in range(BLOCK**2):
            laplacian = (sums[1, n] + sums[2, n] + sums[3, n] + sums[4, n]) * f32(0.5) - f32(2) * sums[0, n]
            known = laplacian == laplacian
            laplacian = laplacian if known else f32(0)
            gy = (sums[2, n] - sums[1, n]) * f32(0.25) if known else f32(0)
            gx = (sums[4, n] - sums[3, n]) * f32(0.25) if known else f32(0)
            terms[_LEVEL, n] = f32(1) if known else f32(0)
            terms[_CONTRAST, n] = sums[0, n] - level if known else f32(0)
            terms[_BLUR, n] = laplacian
            terms[_CREEP, n] = np.sqrt(gy * gy + gx * gx)
            terms[_BLUR_DOWN, n] = laplacian * (f32(np.uint32(n) // np.uint32(BLOCK)) - f32((BLOCK - 1) / 2))
            terms[_BLUR_ACROSS, n] = laplacian * (f32(np.uint32(n) % np.uint32(BLOCK)) - f32((BLOCK - 1) / 2))
            terms[_DOWN, n] = gy
            terms[_ACROSS, n] = gx
            terms[_DIFFERENCE, n] = differences[0, n] - step if known else f32(0)
        for i in range(_TERMS):
            for j in range(i + 1):
                total = f32(0)
                for n in range(BLOCK**2):
                    total += terms[i, n] * terms[j, n]
                products[block, i, j] = total
        slope_y = slope_x = energy = f32(0)
        for n in range(BLOCK**2):
            gy = differences[1, n] * f32(0.25) if terms[_LEVEL, n] > 0 else f32(0)
            gx = differences[2, n] * f32(0.25) if terms[_LEVEL, n] > 0 else f32(0)
            slope_y += gy
            slope_x += gx
            energy += gy * gy + gx * gx
        unshared[block] = energy - (slope_y * slope_y + slope_x * slope_x) / products[block, _LEVEL, _LEVEL]
    return places, products, unshared


@jit
def _solve_blocks(places: Array, products: Array, unshared: Array) -> Array:
    """Give a row of `Displacements` for each principal direction in which a block's shift is measured."""
    out = np.empty((2 * len(products), 8))
    count = 0
    for block in range(len(products)):
        p = products[block]
        pixels = p[_LEVEL, _LEVEL]
        if pixels < BLOCK**2 // 2:
            continue
        floor = _LEAST_VARIANCE * pixels
        _eliminate(p, _LEVEL, floor)
        # Detail that only one view has is explained perfectly by a change of contrast, and would seem to stay put.
        shared = 1 - unshared[block] / (p[_DOWN, _DOWN] + p[_ACROSS, _ACROSS] + floor)
        if not shared > _LEAST_SHARED:
            continue
        for k in range(_CONTRAST, _CREEP):
            _eliminate(p, k, floor)
        blur_energy = p[_DIFFERENCE, _BLUR] ** 2 / p[_BLUR, _BLUR]

        # The solution without creep is kept for a lone edge.
        edge_yy, edge_xy, edge_xx = p[_DOWN, _DOWN], p[_ACROSS, _DOWN], p[_ACROSS, _ACROSS]
        edge_dy, edge_dx = _solve_shift(p, p[_DIFFERENCE, _DOWN], p[_DIFFERENCE, _ACROSS], floor)
        creep_y, creep_x = _solve_shift(p, p[_DOWN, _CREEP], p[_ACROSS, _CREEP], floor)
        _eliminate(p, _CREEP, floor)
        dy, dx = _solve_shift(p, p[_DIFFERENCE, _DOWN], p[_DIFFERENCE, _ACROSS], floor)
        residual = p[_DIFFERENCE, _DIFFERENCE] - dy * p[_DIFFERENCE, _DOWN] - dx * p[_DIFFERENCE, _ACROSS]
        noise = (max(residual, 0) + 10 * floor) / pixels * _PIXELS_PER_SAMPLE / shared**2

        creep = _back_substitute(p, _CREEP, dy, dx, 0, 0)
        creep_energy = creep**2 * p[_CREEP, _CREEP]
        slope_x = _back_substitute(p, _BLUR_ACROSS, dy, dx, creep, 0)
        slope_y = _back_substitute(p, _BLUR_DOWN, dy, dx, creep, slope_x)

        angle = np.arctan2(2 * edge_xy, edge_yy - edge_xx) / 2
        down, across = np.cos(angle), np.sin(angle)
        for _ in range(2):
            energy = p[_DOWN, _DOWN] * down**2 + 2 * p[_ACROSS, _DOWN] * down * across + p[_ACROSS, _ACROSS] * across**2
            edge_energy = edge_yy * down**2 + 2 * edge_xy * down * across + edge_xx * across**2
            is_edge = energy < _LONE_EDGE * edge_energy
            precision = (edge_energy if is_edge else energy) / noise - _PRECISION_OF_NOISE
            if precision > 0 and np.isfinite(dy + dx + edge_dy + edge_dx):
                row = out[count]
                row[0], row[1] = places[block, 0], places[block, 1]
                row[2], row[3] = down, across
                row[6] = slope_y * down + slope_x * across
                if is_edge:
                    row[4] = edge_dy * down + edge_dx * across
                    row[5] = 1 / precision + _EDGE_BIAS**2 * blur_energy / edge_energy + _LEAST_EDGE_ERROR**2
                    row[7] = creep_y * down + creep_x * across
                else:
                    row[4] = dy * down + dx * across
                    row[5] = 1 / precision + _TEXTURE_BIAS**2 * (blur_energy + creep_energy) / energy
                    row[7] = 0
                count += 1
            down, across = -across, down
    return out[:count]


@jit_inline
def _eliminate(products: Array, k: int, floor: float) -> None:
    """Take term `k` out of the terms after it, as one step of Gaussian elimination."""
    products[k, k] = max(products[k, k], 0) + floor
    for i in range(k + 1, _TERMS):
        ratio = products[i, k] / products[k, k]
        for j in range(k + 1, i + 1):
            products[i, j] -= ratio * products[j, k]


@jit_inline
def _solve_shift(products: Array, down: float, across: float, floor: float) -> tuple[float, float]:
    """Solve the 2 x 2 system of the gradients for a right-hand side."""
    yy, xy, xx = products[_DOWN, _DOWN] + floor, products[_ACROSS, _DOWN], products[_ACROSS, _ACROSS] + floor
    determinant = yy * xx - xy * xy
    return (xx * down - xy * across) / determinant, (yy * across - xy * down) / determinant


@jit_inline
def _back_substitute(products: Array, k: int, dy: float, dx: float, creep: float, slope_x: float) -> float:
    """Return the coefficient of term `k`, given those of the terms after it."""
    explained = dy * products[_DOWN, k] + dx * products[_ACROSS, k]
    explained += creep * products[_CREEP, k] if k < _CREEP else 0
    explained += slope_x * products[_BLUR_ACROSS, k] if k < _BLUR_ACROSS else 0
    return (products[_DIFFERENCE, k] - explained) / products[k, k]  # type: ignore[no-any-return]
