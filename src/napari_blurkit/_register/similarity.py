"""The shift, or the shift with rotation and zoom, between two views that differ in focus.

It is Gauss-Newton on a pyramid. A view that is more blurred looks like one that has grown, so each block of the
image gets its own terms for blur and contrast. Blocks that still fit badly count for little.
"""

import cv2
import numpy as np

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._register.dust import standardised
from napari_blurkit._register.warp import for_opencv

_BLOCK = 16
_COARSEST_SIDE = 64
_MOST_STEPS, _SETTLED_PIXELS = 12, 0.01
_LEAST_LIKENESS = 0.3
"""Views that correlate less than this at some scale share only noise there."""


def register(fixed: Array, moving: Array, dust: Mask, model: str) -> Array:
    """Return the 3 x 3 matrix that maps (row, column) in `fixed` to the same spot of the scene in `moving`.

    `model` is "shift" or "similarity". Views with nothing in common give no motion.
    """
    if min(fixed.shape) < 2 * _BLOCK:
        return np.eye(3)
    missing = dust | ~np.isfinite(fixed) | ~np.isfinite(moving)
    levels = [np.stack([_painted_over(standardised(view), missing) for view in (fixed, moving)])]
    while min(levels[-1].shape[1:]) >= 2 * _COARSEST_SIDE:
        rows, cols = (side // 2 for side in levels[-1].shape[1:])
        cropped = levels[-1][:, : 2 * rows, : 2 * cols]
        levels.append(np.stack([cv2.resize(view, (cols, rows), interpolation=cv2.INTER_AREA) for view in cropped]))

    motion = enlarged(_best_shift(*map(_band, levels[-1])), 0.5)
    for pair in reversed(levels):
        motion = _refined(_band(pair[0]), _band(pair[1]), enlarged(motion, 2), 2 if model == "shift" else 4)
    return motion if not np.allclose(motion, np.eye(3), atol=1e-9) else np.eye(3)


def enlarged(motion: Array, factor: float) -> Array:
    """Express a motion that was found on binned views in the pixels of the unbinned ones."""
    grid = np.array([[factor, 0, (factor - 1) / 2], [0, factor, (factor - 1) / 2], [0, 0, 1]])
    return grid @ motion @ np.linalg.inv(grid)  # type: ignore[no-any-return]


def _painted_over(view: Floats, missing: Mask) -> Floats:
    """Replace missing pixels by their surroundings, taken from further and further away."""
    known, sigma = ~missing, 2
    while not known.all() and sigma <= 16:
        weight = cv2.GaussianBlur(known.astype(np.float32), (0, 0), sigma)
        around = cv2.GaussianBlur(view * known, (0, 0), sigma) / np.maximum(weight, 1e-6)
        view, known, sigma = np.where(known, view, around), known | (weight > 0.2), 2 * sigma
    return view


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
    centre, radius = (np.array(fixed.shape) - 1) / 2, max(fixed.shape) / 2
    y, x = (
        ((axis - middle) / radius).astype(np.float32)
        for axis, middle in zip(np.ogrid[: size[1], : size[0]], centre, strict=True)
    )
    for _ in range(_MOST_STEPS):
        checkpoint()
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        moved = cv2.warpAffine(moving, for_opencv(motion), size, flags=flags, borderValue=(np.nan,))
        mean = (fixed + moved) / 2
        gy, gx = (cv2.Sobel(mean, cv2.CV_32F, dx, dy, ksize=1, scale=0.5) for dx, dy in ((0, 1), (1, 0)))
        terms = [gy, gx, gy * y + gx * x, gx * y - gy * x][:unknowns]
        products = _block_products([*terms, fixed - moved, cv2.Laplacian(mean, cv2.CV_32F), mean])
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


def _block_products(planes: list[Array]) -> Array:
    """Return the planes' matrix of inner products in each block that has no missing pixel."""
    rows, cols = ((side - _BLOCK // 2) // _BLOCK for side in planes[0].shape)
    top, left = ((side - count * _BLOCK) // 2 for side, count in zip(planes[0].shape, (rows, cols), strict=True))
    blocks = np.empty((rows, cols, len(planes), _BLOCK, _BLOCK), np.float32)
    for n, plane in enumerate(planes):
        inner = plane[top : top + rows * _BLOCK, left : left + cols * _BLOCK]
        blocks[:, :, n] = inner.reshape(rows, _BLOCK, cols, _BLOCK).swapaxes(1, 2)
    flat = blocks.reshape(rows * cols, len(planes), -1)
    with np.errstate(invalid="ignore"):
        products = (flat @ flat.swapaxes(1, 2)).astype(float)
    return products[np.isfinite(products).all((1, 2))]  # type: ignore[no-any-return]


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
