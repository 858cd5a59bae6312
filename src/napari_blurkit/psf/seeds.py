"""Where to look for an edge: places at which the gradient is steepest and keeps its direction, at every scale."""

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit._image.resampling import downsample_mean
from napari_blurkit.metrics.score import blocks_of

_SMOOTHING, _NEIGHBOURHOOD = 1.2, 2.0
_SLOPE_NOISE = 0.13
"""The standard deviation of the smoothed slope of white noise whose own is 1."""
_LEAST_SLOPE, _LEAST_SIGMAS = 0.5, 5
_LEAST_COHERENCE = 0.85
_SPACING = 8
_MOST_AT_ONE_SCALE = 144
_SMALLEST_SIDE = 16


def find_seeds(picture: NormalizedTile) -> Array:
    """Return rows of (row, column, direction of the gradient in radians, a first guess at sigma)."""
    grey, factor, found = picture.grey, 1, []
    while factor == 1 or (min(grey.shape) >= _SMALLEST_SIDE and factor <= 16):
        seeds = _at_one_scale(grey, picture, factor)
        seeds[:, :2] = (seeds[:, :2] + 0.5) * factor - 0.5
        seeds[:, 3] *= factor
        found.append(seeds)
        grey, factor = downsample_mean(grey, 2), 2 * factor
    return np.concatenate(found)


def slopes(grey: Floats, sigma: float) -> tuple[Array, Array]:
    """Return the smoothed gradient, down and across."""
    soft = cv2.GaussianBlur(grey, (0, 0), sigma, borderType=cv2.BORDER_REPLICATE)
    return cv2.Sobel(soft, -1, 0, 1, scale=1 / 8), cv2.Sobel(soft, -1, 1, 0, scale=1 / 8)


def _at_one_scale(grey: Floats, picture: NormalizedTile, factor: int) -> Array:
    down, across = slopes(grey, _SMOOTHING)
    energy = down * down + across * across
    # The steepest pixel of each cell is on an edge's crest, unless the crest lies in the next cell.
    cells = blocks_of(energy, _SPACING)
    rows, cols = cells.shape[:2]
    dy, dx = np.divmod(cells.reshape(rows, cols, _SPACING**2).argmax(-1), _SPACING)
    y, x = (np.arange(rows)[:, np.newaxis] * _SPACING + dy).ravel(), (np.arange(cols) * _SPACING + dx).ravel()
    angle, steepest = np.arctan2(down[y, x], across[y, x]), np.sqrt(energy[y, x])

    def beside(distance: float) -> Array:
        at = (np.rint(start + distance * way(angle)).astype(int) for start, way in ((y, np.sin), (x, np.cos)))
        return np.sqrt(energy.ravel()[np.ravel_multi_index(tuple(at), grey.shape, mode="clip")])  # type: ignore[no-any-return]

    mean = [cv2.GaussianBlur(p, (0, 0), _NEIGHBOURHOOD)[y, x] for p in (energy, across**2 - down**2, 2 * down * across)]
    coherence = np.hypot(mean[1], mean[2]) / np.maximum(mean[0], 1e-12)
    noise = _SLOPE_NOISE * np.sqrt(picture.normalization.noise.variance(grey[y, x])) / factor
    # How fast the slope falls away gives the width. A wide edge is left to a coarser scale, and a narrow to a finer.
    fall = (beside(3) + beside(-3)) / np.maximum(2 * steepest, 1e-12)
    sigma = np.sqrt(np.maximum(-4.5 / np.log(fall.clip(1e-3, 0.999)) - _SMOOTHING**2 - 0.4, 0.5))
    good = (
        (steepest > np.maximum(_LEAST_SLOPE, _LEAST_SIGMAS * noise))
        & (steepest >= 0.97 * np.maximum(beside(1), beside(-1)))
        & (coherence > _LEAST_COHERENCE)
        & (sigma < 3.2)
        & ((sigma > 1.2) | (factor == 1))
    )
    # The best of each part of the field come first, so that a busy part cannot crowd out the rest.
    merit, part = steepest * coherence**8, y * 6 // grey.shape[0] * 6 + x * 6 // grey.shape[1]
    order = np.flatnonzero(good)[np.lexsort((-merit[good], part[good]))]
    rank = np.arange(len(order)) - np.searchsorted(part[order], part[order])
    best = order[np.lexsort((-merit[order], rank))][:_MOST_AT_ONE_SCALE]
    return np.column_stack([y, x, angle, sigma])[best]
