"""The part of an image that a blind method learns from."""

from collections.abc import Mapping
from typing import Any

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


def estimation_box(planes: Stack, shapes: Any, least: int) -> Box:
    """Return the box around the last shape, or else the middle of the plane, as much as can be searched."""
    box = last_box(shapes, planes.plane, least)
    return Box(*(side[max(0, (len(side) - _SEARCHED_SIDE) // 2) :][:_SEARCHED_SIDE] for side in (box.rows, box.cols)))


def read_brightness(planes: Stack, box: Box, along: str = "", place: Mapping[str, int] | None = None) -> Array:
    """Read the brightness in `box` of a plane, or of each on the axis `along`, averaged over channels.

    On the axes that `place` does not name, it is the middle plane.
    """
    kept = [axis for axis in planes.mapped if axis in (along, "C")]
    index = [
        slice(None) if axis in kept else (place or {}).get(axis, (n - 1) // 2)
        for axis, n in zip(planes.mapped, planes.data.shape, strict=False)
    ]
    greys = brightness(read(Region(box, None).cut(planes.data[*index])))
    return (greys.mean(kept.index("C")) if "C" in kept else greys).reshape(-1, *box.shape)


def to_unit_range(grey: Array) -> Floats:
    """Stretch a plane to about 0 to 1, and fill its holes."""
    return inpaint_seamlessly(Normalization.of(grey[..., np.newaxis]).levels(grey)) / np.float32(WHITE)


def most_textured_window(unit: Floats, side: int) -> tuple[slice, slice]:
    """Find the window that has most edges in its poorest direction, and few saturated pixels."""
    soft = cv2.GaussianBlur(unit, (0, 0), 2)
    down, across = np.gradient(soft)
    length = np.hypot(down, across) + np.float32(1e-6)
    trusted = cv2.erode((soft < 0.97).astype(np.uint8), np.ones((15, 15), np.uint8))
    window = min(side, unit.shape[1]), min(side, unit.shape[0])
    a, b, c = (
        cv2.blur(trusted * term / length, window, anchor=(0, 0))
        for term in (down * down, down * across, across * across)
    )
    poorest = (a + c - np.hypot(a - c, 2 * b))[: unit.shape[0] - window[1] + 1, : unit.shape[1] - window[0] + 1]
    top, left = np.unravel_index(poorest.argmax(), poorest.shape)
    return slice(top, top + side), slice(left, left + side)
