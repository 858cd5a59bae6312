"""Drawn shapes: lists of (row, column) vertices in a plane's pixels."""

from dataclasses import dataclass
from math import ceil, floor
from typing import Any

import cv2
import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from napari_blurkit._arrays.box import Box
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array, Mask

_ELLIPSE_VERTICES = 64
"""More follow a large ellipse more closely."""
_SUBPIXEL_BITS = 4


def outline(kind: str, points: ArrayLike) -> Array:
    """Turn one of napari's shapes into vertices. It keeps an ellipse as the corners of the box around it."""
    vertices = np.asarray(points, float)[:, -2:]
    if kind == "path":
        return vertices[[0, -1]]
    if kind != "ellipse" or len(vertices) != 4:
        return vertices
    angles = np.linspace(0, 2 * np.pi, _ELLIPSE_VERTICES, endpoint=False)[:, np.newaxis]
    first_semiaxis = (vertices[1] - vertices[0]) / 2
    second_semiaxis = (vertices[3] - vertices[0]) / 2
    ellipse: Array = vertices.mean(0) + np.cos(angles) * first_semiaxis + np.sin(angles) * second_semiaxis
    return ellipse


def checked_shapes(shapes: Any, name: str, areas: bool = False) -> list[Array]:
    """Return each shape as (vertices, 2). Coordinates before the last two, such as a slice's, are left out.

    Two vertices are a line, which is refused if only `areas` will do.
    """
    try:
        found = [np.asarray(shape, float) for shape in shapes]
    except (TypeError, ValueError):
        found = [np.empty(0)]
    if any(shape.ndim != 2 or min(shape.shape) < 2 or not np.isfinite(shape).all() for shape in found):
        raise InputError(f"{name} must be a list of shapes, each of two or more (row, column) points.")
    if not found:
        raise InputError(f"There are no {name}. Draw at least one shape, or do without.")
    if areas and (lines := [n for n, shape in enumerate(found) if len(shape) == 2]):
        raise InputError(f"Number {lines[0]} of the {name} is a line, which has no inside. Draw a box or a polygon.")
    return [shape[:, -2:] for shape in found]


def last_box(shapes: object, plane: Box, least: int) -> Box:
    """Return the part of `plane` in the box around the last shape, or all of it if there are no shapes."""
    if shapes is None:
        return plane
    box = Region.of(checked_shapes(shapes, "shapes", areas=True)[-1], plane).box
    if min(box.shape) < least:
        size = "{} x {} pixels".format(*box.shape) if box else "none"
        raise InputError(f"The shape covers {size} of the image. Draw a box of at least {least} x {least}.")
    return box


@dataclass(frozen=True, eq=False)
class Region:
    """The inside of a shape."""

    box: Box
    polygon: Array | None
    """In the box's own pixels. None means all of the box."""

    @classmethod
    def of(cls, vertices: Array, plane: Box) -> "Region":
        """Find the part of `plane` in a polygon or, for two vertices, in the box with those corners."""
        low, high = vertices.min(0), vertices.max(0)
        top, left = map(ceil, low)
        bottom, right = map(floor, high)
        box = plane & Box(range(top, bottom + 1), range(left, right + 1))
        on_corners = (np.isclose(vertices, low) | np.isclose(vertices, high)).all()
        upright = np.isclose(vertices, np.roll(vertices, 1, axis=0)).any(1).all()
        is_box = len(vertices) == 2 or (len(vertices) == 4 and on_corners and upright)
        return cls(box, None if is_box else vertices - box.corner)

    def cut(self, data: da.Array) -> da.Array:
        """Cut the region out of (..., Y, X, samples). What is in its box but not in it becomes NaN."""
        part: da.Array = data[..., *self.box.slices, :]
        if self.polygon is None:
            return part
        inside = da.map_blocks(self._inside, chunks=part.chunks[-3:-1], meta=np.empty((0, 0), bool))
        masked: da.Array = da.where(inside[..., np.newaxis], part, np.float32(np.nan))
        return masked

    def _inside(self, block_info: dict[None, Any]) -> Mask:
        (top, bottom), (left, right) = block_info[None]["array-location"]
        xy = (np.asarray(self.polygon) - (top, left))[:, ::-1]
        fixed_point = np.rint(xy * 2**_SUBPIXEL_BITS).astype(np.int32)
        canvas = np.zeros((bottom - top, right - left), np.uint8)
        return cv2.fillPoly(canvas, [fixed_point], 1, shift=_SUBPIXEL_BITS) > 0
