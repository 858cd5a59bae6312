"""Displacement fields: finding a dense one, and the arithmetic on them.

A field is (Y, X, 2) and holds (across, down), as OpenCV's do. It leads from each pixel of a fixed view to the same
spot of the scene in a moving one.
"""

from functools import lru_cache

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._register.warp import to_opencv_matrix

_LEAST_SIDE = 48


class DenseFlow:
    """Kroeger and others' dense inverse search."""

    def __init__(self, fixed: Floats) -> None:
        """Prepare for views that are as bright as `fixed`."""
        soft = cv2.GaussianBlur(fixed, (0, 0), 1)
        self._black, self._gain = soft.min(), np.float32(235 / (np.ptp(soft) or 1))
        self._fixed = self._bytes(fixed)

    def __call__(self, moving: Floats) -> Floats:
        """Return the field from the fixed view to `moving`."""
        search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
        field = search.calc(self._fixed, self._bytes(moving), None)  # type: ignore[call-overload]
        return np.ascontiguousarray(field[: moving.shape[0], : moving.shape[1]])

    def _bytes(self, view: Floats) -> Array:
        levels = np.clip((view - self._black) * self._gain + np.float32(10.5), 0, 255).astype(np.uint8)
        # The search's pyramid needs room.
        return np.pad(
            levels, [(0, max(0, _LEAST_SIDE - side, max(view.shape) // 8 - side)) for side in view.shape], "edge"
        )


@lru_cache(4)
def pixel_grid(shape: tuple[int, ...]) -> Floats:
    """Return each pixel's own (column, row). Do not write to it."""
    return np.stack([*np.indices(shape, np.float32)[::-1]], -1)


def flow_from_affine(motion: Array, shape: tuple[int, ...], before: Floats | None = None) -> Floats:
    """Turn a 3 x 3 affine motion on (row, column) into a field. With `before`, the motion follows that field."""
    places = pixel_grid(shape) if before is None else pixel_grid(shape) + before
    return cv2.transform(places, to_opencv_matrix(motion)) - pixel_grid(shape)


def invert_flow(field: Floats) -> Floats:
    """Return the field that leads back."""
    back: Array = -field
    for _ in range(5):
        back = -cv2.remap(
            field, pixel_grid(field.shape[:2]) + back, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE
        )
    return back


def is_inside_frame(field: Floats) -> Mask:
    """Say where a field leads to a place inside the frame."""
    rows, cols = field.shape[:2]
    return cv2.inRange(pixel_grid((rows, cols)) + field, (-0.5, -0.5), (cols - 0.5, rows - 0.5)) > 0


def remap(pixels: Array, field: Floats, interpolation: int = cv2.INTER_CUBIC) -> tuple[Array, Mask]:
    """Bring a moving (Y, X, ...) onto the fixed grid as finite floats, and say where it really has a value."""
    places, shape = pixel_grid(field.shape[:2]) + field, pixels.shape[:2]
    seen = is_inside_frame(field)
    planes = np.moveaxis(pixels.reshape(*shape, -1), 2, 0).astype(np.result_type(pixels.dtype.type, np.float32), "C")
    if pixels.dtype.kind == "f" and not (known := np.isfinite(planes).all(0)).all():
        planes = np.stack([inpaint(np.where(known, plane, np.nan).astype(np.float32)) for plane in planes])
        seen &= (
            cv2.remap(known.astype(np.float32), places, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE) > 0.7
        )
    moved = np.empty((*seen.shape, len(planes)), planes.dtype)
    for k, plane in enumerate(planes):
        # The interpolation's weights do not sum to 1 exactly enough for a large offset.
        level = plane[shape[0] // 2, shape[1] // 2]
        moved[..., k] = cv2.remap(plane - level, places, None, interpolation, borderMode=cv2.BORDER_REPLICATE) + level
    return moved.reshape(*seen.shape, *pixels.shape[2:]), seen
