"""The sharpness of each slice of a stack, in a form that hot pixels and a bright speck cannot take over.

Gradient energy is summed in patches. No object may count for much more than the typical one, and one that
saturates hardly counts, since a clipped spot gains edges as its blur spreads.
"""

from functools import partial

import numpy as np
import scipy

from napari_blurkit._arrays.box import ceil_div
from napari_blurkit._chunked.planes import sum_over_tiles
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.typing import Array, Mask
from napari_blurkit._image.hot_pixels import without_hot_pixels
from napari_blurkit._image.normalization import NormalizedTile, brightness
from napari_blurkit.metrics.gradient import energy_maps

_PATCHES_PER_SIDE = 24
_MIN_PATCH_SIDE = 16
"""More and smaller patches set a speck apart more closely. Each is noisier, and all are kept for every slice."""
_BY_CHANCE = 3
"""More than noise alone makes a curve vary by, in its variance over the root of the number of pixels."""
_MIN_OBJECT = 2 * _BY_CHANCE
"""Likewise, for one patch to hold an object. It is more, since there are hundreds for chance to choose from."""
_CAP = 2
"""No object counts for more than this many typical ones. Less resists more debris, and heeds faint objects more."""
_MIN_CLIPPED = 8
"""A patch with this many pixels at the plane's greatest value is saturated."""
_SATURATED_REACH = 5
"""The side, in patches, of the square that a saturated one spoils. More leaves out more glare, and more cells."""
_SATURATED_WEIGHT = 0.01
"""It is not 0, so that many overexposed cells still outweigh one faint fleck."""


def focus_curves(planes: Stack, z: str) -> Array:
    """Return each stack's sharpness by slice, along the last axis. A curve that varies only as noise does is 0."""
    side = max(ceil_div(max(planes.plane.shape), _PATCHES_PER_SIDE), _MIN_PATCH_SIDE)
    grid = (ceil_div(planes.plane.shape[0], side), ceil_div(planes.plane.shape[1], side))
    sums = sum_over_tiles(partial(_patch_sums, side, grid), planes)
    sums = np.moveaxis(sums, planes.mapped.index(z), -4)
    curves = np.zeros(sums.shape[:-3])
    for stack in np.ndindex(curves.shape[:-1]):
        curves[stack] = _pool_patches(*np.moveaxis(sums[stack], 1, 0))
    return curves


def _patch_sums(side: int, grid: tuple[int, int], tile: NormalizedTile) -> Array:
    """Return (4, *grid): each patch's gradient energy, noise energy, known pixels and clipped pixels in this tile."""
    grey = without_hot_pixels(tile.grey, tile.normalization.noise)
    energy, noise_energy, is_counted = energy_maps(grey, tile.known)
    values = brightness(tile.pixels)
    is_clipped = (values == values.max(initial=-np.inf, where=tile.known)) & (tile.grey > tile.grey.min())

    patch_rows, tops = np.unique(np.asarray(tile.box.rows) // side, return_index=True)
    patch_cols, lefts = np.unique(np.asarray(tile.box.cols) // side, return_index=True)
    sums = np.zeros((4, *grid))
    for total, plane in zip(sums, (energy, noise_energy, is_counted, is_clipped), strict=True):
        by_row = np.add.reduceat(plane, lefts, axis=1, dtype=np.float32)
        total[np.ix_(patch_rows, patch_cols)] = np.add.reduceat(by_row, tops, axis=0, dtype=float)
    sums[:2] *= tile.normalization.step**2
    return sums


def _pool_patches(energy: Array, noise_energy: Array, counts: Array, clipped: Array) -> Array:
    """Join the `_patch_sums` of one stack, each (Z, rows, columns), into one curve."""
    areas = counts.max(0)
    if not areas.any():
        return np.zeros(len(energy))
    by_chance = np.median(noise_energy, axis=0) / np.sqrt(np.maximum(areas, 1))
    weights = _patch_weights(np.ptp(energy, axis=0), by_chance, clipped.max(0) >= _MIN_CLIPPED)

    # Slices are compared by the pixel, since they may differ in their holes.
    curve: Array = (weights * energy).sum((1, 2)) * areas.sum() / np.maximum(counts.sum((1, 2)), 1)
    is_significant = np.ptp(curve) > _BY_CHANCE * np.linalg.norm(weights * by_chance)
    return np.where(is_significant, np.maximum(curve, 0), 0)


def _patch_weights(rises: Array, by_chance: Array, is_saturated: Mask) -> Array:
    """Weigh each patch, given how much its energy varies along Z.

    A patch beside an object gains energy as that blurs. It takes the object's weight, so that the loss outweighs this.
    """
    greatest_nearby = scipy.ndimage.maximum_filter(rises, 3)
    is_object = (rises == greatest_nearby) & (rises > _MIN_OBJECT * by_chance)
    if not is_object.any():
        return np.ones_like(rises)
    is_spoiled = scipy.ndimage.maximum_filter(is_saturated, _SATURATED_REACH)
    has_sound_object = (is_object & ~is_spoiled).any()
    weights = np.where(is_spoiled & has_sound_object, _SATURATED_WEIGHT, 1.0)
    typical = np.quantile(rises[is_object], 0.5, weights=weights[is_object], method="inverted_cdf")
    cap = _CAP * typical
    return np.asarray(weights * cap / np.maximum(greatest_nearby, cap))
