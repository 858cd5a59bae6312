"""Resampling one tile of a plane through an affine motion."""

from collections.abc import Callable

import cv2
import numpy as np

from napari_blurkit._core.tiles import Box
from napari_blurkit._core.typing import Array, Mask

_KERNEL_RADIUS = 5


def for_opencv(motion: Array) -> Array:
    """Turn a 3 x 3 matrix on (row, column) into the 2 x 3 one on (x, y) that OpenCV takes."""
    return motion[np.ix_([1, 0], [1, 0, 2])]


def warp_tile(
    read: Callable[[Box], Array], plane: Box, tile: Box, motion: Array, interpolate: bool, level: float
) -> tuple[Array, Mask]:
    """Return `tile` as (Y, X, samples), and where it falls inside the plane.

    `motion` maps the tile's coordinates to the plane's, and `read` gives a part of the plane. Without
    `interpolate`, each pixel is a copy of the nearest one. `level` is any typical intensity: it is taken off
    meanwhile, because the interpolation's weights do not sum to 1 exactly enough for a large offset.
    """
    if np.array_equal(motion, np.eye(3)):
        return read(tile), np.ones(tile.shape, bool)
    rows, cols = np.array(tile.rows)[:, np.newaxis], np.array(tile.cols)
    at = [line[0] * rows + (line[1] * cols + line[2]) for line in motion[:2]]
    inside = (at[0] > -0.5) & (at[0] < plane.shape[0] - 0.5) & (at[1] > -0.5) & (at[1] < plane.shape[1] - 0.5)
    # Clipped, not intersected: a tile that falls outside altogether still gets the nearest edge.
    ends = [
        np.clip([axis.min(), axis.max()], 0, side - 1).astype(int) for axis, side in zip(at, plane.shape, strict=True)
    ]
    needed = Box(*(range(low, high + 1) for low, high in ends)).grown(_KERNEL_RADIUS) & plane
    source, corner = read(needed), needed.corner

    if not interpolate:
        y, x = (np.clip(np.rint(a).astype(int) - c, 0, n - 1) for a, c, n in zip(at, corner, needed.shape, strict=True))
        return source[y, x], inside
    local = motion.copy()
    local[:2, 2] = at[0][0, 0] - corner[0], at[1][0, 0] - corner[1]
    dtype, flags = np.result_type(source, np.float32), cv2.INTER_LANCZOS4 | cv2.WARP_INVERSE_MAP
    planes = [
        cv2.warpAffine(sample, for_opencv(local), tile.shape[::-1], flags=flags, borderMode=cv2.BORDER_REPLICATE)
        for sample in np.subtract(np.moveaxis(source, -1, 0), level, dtype=dtype, order="C")
    ]
    return np.stack(planes, axis=-1) + level, inside
