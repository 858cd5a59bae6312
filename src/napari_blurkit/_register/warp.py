"""Resampling one tile of a plane through an affine motion."""

from collections.abc import Callable

import cv2
import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.typing import Array, Mask
from napari_blurkit._register.lanczos import RADIUS, resampled


def to_opencv_matrix(motion: Array) -> Array:
    """Turn a 3 x 3 matrix on (row, column) into the 2 x 3 one on (x, y) that OpenCV takes."""
    return motion[np.ix_([1, 0], [1, 0, 2])]


def warp_tile(
    read: Callable[[Box], Array], plane: Box, tile: Box, motion: Array, interpolate: bool
) -> tuple[Array, Mask]:
    """Return `tile` as (samples, Y, X) in the plane's dtype, and where it falls inside the plane.

    `motion` maps the tile's coordinates to the plane's, and `read` gives a part of the plane as (samples, Y, X).
    Without `interpolate`, each pixel is a copy of the nearest one.
    """
    if np.array_equal(motion, np.eye(3)):
        return read(tile), np.ones(tile.shape, bool)
    ends = [(y, x, 1) for y in (tile.rows[0], tile.rows[-1]) for x in (tile.cols[0], tile.cols[-1])]
    corners = motion[:2] @ np.transpose(ends)
    # Clipped, not intersected: a tile that falls outside altogether still gets the nearest edge.
    reached = np.clip(corners, 0, np.subtract(plane.shape, 1)[:, np.newaxis]).astype(int)
    needed = Box(*(range(axis.min(), axis.max() + 1) for axis in reached)).grown(RADIUS + 1) & plane
    local = motion.copy()
    local[:2, 2] = corners[:, 0] - needed.corner
    move = resampled if interpolate else _nearest
    return move(read(needed), local, tile.shape), _covered(local, tile.shape, needed.shape)


def _nearest(planes: Array, motion: Array, shape: tuple[int, int]) -> Array:
    places = np.arange(planes[0].size, dtype=np.int32).reshape(planes.shape[1:])
    flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
    chosen: Array = cv2.warpAffine(
        places, to_opencv_matrix(motion), shape[::-1], flags=flags, borderMode=cv2.BORDER_REPLICATE
    )
    return planes.reshape(len(planes), -1).take(chosen, axis=1)


def _covered(motion: Array, shape: tuple[int, int], source: tuple[int, int]) -> Mask:
    rows, cols = np.arange(shape[0], dtype=np.float32)[:, np.newaxis], np.arange(shape[1], dtype=np.float32)
    inside = np.ones(shape, bool)
    for (down, across, first), side in zip(motion[:2].astype(np.float32), source, strict=True):
        for low, high in (
            (-0.5 - first - down * rows, across * cols),
            (across * cols, side - 0.5 - first - down * rows),
        ):
            if low.max() >= high.min():
                inside &= low < high
    return inside
