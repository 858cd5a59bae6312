"""CPBD, the cumulative probability of blur detection (Narvekar and Karam, 2011).

It is the share of vertical edges that are no wider than the just-noticeable blur. Only blocks in which Canny's
detector finds enough edges count, and each block's contrast sets the just-noticeable width of its edges.
"""

import cv2
import numpy as np
from numpy.typing import ArrayLike

from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array, Floats, Mask, Numbers
from napari_blurkit._image.jit import jit
from napari_blurkit._image.normalization import DisplayRange, NormalizedTile
from napari_blurkit.metrics.just_noticeable import FOVEA, just_noticeable_width
from napari_blurkit.metrics.score import Score, view_as_blocks

_MIN_EDGE_SHARE = 0.002
"""A block counts if more than this share of its pixels are edges."""
_MIN_SQUARED_GRADIENT = 4
"""Of an edge, in squared grey levels a pixel. Less measures fainter edges, and more noise."""
_MAX_HALF_WIDTH = 100
"""In pixels. Twice this must fit in a byte."""
_MAX_TILT = np.tan(np.pi / 8)
"""An edge is vertical if its gradient is within 22.5 degrees of the X axis."""

_CANNY_SIGMA = np.sqrt(2)
_CANNY_WEAK_SHARE = 0.7
"""The share of pixels that are too weak to start an edge."""
_CANNY_LOW_TO_HIGH = 0.4
_CANNY_BINS = 64
"""The high threshold is rounded up to one of this many equal parts of the strongest gradient."""
_CANNY_BIN_WIDTH = 256
"""In the 16-bit integers that OpenCV takes gradients as."""


@capability
def cpbd(image: ArrayLike, *, display_range: DisplayRange = None, axes: str | None = None) -> Numbers:
    """Measure the cumulative probability of blur detection: the share of vertical edges that look sharp.

    As published, it takes noise for sharpness. Where there may be noise, use `sharpness_index`.

    Parameters
    ----------
    image : (..., Y, X) or (..., Y, X, S) array
        Grey or RGB. Each plane is scored on its own.
    display_range
        The values that are seen as black and as white. By default, each plane's own extremes.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    cpbd : float or (...) array
        One for each plane, from 0, blurred, to 1, sharp.

    References
    ----------
    N. Narvekar and L. Karam, IEEE Transactions on Image Processing 20 (9), 2011.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> import scipy.ndimage, skimage.data
    >>> sharp = skimage.data.grass()[:128, :128]
    >>> blurred = scipy.ndimage.gaussian_filter(sharp, 2)
    >>> bk.metrics.cpbd(sharp) > 0.5 > bk.metrics.cpbd(blurred)
    True
    """
    return CPBD.of(image, axes, display_range)


def _count_sharp_edges(tile: NormalizedTile) -> tuple[float, float]:
    """Return the number of edge pixels whose blur goes unnoticed, and the number of all that were measured."""
    if min(tile.grey.shape) < FOVEA:
        return 0, 0
    grey = np.rint(tile.grey)
    widths = _edge_widths(grey, _sobel_edges(grey) & tile.known)
    widths = view_as_blocks(widths, FOVEA)

    edge_share = view_as_blocks(_canny_edges(grey), FOVEA).mean((2, 3), keepdims=True)
    is_measured = (edge_share > _MIN_EDGE_SHARE) & (widths > 0)
    contrast = np.ptp(view_as_blocks(grey, FOVEA), (2, 3), keepdims=True)
    is_sharp = widths <= just_noticeable_width(contrast)
    return (is_measured & is_sharp).sum(), is_measured.sum()


def _sobel_edges(grey: Floats) -> Mask:
    """Find thin edges in the gradient along X."""
    strength = np.square(cv2.Sobel(grey, -1, 1, 0, scale=1 / 8, borderType=cv2.BORDER_REPLICATE))
    # The authors' thinning keeps a peak along either axis, and their values depend on that.
    is_peak = _is_peak(strength, axis=0) | _is_peak(strength, axis=1)
    return (strength > _MIN_SQUARED_GRADIENT) & is_peak


def _is_peak(strength: Array, axis: int) -> Mask:
    reaches_previous = strength >= np.roll(strength, 1, axis)
    exceeds_next = strength > np.roll(strength, -1, axis)
    return reaches_previous & exceeds_next


def _canny_edges(grey: Floats) -> Mask:
    """Find edges by Canny's method, with the usual automatic thresholds."""
    smoothed = cv2.GaussianBlur(grey, (0, 0), _CANNY_SIGMA, borderType=cv2.BORDER_REPLICATE)
    gradient_x = cv2.Sobel(smoothed, -1, 1, 0, borderType=cv2.BORDER_REPLICATE)
    gradient_y = cv2.Sobel(smoothed, -1, 0, 1, borderType=cv2.BORDER_REPLICATE)
    magnitude = np.hypot(gradient_x, gradient_y)
    scale = _CANNY_BINS * _CANNY_BIN_WIDTH / (magnitude.max() or 1)

    weak_limit = np.quantile(magnitude[::2, ::2], _CANNY_WEAK_SHARE) * scale
    high_threshold = (weak_limit // _CANNY_BIN_WIDTH + 1) * _CANNY_BIN_WIDTH
    low_threshold = _CANNY_LOW_TO_HIGH * high_threshold
    gradient_x = (gradient_x * scale).astype(np.int16)
    gradient_y = (gradient_y * scale).astype(np.int16)
    return cv2.Canny(gradient_x, gradient_y, low_threshold, high_threshold, L2gradient=True) > 0


@jit
def _edge_widths(grey: Floats, edges: Mask) -> Array:
    """Return the distance between the extremes to the left and right of each vertical edge, as Marziliano does."""
    rows, cols = grey.shape
    widths = np.zeros((rows, cols), np.uint8)
    for y in range(1, rows - 1):
        for x in range(1, cols - 1):
            if not edges[y, x]:
                continue
            rise_x = grey[y, x + 1] - grey[y, x - 1]
            rise_y = grey[y + 1, x] - grey[y - 1, x]
            if abs(rise_y) >= _MAX_TILT * abs(rise_x):
                continue
            # Each side goes on for as long as the brightness changes in the same sense as at the edge.
            left = x - 1
            leftmost = max(x - _MAX_HALF_WIDTH, 0)
            while left > leftmost and (grey[y, left] - grey[y, left - 1]) * rise_x > 0:
                left -= 1
            right = x + 1
            rightmost = min(x + _MAX_HALF_WIDTH, cols - 1)
            while right < rightmost and (grey[y, right + 1] - grey[y, right]) * rise_x > 0:
                right += 1
            widths[y, x] = right - left
    return widths


CPBD = Score(_count_sharp_edges, min_side=FOVEA)
