"""Choosing and reading the part of an image that a blind method estimates the blur in."""

from collections.abc import Mapping

import cv2
import numpy as np

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.regions import Region, last_box
from napari_blurkit._chunked.scheduler import read
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.inpainting import inpaint_seamlessly
from napari_blurkit._image.normalization import WHITE, Normalization, brightness

_SEARCHED_SIDE = 2048
"""In pixels. A larger area may hold a better window, and takes longer to read and to search."""
_SMOOTHING_SIGMA = 2
"""In pixels. More keeps noise from passing for edges, and hides fine ones."""
_SATURATED = 0.97
"""As a share of the range."""
_SATURATION_FOOTPRINT = np.ones((15, 15), np.uint8)
"""Edges this near to a saturated pixel do not count."""


def estimation_box(planes: Stack, shapes: object, least: int) -> Box:
    """Return the box around the last shape, or else the plane. Of a large one, only the middle is searched."""
    box = last_box(shapes, planes.plane, least)
    return Box(_middle_of(box.rows), _middle_of(box.cols))


def _middle_of(span: range) -> range:
    start = max(0, (len(span) - _SEARCHED_SIDE) // 2)
    return span[start : start + _SEARCHED_SIDE]


def read_brightness(planes: Stack, box: Box, along: str = "", place: Mapping[str, int] | None = None) -> Array:
    """Read the brightness in `box` of a plane, or of each on the axis `along`, as (plane, Y, X).

    Channels are averaged. On the other axes that `place` does not name, it is the middle plane.
    """
    place = place or {}
    whole_axes = [axis for axis in planes.mapped if axis in (along, "C")]
    index: list[slice | int] = []
    for axis, length in zip(planes.mapped, planes.mapped_shape, strict=True):
        if axis in whole_axes:
            index.append(slice(None))
        else:
            index.append(place.get(axis, (length - 1) // 2))
    cropped = Region(box, None).cut(planes.data[*index])
    greys = brightness(read(cropped))
    if "C" in whole_axes:
        greys = greys.mean(whole_axes.index("C"))
    return greys.reshape(-1, *box.shape)


def to_unit_range(grey: Array) -> Floats:
    """Stretch a plane to about 0 to 1, and fill its holes."""
    normalization = Normalization.of(grey[..., np.newaxis])
    return inpaint_seamlessly(normalization.levels(grey)) / np.float32(WHITE)


def most_textured_window(plane: Floats, side: int) -> tuple[slice, slice]:
    """Find the window of a plane from 0 to 1 that has most edges in its poorest direction, and few saturated pixels.

    That is where the smaller eigenvalue of the structure tensor is largest. Here the tensor is divided by the
    gradient's length, so that an edge counts by its contrast, and not by the square of that.
    """
    smooth = cv2.GaussianBlur(plane, (0, 0), _SMOOTHING_SIGMA)
    gradient_y, gradient_x = np.gradient(smooth)
    length = np.hypot(gradient_y, gradient_x) + np.float32(1e-6)
    unsaturated = cv2.erode((smooth < _SATURATED).astype(np.uint8), _SATURATION_FOOTPRINT)
    window_shape = (min(side, plane.shape[0]), min(side, plane.shape[1]))

    tensor_yy = window_means(unsaturated * (gradient_y * gradient_y) / length, window_shape)
    tensor_xy = window_means(unsaturated * (gradient_y * gradient_x) / length, window_shape)
    tensor_xx = window_means(unsaturated * (gradient_x * gradient_x) / length, window_shape)
    twice_smaller_eigenvalue = tensor_yy + tensor_xx - np.hypot(tensor_yy - tensor_xx, 2 * tensor_xy)
    top, left = np.unravel_index(twice_smaller_eigenvalue.argmax(), twice_smaller_eigenvalue.shape)
    return slice(top, top + side), slice(left, left + side)


def window_means(plane: Array, window_shape: tuple[int, int]) -> Array:
    """Return the mean in every window that fits in a plane, indexed by the window's first row and column."""
    rows, cols = window_shape
    means = cv2.blur(plane, (cols, rows), anchor=(0, 0))
    return means[: plane.shape[0] - rows + 1, : plane.shape[1] - cols + 1]
