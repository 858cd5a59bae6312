"""CPBD: the share of edges whose blur goes unnoticed."""

from typing import Any

import cv2
import numpy as np

from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.jit import jit
from napari_blurkit._image.normalization import DisplayRange, NormalizedTile
from napari_blurkit.metrics.just_noticeable import FOVEA, just_noticeable_width
from napari_blurkit.metrics.score import Score, blocks_of

_LEAST_EDGE_SHARE = 0.002
_SQUARED_SLOPE = 4
_LONGEST_RUN = 100
_STEEPEST = np.tan(np.pi / 8)


@capability
def cpbd(image: Any, *, display_range: DisplayRange = None, axes: str | None = None) -> Any:
    """Measure the cumulative probability of blur detection: the share of vertical edges that look sharp.

    As published, it takes noise for sharpness. Where there may be noise, use `sharpness_index`.

    Parameters
    ----------
    image
        Grey or RGB. Each plane is scored on its own.
    display_range
        The values that are seen as black and as white. By default, each plane's own extremes.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    float or array
        From 0, blurred, to 1, sharp.

    References
    ----------
    N. Narvekar and L. Karam, IEEE Transactions on Image Processing 20 (9), 2011.
    """
    return CPBD.of(image, axes, display_range)


def _tally(picture: NormalizedTile) -> tuple[float, float]:
    if min(picture.grey.shape) < FOVEA:
        return 0, 0
    grey = np.rint(picture.grey)
    widths = blocks_of(_widths(grey, _vertical_edges(grey) & picture.known), FOVEA)
    has_edges = blocks_of(_canny(grey), FOVEA).mean((2, 3), keepdims=True) > _LEAST_EDGE_SHARE
    counted = has_edges & (widths > 0)
    unnoticed = widths <= just_noticeable_width(np.ptp(blocks_of(grey, FOVEA), (2, 3), keepdims=True))
    return (counted & unnoticed).sum(), counted.sum()


def _vertical_edges(grey: Floats) -> Mask:
    strength = np.square(cv2.Sobel(grey, -1, 1, 0, scale=1 / 8, borderType=cv2.BORDER_REPLICATE))
    # The authors' thinning keeps a peak along either axis, and their values depend on that.
    peaks = [(strength >= np.roll(strength, 1, axis)) & (strength > np.roll(strength, -1, axis)) for axis in (0, 1)]
    return (strength > _SQUARED_SLOPE) & (peaks[0] | peaks[1])


def _canny(grey: Floats) -> Mask:
    """Find edges with the usual automatic thresholds, for which 70% of the pixels are too weak to start one."""
    smoothed = cv2.GaussianBlur(grey, (0, 0), np.sqrt(2), borderType=cv2.BORDER_REPLICATE)
    across, down = (cv2.Sobel(smoothed, -1, *order, borderType=cv2.BORDER_REPLICATE) for order in ((1, 0), (0, 1)))
    strength, top = np.hypot(across, down), 64 * 256
    scale = top / (strength.max() or 1)
    high = (np.quantile(strength[::2, ::2], 0.7) * scale // 256 + 1) * 256
    return (
        cv2.Canny((across * scale).astype(np.int16), (down * scale).astype(np.int16), 0.4 * high, high, L2gradient=True)
        > 0
    )


@jit
def _widths(grey: Floats, edges: Mask) -> Array:
    """Return the distance between the extremes to the left and right of each edge pixel, as Marziliano does."""
    rows, cols = grey.shape
    widths = np.zeros((rows, cols), np.uint8)
    for y in range(1, rows - 1):
        for x in range(1, cols - 1):
            slope = grey[y, x + 1] - grey[y, x - 1]
            if edges[y, x] and abs(grey[y + 1, x] - grey[y - 1, x]) < _STEEPEST * abs(slope):
                left, right = x - 1, x + 1
                while left > max(x - _LONGEST_RUN, 0) and (grey[y, left] - grey[y, left - 1]) * slope > 0:
                    left -= 1
                while right < min(x + _LONGEST_RUN, cols - 1) and (grey[y, right + 1] - grey[y, right]) * slope > 0:
                    right += 1
                widths[y, x] = right - left
    return widths


CPBD = Score(_tally, least=FOVEA)
