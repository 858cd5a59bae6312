"""Finding dust and hot pixels, which stay with the sensor and would pin any alignment to no motion.

They are the small spots whose contrast is the same from one end of the stack to the other, while the scene's moves
or goes out of focus.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.resampling import bin_whole_blocks

_LEAST_VIEWS = 3
_BACKGROUND_WINDOW = (7, 7)
_LEAST_STEADY_SHARE = 0.7
"""A speck keeps at least this share of its contrast. Less allows for more flicker, and takes more of the scene."""
_MOST_OVERLAID = 2
"""The scene's own detail may add to a speck up to this many times its contrast."""
_ABOVE_TYPICAL = 5
"""How much more contrast than the typical pixel a speck has."""
_LARGEST_SPECK = 9
"""In pixels across. What is longer is an edge or a line of the scene."""
_HALVED_ABOVE = 300**2
"""Views of more pixels are searched at half size, which is quicker and misses only faint specks."""
_MOST_DUST = 0.15
"""If more of the frame than this is still, it is the scene that is still."""


def standardize(view: Array) -> Floats:
    """Give a view a mean of 0 and a deviation of 1. Missing pixels become 0."""
    known = np.isfinite(view)
    values = view if known.all() else view[known]
    if not values.size or values.min() == values.max():
        return np.zeros(view.shape, np.float32)
    scaled = (view - values.mean()) / values.std()
    return np.where(known, scaled, 0).astype(np.float32, copy=False)


def find_dust(views: Sequence[Array]) -> Mask | None:
    """Mark the specks that up to five views have in common, or return None if there are none."""
    if len(views) < _LEAST_VIEWS:
        return None
    rows, cols = views[0].shape
    factor = 2 if rows * cols > _HALVED_ABOVE else 1
    if factor == 2:
        views = [bin_whole_blocks(view, 2) for view in views]
    steady = _has_steady_contrast(views)
    if not steady.any():
        return None

    _, labels, extents, _ = cv2.connectedComponentsWithStats(steady.view(np.uint8))
    longer_sides = extents[:, [cv2.CC_STAT_WIDTH, cv2.CC_STAT_HEIGHT]].max(axis=1)
    is_small = longer_sides <= _LARGEST_SPECK
    in_speck = is_small.take(labels) & steady
    specks = cv2.dilate(in_speck.view(np.uint8), np.ones((3, 3), np.uint8))
    if not 0 < np.count_nonzero(specks) < _MOST_DUST * specks.size:
        return None
    specks = cv2.resize(specks, None, fx=factor, fy=factor, interpolation=cv2.INTER_NEAREST)
    return np.pad(specks, [(0, rows % factor), (0, cols % factor)]).view(bool)


def _has_steady_contrast(views: Sequence[Array]) -> Mask:
    """Mark the pixels that stand out from their background by much, and by about as much in every view."""
    with np.errstate(invalid="ignore", over="ignore"):
        contrasts = sort_pixelwise([view - cv2.GaussianBlur(view, _BACKGROUND_WINDOW, 2) for view in views])
        # Of five views, one on either side may be spoilt, or have the scene's detail on top.
        trimmed = 1 if len(views) >= 5 else 0
        low = contrasts[trimmed]
        high = contrasts[-1 - trimmed]
        weakest = np.maximum(low, -high)
        strongest = np.maximum(high, -low)
        typical = np.median(np.nan_to_num(strongest[::4, ::4]))
        steady: Mask = weakest > _LEAST_STEADY_SHARE * strongest
        steady &= weakest > _ABOVE_TYPICAL * typical
        steady &= np.maximum(contrasts[-1], -contrasts[0]) < _MOST_OVERLAID * weakest
    return steady


def sort_pixelwise(planes: Sequence[Array]) -> list[Array]:
    """Sort a few planes pixel by pixel, by a sorting network. NaN spreads to all of them."""
    ordered = list(planes)
    for stop in range(1, len(ordered)):
        for n in reversed(range(stop)):
            below, above = ordered[n : n + 2]
            ordered[n] = np.minimum(below, above)
            ordered[n + 1] = np.maximum(below, above)
    return ordered
