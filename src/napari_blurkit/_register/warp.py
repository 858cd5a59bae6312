"""Affine warps: of a whole image, and of one tile of a plane that may be too large to hold.

A motion is a 3 x 3 matrix on (row, column, 1). It maps the result's coordinates to the source's.
"""

from collections.abc import Callable

import cv2
import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._register.lanczos import RADIUS, warp_lanczos


def to_opencv_matrix(motion: Array) -> Array:
    """Turn a 3 x 3 matrix on (row, column) into the 2 x 3 one on (x, y) that OpenCV takes."""
    return motion[np.ix_([1, 0], [1, 0, 2])]


def warp_affine(image: Floats, motion: Array) -> Floats:
    """Interpolate an image linearly onto the grid that `motion` maps from. What it does not cover is NaN."""
    if np.array_equal(motion, np.eye(3)):
        return image.copy()
    rows, cols = image.shape
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    warped: Array = cv2.warpAffine(image, to_opencv_matrix(motion), (cols, rows), flags=flags, borderValue=(np.nan,))
    return warped


def warp_tile(
    read: Callable[[Box], Array], plane: Box, tile: Box, motion: Array, interpolate: bool
) -> tuple[Array, Mask]:
    """Return `tile` as (samples, Y, X) in the plane's dtype, and where it falls inside the plane.

    `motion` maps the tile's coordinates to the plane's, and `read` gives a part of the plane as (samples, Y, X).
    Without `interpolate`, each pixel is a copy of the nearest one.
    """
    if np.array_equal(motion, np.eye(3)):
        return read(tile), np.ones(tile.shape, bool)
    corners = _map_corners(tile, motion)
    source = _source_box(corners, plane)
    local_motion = motion.copy()
    local_motion[:2, 2] = corners[:, 0] - source.corner
    resample = warp_lanczos if interpolate else _resample_nearest
    warped = resample(read(source), local_motion, tile.shape)
    return warped, _is_inside_source(local_motion, tile.shape, source.shape)


def _map_corners(tile: Box, motion: Array) -> Array:
    """Return where a tile's corner pixels go, as (2, 4), with the top left one first."""
    top, bottom = tile.rows[0], tile.rows[-1]
    left, right = tile.cols[0], tile.cols[-1]
    corners = [(top, left, 1), (top, right, 1), (bottom, left, 1), (bottom, right, 1)]
    mapped: Array = motion[:2] @ np.transpose(corners)
    return mapped


def _source_box(corners: Array, plane: Box) -> Box:
    """Return the part of the plane that is needed to interpolate between some corners."""
    # Clipped, not intersected: a tile that falls outside altogether still gets the nearest edge.
    last_pixel = np.subtract(plane.shape, 1)[:, np.newaxis]
    rows, cols = np.clip(corners, 0, last_pixel).astype(int)
    bounds = Box(range(rows.min(), rows.max() + 1), range(cols.min(), cols.max() + 1))
    return bounds.grown(RADIUS + 1) & plane


def _resample_nearest(planes: Array, motion: Array, shape: tuple[int, int]) -> Array:
    """Copy the nearest pixels. It is their indices that are warped, so that any dtype works."""
    indices = np.arange(planes[0].size, dtype=np.int32).reshape(planes.shape[1:])
    flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
    matrix = to_opencv_matrix(motion)
    nearest: Array = cv2.warpAffine(indices, matrix, shape[::-1], flags=flags, borderMode=cv2.BORDER_REPLICATE)
    return planes.reshape(len(planes), -1).take(nearest, axis=1)


def _is_inside_source(motion: Array, shape: tuple[int, int], source_shape: tuple[int, int]) -> Mask:
    """Say which pixels of a grid are mapped to between -0.5 and ``side - 0.5`` on both axes of the source."""
    y = np.arange(shape[0], dtype=np.float32)[:, np.newaxis]
    x = np.arange(shape[1], dtype=np.float32)
    inside = np.ones(shape, bool)
    for (per_y, per_x, offset), side in zip(motion[:2].astype(np.float32), source_shape, strict=True):
        # Each test compares a column with a row, and is skipped if no pixel can fail it.
        x_term = per_x * x
        lower_limit = -0.5 - offset - per_y * y
        upper_limit = side - 0.5 - offset - per_y * y
        if lower_limit.max() >= x_term.min():
            inside &= lower_limit < x_term
        if x_term.max() >= upper_limit.min():
            inside &= x_term < upper_limit
    return inside
