"""Finding the focus of a specimen that delays light without absorbing it, such as unstained cells in brightfield.

Its contrast is least in focus, and has opposite signs on the two sides (Teague's transport of intensity, 1983). Two
layers of a stained specimen also give a dip between two peaks, but not that reversal.
"""

from dataclasses import replace

import cv2
import dask.array as da
import numpy as np

from napari_blurkit._chunked.planes import sum_over_tiles
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.progress import quietly
from napari_blurkit._core.typing import Array
from napari_blurkit._image.hot_pixels import without_hot_pixels
from napari_blurkit._image.normalization import NormalizedTile

_MIN_DIP = 0.05
"""As a share of the curve's range. Less looks into shallower dips, each of which costs reading two slices again."""
_FLANK = 0.7
"""The slices compared lie this far up the dip. Higher ones have more contrast, and fringes that spoil the likeness."""
_BAND = (1.5, 5)
"""The sigmas, in pixels, between which two slices are compared. Finer is noisier, and coarser lets in shading."""
_LIMIT_PERCENTILE = 98
"""Of the band's magnitude. Less resists more dust, and gives the noise between sparse cells more say."""
_REVERSED = -0.15
"""A correlation under this is a reversal. Nearer 0 finds fainter ones, and takes more chance likenesses for one."""


def reversal_of_contrast(planes: Stack, slices: da.Array, curve: Array) -> slice | None:
    """Return the span between two peaks of `curve`, if the contrast reverses there.

    `slices` is the (Z, Y, X, samples) stack among `planes` that the curve belongs to.
    """
    highest_before = np.maximum.accumulate(curve)
    highest_after = np.maximum.accumulate(curve[::-1])[::-1]
    depths = np.minimum(highest_before, highest_after) - curve
    dip = int(depths.argmax())
    if depths[dip] <= _MIN_DIP * np.ptp(curve):
        return None
    on_flank = np.flatnonzero(curve >= curve[dip] + _FLANK * depths[dip])
    before = on_flank[on_flank < dip].max()
    after = on_flank[on_flank > dip].min()

    pair = da.stack([slices[z].mean(-1, dtype=float) for z in (before, after)], -1)
    with quietly():
        product, *energies = sum_over_tiles(_band_products, replace(planes, data=pair, mapped=""))
    if product >= _REVERSED * np.sqrt(np.prod(energies)):
        return None
    return slice(curve[:dip].argmax(), dip + curve[dip:].argmax() + 1)


def _band_products(tile: NormalizedTile) -> list[float]:
    """Return the sums that correlate the band-passed samples of a tile: their product, and each one's square."""
    first = _compressed_band(tile)
    second = _compressed_band(replace(tile, pixels=tile.pixels[..., 1:]))
    return [np.sum(first * second), np.sum(first**2), np.sum(second**2)]


def _compressed_band(tile: NormalizedTile) -> Array:
    """Band-pass a tile, and limit the result, so that dust, which does not reverse, cannot outweigh the cells."""
    grey = without_hot_pixels(tile.grey, tile.normalization.noise)
    fine, coarse = (cv2.GaussianBlur(grey, (0, 0), sigma) for sigma in _BAND)
    band = np.subtract(fine, coarse, dtype=float)
    limit = np.percentile(np.abs(band), _LIMIT_PERCENTILE)
    limited: Array = band.clip(-limit, limit)
    return limited
