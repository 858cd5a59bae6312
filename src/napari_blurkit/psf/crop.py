"""The part of a plane that a method works on whole: all of it, or what the last shape marks."""

from typing import Any

import numpy as np
from scipy import ndimage

from napari_blurkit._arrays.regions import Region, checked_shapes
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.typing import Array

_LARGEST_SIDE = 4096
_JOLT, _SHARPEST_JUDGED = 0.35, 2.5


def cropped(planes: Stack, shapes: Any, least: int, what: str) -> Array:
    """Return (..., Y, X, samples) as floats, from the box around the last shape. A line stands for a square."""
    box = plane = planes.plane
    if shapes is not None:
        last = checked_shapes(shapes, "shapes")[-1]
        corners = np.array([last.min(0), last.max(0)])
        if len(last) == 2:
            corners = last.mean(0) + np.array([[-0.5], [0.5]]) * np.hypot(*np.ptp(last, axis=0))
        if not (box := Region.of(corners, plane).box):
            raise InputError(f"The shape is outside the image. Draw a box around {what}.")
    if min(box.shape) < least or max(box.shape) > _LARGEST_SIDE:
        size = "{} x {}".format(*box.shape)
        raise InputError(
            f"A region of {size} pixels will not do. Draw a box around {what}, {least} to {_LARGEST_SIDE} a side."
        )
    pixels = compute(Region(box, None).cut(planes.data), local=planes.source.in_memory)[0].astype(float)
    if not np.isfinite(pixels).all():
        raise InputError(f"The region has NaN or infinite pixels. Draw a box around {what} that has none.")
    return pixels


def refuse_clipping(plane: Array, shares: Array, what: str) -> None:
    """Refuse a plane that is cut off at its top or bottom value. `shares` is how far up the step each pixel should be.

    A clipped step reaches its limit with a jolt: pixels next to those at the limit are still far from it. A very
    sharp step does so too, and is clipped only if its other side is noisy.
    """
    for limit, side, name in ((plane.max(), shares > 0.9, "white"), (plane.min(), shares < 0.1, "black")):
        pinned = plane == limit
        if not side.any() or pinned[side].mean() < 0.6 or pinned.all():
            continue
        slopes = np.hypot(*np.gradient(plane))
        rim = ndimage.binary_dilation(pinned) & ~pinned & (abs(shares - 0.5) < 0.499)
        other = abs(shares - (name == "black")) < 0.02
        is_noisy = other.any() and np.median(slopes[other]) > 0.002 * np.ptp(plane)
        can_tell = is_noisy or np.ptp(plane) > _SHARPEST_JUDGED * slopes.max()
        if (
            can_tell
            and rim.any()
            and np.median(slopes[rim]) > _JOLT * np.quantile(slopes[abs(shares - 0.5) < 0.3], 0.5)
        ):
            raise InputError(
                f"The {what} is clipped: one side is cut off at {name}. Use another, or change the exposure."
            )
