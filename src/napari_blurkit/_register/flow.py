"""Optical flow: estimating a dense displacement field, inverting one, and warping an image by one.

A flow field is (Y, X, 2) and holds (across, down) in pixels, as OpenCV's do. It leads from each pixel of the fixed
image to the same spot of the scene in the moving one.
"""

from functools import lru_cache

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.inpainting import inpaint
from napari_blurkit._register.warp import to_opencv_matrix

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

    def __init__(self, fixed: Floats) -> None:
        """Prepare for moving images that are as bright as `fixed`."""
        smoothed = cv2.GaussianBlur(fixed, (0, 0), 1)
        self._black = smoothed.min()
        self._gain = np.float32(_BYTE_SPAN / (np.ptp(smoothed) or 1))
        self._fixed = self._to_padded_bytes(fixed)

    def __call__(self, moving: Floats) -> Floats:
        """Return the flow from the fixed image to `moving`."""
        search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
        # OpenCV's type hints lack the None that asks for a new field.
        flow = search.calc(self._fixed, self._to_padded_bytes(moving), None)  # type: ignore[call-overload]
        rows, cols = moving.shape
        return np.ascontiguousarray(flow[:rows, :cols])

    def _to_padded_bytes(self, image: Floats) -> Array:
        offset = np.float32(_BYTE_BLACK + 0.5)  # The half makes the cast round.
        levels = np.clip((image - self._black) * self._gain + offset, 0, 255).astype(np.uint8)
        least_side = max(_LEAST_SIDE, max(image.shape) // _GREATEST_ASPECT_RATIO)
        padding = [(0, max(0, least_side - side)) for side in image.shape]
        return np.pad(levels, padding, "edge")


@lru_cache(4)
def pixel_grid(shape: tuple[int, ...]) -> Floats:
    """Return the (column, row) of each pixel. The array is cached, so do not write to it."""
    rows, cols = np.indices(shape, np.float32)
    return np.stack([cols, rows], -1)


def flow_from_affine(motion: Array, shape: tuple[int, ...], before: Floats | None = None) -> Floats:
    """Turn a 3 x 3 affine motion on (row, column) into a flow field. A field `before` is applied first."""
    grid = pixel_grid(shape)
    coordinates = grid if before is None else grid + before
    return cv2.transform(coordinates, to_opencv_matrix(motion)) - grid


def invert_flow(flow: Floats) -> Floats:
    """Return the field that leads back, by the fixed-point iteration ``inverse(x) = -flow(x + inverse(x))``."""
    grid = pixel_grid(flow.shape[:2])
    inverse = -flow
    for _ in range(_INVERSION_ITERATIONS):
        inverse = -_interpolate(flow, grid + inverse, cv2.INTER_LINEAR)
    return inverse


def is_inside_frame(flow: Floats) -> Mask:
    """Say where a flow field leads to a place inside the frame."""
    rows, cols = flow.shape[:2]
    coordinates = pixel_grid((rows, cols)) + flow
    return cv2.inRange(coordinates, (-0.5, -0.5), (cols - 0.5, rows - 0.5)) > 0


def remap(pixels: Array, flow: Floats, interpolation: int = cv2.INTER_CUBIC) -> tuple[Array, Mask]:
    """Warp a moving image of (Y, X, ...) onto the fixed grid.

    Return it as floats that are finite everywhere, and the mask of those that come from real pixels.
    """
    rows, cols = pixels.shape[:2]
    coordinates = pixel_grid(flow.shape[:2]) + flow
    valid = is_inside_frame(flow)
    float_type = np.result_type(pixels.dtype.type, np.float32)
    planes = np.moveaxis(pixels.reshape(rows, cols, -1), 2, 0).astype(float_type, "C")
    if pixels.dtype.kind == "f":
        known = np.isfinite(planes).all(0)
        if not known.all():
            planes = np.stack([inpaint(np.where(known, plane, np.nan).astype(np.float32)) for plane in planes])
            valid &= _interpolate(known.astype(np.float32), coordinates, cv2.INTER_LINEAR) > _LEAST_KNOWN_SHARE

    warped = np.empty((*valid.shape, len(planes)), planes.dtype)
    for k, plane in enumerate(planes):
        # The interpolation's weights do not sum to 1 exactly enough for a large offset, so it is taken off first.
        offset = plane[rows // 2, cols // 2]
        warped[..., k] = _interpolate(plane - offset, coordinates, interpolation) + offset
    return warped.reshape(*valid.shape, *pixels.shape[2:]), valid


def _interpolate(image: Array, coordinates: Array, interpolation: int) -> Array:
    """Sample an image at (column, row) coordinates. Beyond it, its border repeats."""
    return cv2.remap(image, coordinates, None, interpolation, borderMode=cv2.BORDER_REPLICATE)
