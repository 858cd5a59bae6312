"""Where to look for an edge: maxima of the gradient at which the structure tensor is coherent, at every scale."""

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.noise import NoiseModel
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit._image.resampling import downsample_mean
from napari_blurkit.metrics.score import view_as_blocks

_MAX_BINNING = 16
_MIN_SIDE = 16
"""The pyramid ends at that binning, or before a level has fewer pixels a side than this."""

_GRADIENT_SIGMA = 1.2
"""Of the smoothing before the gradient, in pixels. More lets in less noise, and merges edges that are close."""
_TENSOR_SIGMA = 2.0
"""Of the structure tensor's window, in pixels. More asks for a longer straight edge."""
_GRADIENT_NOISE = 0.13
"""The standard deviation of the smoothed gradient of white noise whose own is 1."""
_SOBEL_VARIANCE = 0.4
"""What the Sobel filter adds to the square of an edge's sigma."""
_FLANK = 3
"""How many pixels to each side of an edge the gradient is read again, for a first guess at its width."""

_MIN_GRADIENT = 0.5
"""In grey levels a pixel."""
_MIN_SNR = 5
_MIN_COHERENCE = 0.85
"""Lower limits give more seeds, and more of those are noise or corners that take time to rule out."""
_CREST_TOLERANCE = 0.97
"""A seed's gradient is at least this fraction of that of its neighbours across the edge."""
_MIN_SIGMA = 1.2
_MAX_SIGMA = 3.2
"""In a level's pixels. A narrower edge is left to a finer level, and a wider one to a coarser."""

_CELL_SIDE = 8
"""Each cell gives one candidate. Smaller cells give more, and are slower."""
_SECTORS_PER_AXIS = 6
_MAX_SEEDS_PER_LEVEL = 144
"""More give a steadier estimate, and take longer to fit."""


def find_seeds(tile: NormalizedTile) -> Array:
    """Return rows of (row, column, direction of the gradient in radians, a first guess at sigma)."""
    level = tile.grey
    binning = 1
    all_seeds = []
    while True:
        seeds = _seeds_of_level(level, tile.normalization.noise, binning)
        seeds[:, :2] = (seeds[:, :2] + 0.5) * binning - 0.5
        seeds[:, 3] *= binning
        all_seeds.append(seeds)
        level = downsample_mean(level, 2)
        binning *= 2
        if min(level.shape) < _MIN_SIDE or binning > _MAX_BINNING:
            return np.concatenate(all_seeds)


def gaussian_gradient(grey: Floats, sigma: float) -> tuple[Array, Array]:
    """Return the gradient of the smoothed plane, along Y and along X."""
    smoothed = cv2.GaussianBlur(grey, (0, 0), sigma, borderType=cv2.BORDER_REPLICATE)
    gradient_y = cv2.Sobel(smoothed, -1, 0, 1, scale=1 / 8)
    gradient_x = cv2.Sobel(smoothed, -1, 1, 0, scale=1 / 8)
    return gradient_y, gradient_x


def _seeds_of_level(level: Floats, noise: NoiseModel, binning: int) -> Array:
    """Find the seeds of one level of the pyramid, in its own pixels."""
    gradient_y, gradient_x = gaussian_gradient(level, _GRADIENT_SIGMA)
    energy = gradient_y * gradient_y + gradient_x * gradient_x
    y, x = _cell_maxima(energy)
    angle = np.arctan2(gradient_y[y, x], gradient_x[y, x])
    magnitude = np.sqrt(energy[y, x])

    def magnitude_at(distance: float) -> Array:
        """Read the gradient this far from each candidate, across its edge."""
        rows = np.rint(y + distance * np.sin(angle)).astype(int)
        cols = np.rint(x + distance * np.cos(angle)).astype(int)
        flat_index = np.ravel_multi_index((rows, cols), level.shape, mode="clip")
        magnitudes: Array = np.sqrt(energy.ravel()[flat_index])
        return magnitudes

    gradient_noise = _GRADIENT_NOISE * np.sqrt(noise.variance(level[y, x])) / binning
    is_strong = magnitude > np.maximum(_MIN_GRADIENT, _MIN_SNR * gradient_noise)
    # The steepest pixel of each cell is on an edge's crest, unless the crest lies in the next cell.
    is_on_crest = magnitude >= _CREST_TOLERANCE * np.maximum(magnitude_at(1), magnitude_at(-1))
    coherence = _coherence(gradient_y, gradient_x, energy, y, x)
    falloff = (magnitude_at(_FLANK) + magnitude_at(-_FLANK)) / np.maximum(2 * magnitude, 1e-12)
    sigma = _sigma_from_falloff(falloff)
    suits_level = sigma < _MAX_SIGMA
    if binning > 1:
        suits_level &= sigma > _MIN_SIGMA
    candidates = np.flatnonzero(is_strong & is_on_crest & (coherence > _MIN_COHERENCE) & suits_level)

    score = magnitude * coherence**8
    sector_row = y * _SECTORS_PER_AXIS // level.shape[0]
    sector_column = x * _SECTORS_PER_AXIS // level.shape[1]
    best = _best_of_each_sector(candidates, score, sector_row * _SECTORS_PER_AXIS + sector_column)
    return np.column_stack([y, x, angle, sigma])[best]


def _cell_maxima(energy: Array) -> tuple[Array, Array]:
    """Return the row and the column of the greatest value in each cell."""
    cells = view_as_blocks(energy, _CELL_SIDE)
    rows, cols = cells.shape[:2]
    index_in_cell = cells.reshape(rows, cols, _CELL_SIDE**2).argmax(-1)
    dy, dx = np.divmod(index_in_cell, _CELL_SIDE)
    y = np.arange(rows)[:, np.newaxis] * _CELL_SIDE + dy
    x = np.arange(cols) * _CELL_SIDE + dx
    return y.ravel(), x.ravel()


def _coherence(gradient_y: Array, gradient_x: Array, energy: Array, y: Array, x: Array) -> Array:
    """Return the structure tensor's (λ1 - λ2) / (λ1 + λ2) at some pixels. It is 1 on a straight edge."""

    def local_mean(plane: Array) -> Array:
        return cv2.GaussianBlur(plane, (0, 0), _TENSOR_SIGMA)[y, x]

    trace = local_mean(energy)
    diagonal_difference = local_mean(gradient_x**2 - gradient_y**2)
    off_diagonal_sum = local_mean(2 * gradient_y * gradient_x)
    coherence: Array = np.hypot(diagonal_difference, off_diagonal_sum) / np.maximum(trace, 1e-12)
    return coherence


def _sigma_from_falloff(falloff: Array) -> Array:
    """Guess the sigma of edges whose gradient, a Gaussian, falls to these fractions of its peak at `_FLANK`."""
    variance = -(_FLANK**2 / 2) / np.log(falloff.clip(1e-3, 0.999))
    sigma: Array = np.sqrt(np.maximum(variance - _GRADIENT_SIGMA**2 - _SOBEL_VARIANCE, 0.5))
    return sigma


def _best_of_each_sector(candidates: Array, score: Array, sector: Array) -> Array:
    """Choose each sector's best candidate, then its second best and so on, so that a busy one crowds out no other."""
    by_sector = candidates[np.lexsort((-score[candidates], sector[candidates]))]
    sector_start = np.searchsorted(sector[by_sector], sector[by_sector])
    rank_in_sector = np.arange(len(by_sector)) - sector_start
    by_rank: Array = by_sector[np.lexsort((-score[by_sector], rank_in_sector))]
    return by_rank[:_MAX_SEEDS_PER_LEVEL]
