"""Optical flow: estimating a dense displacement field, inverting one, and warping an image by one.

A flow field is (Y, X, 2) and holds (across, down) in pixels, as OpenCV's do. It leads from each pixel of the fixed
image to the same spot of the scene in the moving one.
"""

from functools import lru_cache

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._image.jit import f32, jit

_LEAST_SIDE = 48
_GREATEST_ASPECT_RATIO = 8
"""Smaller or narrower images are padded, because the search's pyramid needs room."""
_BYTE_BLACK = 10
_BYTE_SPAN = 235
"""The search takes 8-bit images. The fixed one is scaled to these levels, which leave room for noise at both ends."""
_INVERSION_ITERATIONS = 5
"""More invert a steep field more exactly, and take longer."""
_LEAST_KNOWN_SHARE = 0.7
"""An interpolated pixel is valid if more than this share of it comes from pixels that were not missing."""


class DenseFlow:
    """Optical flow by dense inverse search (Kroeger and others, 2016), as OpenCV implements it."""

    def __init__(self, fixed: Floats, finest_level: int = 1, patch_stride: int = 3) -> None:
        """Prepare for moving images that are as bright as `fixed`.

        The search ends on images that were halved `finest_level` times, with a patch every `patch_stride` pixels there.
        """
        self._finest_level = finest_level
        self._patch_stride = patch_stride
        smoothed = cv2.GaussianBlur(fixed, (0, 0), 1)
        self._black = float(smoothed.min())
        self._gain = _BYTE_SPAN / float(np.ptp(smoothed) or 1)
        self._fixed = self._to_padded_bytes(fixed)

    def __call__(self, moving: Floats) -> Floats:
        """Return the flow from the fixed image to `moving`."""
        search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
        search.setFinestScale(self._finest_level)
        search.setPatchStride(self._patch_stride)
        # OpenCV's type hints lack the None that asks for a new field.
        flow = search.calc(self._fixed, self._to_padded_bytes(moving), None)  # type: ignore[call-overload]
        rows, cols = moving.shape
        return np.ascontiguousarray(flow[:rows, :cols])

    def _to_padded_bytes(self, image: Floats) -> Array:
        offset = _BYTE_BLACK - self._black * self._gain
        levels = cv2.addWeighted(image, self._gain, image, 0, offset, dtype=cv2.CV_8U)  # This rounds and clips.
        least_side = max(_LEAST_SIDE, max(image.shape) // _GREATEST_ASPECT_RATIO)
        below, right = (max(0, least_side - side) for side in image.shape)
        return cv2.copyMakeBorder(levels, 0, below, 0, right, cv2.BORDER_REPLICATE)


@lru_cache(4)
def pixel_grid(shape: tuple[int, ...]) -> Floats:
    """Return the (column, row) of each pixel. The array is cached, so do not write to it."""
    rows, cols = np.indices(shape, np.float32)
    return np.stack([cols, rows], -1)


def flow_from_affine(motion: Array, shape: tuple[int, ...], before: Floats | None = None) -> Floats:
    """Turn a 3 x 3 affine motion on (row, column) into a flow field. A field `before` is applied first."""
    flow = np.zeros((*shape, 2), np.float32) if before is None else np.array(before, np.float32, order="C")
    _follow_by_affine(flow, (motion - np.eye(3)).astype(np.float32))
    return flow


@jit
def _follow_by_affine(flow: Floats, change: Floats) -> None:
    """Add the displacement of an affine motion at each place that `flow` leads to. `change` is its matrix, less 1."""
    rows, cols, _ = flow.shape
    down_per_y, down_per_x, down = change[0]
    across_per_y, across_per_x, across = change[1]
    for row in range(rows):
        line = flow[row].ravel()
        for col in range(cols):
            x = f32(np.int32(col)) + line[2 * col]
            y = f32(row) + line[2 * col + 1]
            line[2 * col] += across_per_y * y + across_per_x * x + across
            line[2 * col + 1] += down_per_y * y + down_per_x * x + down


def invert_flow(flow: Floats) -> Floats:
    """Return the field that leads back, by the fixed-point iteration ``inverse(x) = -flow(x + inverse(x))``."""
    grid = pixel_grid(flow.shape[:2])
    inverse = -flow
    for _ in range(_INVERSION_ITERATIONS):
        inverse = -_interpolate(flow, grid + inverse, cv2.INTER_LINEAR)
    return inverse


def is_inside_frame(flow: Floats) -> Mask:
    """Say where a flow field leads to a place inside the frame."""
    return _destinations(np.ascontiguousarray(flow))[1]


@jit
def _destinations(flow: Floats) -> tuple[Floats, Mask]:
    """Return the (column, row) that each pixel's flow leads to, and whether that is inside the frame."""
    rows, cols, _ = flow.shape
    right, bottom = f32(cols - 0.5), f32(rows - 0.5)
    coordinates = np.empty((rows, cols, 2), np.float32)
    is_inside = np.empty((rows, cols), np.bool_)
    for row in range(rows):
        steps = flow[row].ravel()
        places = coordinates[row].ravel()
        for col in range(cols):
            x = f32(np.int32(col)) + steps[2 * col]
            y = f32(row) + steps[2 * col + 1]
            places[2 * col] = x
            places[2 * col + 1] = y
            is_inside[row, col] = (x >= f32(-0.5)) & (x <= right) & (y >= f32(-0.5)) & (y <= bottom)
    return coordinates, is_inside


def remap(pixels: Array, flow: Floats, interpolation: int = cv2.INTER_CUBIC) -> tuple[Array, Mask]:
    """Warp a moving image of (Y, X, ...) onto the fixed grid.

    Return it as floats that are finite everywhere, and the mask of those that come from real pixels.
    """
    rows, cols = pixels.shape[:2]
    coordinates, valid = _destinations(np.ascontiguousarray(flow))
    float_type = np.result_type(pixels.dtype.type, np.float32)
    planes = np.ascontiguousarray(pixels.reshape(rows, cols, -1).transpose(2, 0, 1), float_type)
    if pixels.dtype.kind == "f" and not np.isfinite(planes).all():
        known = np.isfinite(planes).all(0)
        planes = np.stack([inpaint(np.where(known, plane, np.nan).astype(np.float32)) for plane in planes])
        valid &= _interpolate(known.astype(np.float32), coordinates, cv2.INTER_LINEAR) > _LEAST_KNOWN_SHARE

    warped = np.empty((*valid.shape, len(planes)), planes.dtype)
    for k, plane in enumerate(planes):
        # The interpolation's weights do not sum to 1 exactly enough for a large offset, so it is taken off first.
        offset = plane[rows // 2, cols // 2]
        np.add(_interpolate(plane - offset, coordinates, interpolation), offset, out=warped[..., k])
    return warped.reshape(*valid.shape, *pixels.shape[2:]), valid


def _interpolate(image: Array, coordinates: Array, interpolation: int) -> Array:
    """Sample an image at (column, row) coordinates. Beyond it, its border repeats."""
    return cv2.remap(image, coordinates, None, interpolation, borderMode=cv2.BORDER_REPLICATE)
