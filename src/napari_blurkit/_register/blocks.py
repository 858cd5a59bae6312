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

# The terms of a block's regression, in the order in which they are eliminated. The last is what they are to explain.
_LEVEL, _CONTRAST, _BLUR, _BLUR_DOWN, _BLUR_ACROSS, _CREEP, _DOWN, _ACROSS, _DIFFERENCE = range(9)
_TERMS = 9
# The columns of `_solve_blocks`' result.
_Y, _X, _DIRECTION_Y, _DIRECTION_X, _SHIFT, _VARIANCE, _BLUR_SLOPE, _EDGE_CREEP = range(8)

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
_TEXTURE_BIAS = 0.1
_EDGE_BIAS = 1.0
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
    places, products, unshared = _block_products(fixed, moving)
    table = _solve_blocks(places, products, unshared)
    return Displacements(
        place=table[:, _Y : _X + 1],
        direction=table[:, _DIRECTION_Y : _DIRECTION_X + 1],
        shift=table[:, _SHIFT],
        variance=table[:, _VARIANCE],
        blur_slope=table[:, _BLUR_SLOPE],
        creep=table[:, _EDGE_CREEP],
    )


@jit_sum
def _block_products(fixed: Floats, moving: Floats) -> tuple[Array, Array, Array]:
    """Return each block's centre, the lower triangle of its terms' inner products, and its unshared gradient energy."""
    rows, cols = fixed.shape
    block_rows = (rows - 2) // BLOCK
    block_cols = (cols - 2) // BLOCK
    block_count = block_rows * block_cols
    # The blocks are spread from edge to edge, where they tell most about a zoom.
    row_spacing = (rows - 2 - BLOCK) / max(block_rows - 1, 1)
    col_spacing = (cols - 2 - BLOCK) / max(block_cols - 1, 1)
    tops = np.rint(1 + np.arange(block_rows) * row_spacing).astype(np.int64)
    lefts = np.rint(1 + np.arange(block_cols) * col_spacing).astype(np.int64)
    places = np.empty((block_count, 2))
    products = np.empty((block_count, _TERMS, _TERMS))
    terms = np.empty((_TERMS, BLOCK**2), np.float32)
    unshared = np.empty(block_count)
    # The views at each pixel and at its four neighbours, flattened, so that what follows is one long loop.
    sums = np.empty((5, BLOCK**2), np.float32)
    differences = np.empty((3, BLOCK**2), np.float32)
    for block in range(block_count):
        top = tops[block // block_cols]
        left = lefts[block % block_cols]
        places[block, 0] = top + (BLOCK - rows) / 2
        places[block, 1] = left + (BLOCK - cols) / 2
        for row in range(BLOCK):
            y = np.uintp(top + row)
            above = np.uintp(top + row - 1)
            below = np.uintp(top + row + 1)
            for col in range(BLOCK):
                x = np.uintp(left + col)
                before = np.uintp(left + col - 1)
                after = np.uintp(left + col + 1)
                n = row * BLOCK + col
                sums[0, n] = fixed[y, x] + moving[y, x]
                sums[1, n] = fixed[above, x] + moving[above, x]
                sums[2, n] = fixed[below, x] + moving[below, x]
                sums[3, n] = fixed[y, before] + moving[y, before]
                sums[4, n] = fixed[y, after] + moving[y, after]
                differences[0, n] = fixed[y, x] - moving[y, x]
                differences[1, n] = fixed[below, x] - moving[below, x] - fixed[above, x] + moving[above, x]
                differences[2, n] = fixed[y, after] - moving[y, after] - fixed[y, before] + moving[y, before]

        # Sums in float32 would lose faint detail on a bright ground, so the middle pixel's values are taken off.
        # Here and below, ``x == x`` is false only for NaN.
        middle = BLOCK * (BLOCK + 1) // 2
        level = sums[0, middle] if sums[0, middle] == sums[0, middle] else f32(0)
        level_change = differences[0, middle] if differences[0, middle] == differences[0, middle] else f32(0)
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
            terms[_DIFFERENCE, n] = differences[0, n] - level_change if known else f32(0)

        for i in range(_TERMS):
            for j in range(i + 1):
                total = f32(0)
                for n in range(BLOCK**2):
                    total += terms[i, n] * terms[j, n]
                products[block, i, j] = total

        # What the views do not share is the gradient of their difference, less its mean.
        sum_y = f32(0)
        sum_x = f32(0)
        energy = f32(0)
        for n in range(BLOCK**2):
            gy = differences[1, n] * f32(0.25) if terms[_LEVEL, n] > 0 else f32(0)
            gx = differences[2, n] * f32(0.25) if terms[_LEVEL, n] > 0 else f32(0)
            sum_y += gy
            sum_x += gx
            energy += gy * gy + gx * gx
        unshared[block] = energy - (sum_y * sum_y + sum_x * sum_x) / products[block, _LEVEL, _LEVEL]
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
        edge_yy = p[_DOWN, _DOWN]
        edge_xy = p[_ACROSS, _DOWN]
        edge_xx = p[_ACROSS, _ACROSS]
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

        # The principal directions are the eigenvectors of the structure tensor.
        angle = np.arctan2(2 * edge_xy, edge_yy - edge_xx) / 2
        down, across = np.cos(angle), np.sin(angle)
        for _ in range(2):
            energy = p[_DOWN, _DOWN] * down**2 + 2 * p[_ACROSS, _DOWN] * down * across + p[_ACROSS, _ACROSS] * across**2
            edge_energy = edge_yy * down**2 + 2 * edge_xy * down * across + edge_xx * across**2
            is_edge = energy < _LONE_EDGE * edge_energy
            precision = (edge_energy if is_edge else energy) / noise - _PRECISION_OF_NOISE
            if precision > 0 and np.isfinite(dy + dx + edge_dy + edge_dx):
                row = out[count]
                row[_Y] = places[block, 0]
                row[_X] = places[block, 1]
                row[_DIRECTION_Y] = down
                row[_DIRECTION_X] = across
                row[_BLUR_SLOPE] = slope_y * down + slope_x * across
                if is_edge:
                    row[_SHIFT] = edge_dy * down + edge_dx * across
                    row[_VARIANCE] = 1 / precision + _EDGE_BIAS**2 * blur_energy / edge_energy + _LEAST_EDGE_ERROR**2
                    row[_EDGE_CREEP] = creep_y * down + creep_x * across
                else:
                    row[_SHIFT] = dy * down + dx * across
                    row[_VARIANCE] = 1 / precision + _TEXTURE_BIAS**2 * (blur_energy + creep_energy) / energy
                    row[_EDGE_CREEP] = 0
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
    yy = products[_DOWN, _DOWN] + floor
    xy = products[_ACROSS, _DOWN]
    xx = products[_ACROSS, _ACROSS] + floor
    determinant = yy * xx - xy * xy
    dy = (xx * down - xy * across) / determinant
    dx = (yy * across - xy * down) / determinant
    return dy, dx


@jit_inline
def _back_substitute(products: Array, k: int, dy: float, dx: float, creep: float, slope_x: float) -> float:
    """Return the coefficient of term `k`, given those of the terms after it."""
    explained = dy * products[_DOWN, k] + dx * products[_ACROSS, k]
    if k < _CREEP:
        explained += creep * products[_CREEP, k]
    if k < _BLUR_ACROSS:
        explained += slope_x * products[_BLUR_ACROSS, k]
    coefficient: float = (products[_DIFFERENCE, k] - explained) / products[k, k]
    return coefficient
