"""The shift, or the shift with rotation and zoom, between two views that differ in focus.

It is Gauss-Newton on a pyramid. A view that is more blurred looks like one that has grown, so each block of the
image gets its own terms for blur and contrast. Blocks that still fit badly count for little.
"""

from typing import Any

import cv2
import numpy as np

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.homographies import centre_of
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.jit import f32, jit_inline, jit_sum
from napari_blurkit._image.resampling import downsample_mean
from napari_blurkit._register.dust import standardised
from napari_blurkit._register.warp import to_opencv_matrix

_BLOCK, _TERMS = 16, 7
_COARSEST_SIDE = 64
_MOST_STEPS, _SETTLED_PIXELS = 12, 0.01
_LEAST_LIKENESS = 0.3
"""Views that correlate less than this at some scale share only noise there."""


def pyramid_of(view: Array, dust: Mask) -> list[Floats]:
    """Prepare a view for `register`: its bands from full size down, with dust and missing pixels painted over."""
    levels = [inpaint(np.where(dust | ~np.isfinite(view), f32(np.nan), standardised(view)))]
    while min(levels[-1].shape) >= 2 * _COARSEST_SIDE:
        rows, cols = (side // 2 for side in levels[-1].shape)
        levels.append(downsample_mean(levels[-1][: 2 * rows, : 2 * cols], 2))
    return [_band(level) for level in levels]


def register(fixed: list[Floats], moving: list[Floats], model: str) -> Array:
    """Return the 3 x 3 matrix that maps (row, column) in `fixed` to the same spot of the scene in `moving`.

    `model` is "shift" or "similarity". Views with nothing in common give no motion.
    """
    if min(fixed[0].shape) < 2 * _BLOCK:
        return np.eye(3)
    motion = unbin_motion(_best_shift(fixed[-1], moving[-1]), 0.5)
    for pair in zip(reversed(fixed), reversed(moving), strict=True):
        motion = _refined(*pair, unbin_motion(motion, 2), 2 if model == "shift" else 4)
    return motion if not np.allclose(motion, np.eye(3), atol=1e-9) else np.eye(3)


def unbin_motion(motion: Array, factor: float) -> Array:
    """Express a motion that was found on binned views in the pixels of the unbinned ones."""
    grid = np.array([[factor, 0, (factor - 1) / 2], [0, factor, (factor - 1) / 2], [0, 0, 1]])
    return grid @ motion @ np.linalg.inv(grid)  # type: ignore[no-any-return]


def _band(view: Floats) -> Array:
    """Drop the noise, and the shading, which stays with the optics."""
    return cv2.GaussianBlur(view, (0, 0), 1.2) - cv2.blur(cv2.blur(view, (11, 11)), (11, 11))


def _best_shift(fixed: Floats, moving: Floats) -> Array:
    """Search all whole-pixel shifts up to a fifth of the frame."""
    my, mx = (side // 5 for side in fixed.shape)
    likeness = cv2.matchTemplate(moving, fixed[my:-my, mx:-mx], cv2.TM_CCOEFF_NORMED)
    motion = np.eye(3)
    # A repeating pattern matches in many places, so a far match must be clearly better than a near one.
    distance = np.hypot(*np.ogrid[-1 : 1 : likeness.shape[0] * 1j, -1 : 1 : likeness.shape[1] * 1j])
    if likeness.max() > 2 * _LEAST_LIKENESS:
        motion[:2, 2] = np.subtract(np.unravel_index((likeness - 0.2 * distance).argmax(), likeness.shape), (my, mx))
    return motion


def _refined(fixed: Floats, moving: Floats, start: Array, unknowns: int) -> Array:
    """Improve a motion on one level, unless the views have too little in common there."""
    motion, size = start, fixed.shape[::-1]
    centre, radius = centre_of(fixed.shape), max(fixed.shape) / 2
    used = [*range(unknowns), -3, -2, -1]
    for _ in range(_MOST_STEPS):
        checkpoint()
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        moved = cv2.warpAffine(moving, to_opencv_matrix(motion), size, flags=flags, borderValue=(np.nan,))
        products = _block_products(fixed, moved)[:, used][:, :, used]
        products = products[np.isfinite(products[:, -2, -2])]
        difference, common = products[:, -3, -3].sum() / 4, products[:, -1, -1].sum()
        if not common > 0:
            return start
        step = np.pad(_solve(products), (0, 4 - unknowns))
        zoom, turn = step[2:] / radius
        change = np.array([[1 + zoom, -turn, 0], [turn, 1 + zoom, 0], [0, 0, 1]])
        change[:2, 2] = centre + step[:2] - change[:2, :2] @ centre
        motion = motion @ change
        if np.abs(step).max() < _SETTLED_PIXELS:
            break
    return motion if (common - difference) / (common + difference) > _LEAST_LIKENESS else start


@jit_sum
def _block_products(fixed: Floats, moved: Array) -> Array:
    """Return each block's matrix of inner products of the terms for shift, zoom, turn, residual, blur and contrast."""
    rows, cols = fixed.shape
    down, across = (rows - _BLOCK // 2) // _BLOCK, (cols - _BLOCK // 2) // _BLOCK
    radius, products = f32(max(rows, cols) / 2), np.empty((down * across, _TERMS, _TERMS))
    terms = np.empty((_TERMS, _BLOCK**2), np.float32)
    for block in range(len(products)):
        top = (rows - down * _BLOCK) // 2 + block // across * _BLOCK
        left = (cols - across * _BLOCK) // 2 + block % across * _BLOCK
        for row in range(_BLOCK):
            for col in range(_BLOCK):
                y, x, n = top + row, left + col, row * _BLOCK + col
                mean = _mean_at(fixed, moved, y, x)
                above, below = _mean_at(fixed, moved, y - 1, x), _mean_at(fixed, moved, y + 1, x)
                before, after = _mean_at(fixed, moved, y, x - 1), _mean_at(fixed, moved, y, x + 1)
                gy, gx = (below - above) / f32(2), (after - before) / f32(2)
                lever_y, lever_x = f32(y - (rows - 1) / 2) / radius, f32(x - (cols - 1) / 2) / radius
                terms[0, n], terms[1, n] = gy, gx
                terms[2, n], terms[3, n] = gy * lever_y + gx * lever_x, gx * lever_y - gy * lever_x
                terms[4, n] = fixed[y, x] - moved[y, x]
                terms[5, n], terms[6, n] = above + below + before + after - f32(4) * mean, mean
        for i in range(_TERMS):
            for j in range(i + 1):
                total = f32(0)
                for n in range(_BLOCK**2):
                    total += terms[i, n] * terms[j, n]
                products[block, i, j] = products[block, j, i] = total
    return products


@jit_inline
def _mean_at(first: Floats, second: Floats, y: int, x: int) -> Any:
    return (first[np.uintp(y), np.uintp(x)] + second[np.uintp(y), np.uintp(x)]) / f32(2)


def _solve(products: Array) -> Array:
    """Find the step from block products whose rows are the motion's terms, the residual, then blur and contrast."""
    tiny = 1e-6 * products[:, -1, -1].mean()
    own, cross = products[:, -2:, -2:] + tiny * np.eye(2), products[:, :-2, -2:]
    reduced = products[:, :-2, :-2] - cross @ np.linalg.solve(own, cross.swapaxes(1, 2))
    misfit = np.maximum(reduced[:, -1, -1], 0)
    normal = np.tensordot(1 / (misfit + np.median(misfit) + tiny), reduced, axes=1)
    curvature = normal[:-1, :-1]
    damping = 1e-3 * np.trace(curvature) / len(curvature) + 1e-12
    return np.linalg.solve(curvature + damping * np.eye(len(curvature)), normal[:-1, -1])
