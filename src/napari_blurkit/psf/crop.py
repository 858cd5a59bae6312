"""The part of a plane that a method works on whole: all of it, or what the last shape marks."""

import numpy as np

from napari_blurkit._arrays.regions import Region, checked_shapes
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array

_MAX_SIDE = 4096
"""In pixels. The region is held in memory, as float64."""


def crop_to_last_shape(planes: Stack, shapes: object, min_side: int, subject: str) -> Array:
    """Return (..., Y, X, samples) as floats, from the box around the last shape.

    `subject` is what the user should draw a box around, for the messages.
    """
    box = planes.plane
    if shapes is not None:
        last_shape = checked_shapes(shapes, "shapes")[-1]
        box = Region.of(_corners_around(last_shape), planes.plane).box
        if not box:
            raise InputError(f"The shape is outside the image. Draw a box around {subject}.")
    if min(box.shape) < min_side or max(box.shape) > _MAX_SIDE:
        rows, cols = box.shape
        raise InputError(
            f"A region of {rows} x {cols} pixels will not do. "
            f"Draw a box around {subject}, {min_side} to {_MAX_SIDE} a side."
        )
    (cropped,) = compute(Region(box, None).cut(planes.data), local=planes.source.in_memory)
    pixels = cropped.astype(float)
    if not np.isfinite(pixels).all():
        raise InputError(f"The region has NaN or infinite pixels. Draw a box around {subject} that has none.")
    return pixels


def _corners_around(shape: Array) -> Array:
    """Return two opposite corners of a shape's box. A line stands for a square whose side is its length."""
    if len(shape) > 2:
        return np.array([shape.min(0), shape.max(0)])
    centre = shape.mean(0)
    half_side = np.hypot(*np.ptp(shape, axis=0)) / 2
    return np.array([centre - half_side, centre + half_side])
