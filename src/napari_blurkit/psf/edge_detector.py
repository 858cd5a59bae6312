"""Finding the step edges of a tile, and measuring the profile of each (after Smith, 2012, section 3.1).

A Gaussian step is fitted at each seed. What it leaves over gives the edge's true profile, and shows how clean it is.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import ndtr

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.psf.families import DISTANCES, FAMILIES, Family
from napari_blurkit.psf.seeds import find_seeds
from napari_blurkit.psf.step_fit import REACH, fit_step

_SAMPLES = 400
"""About how many pixels of an edge are fitted. More average out more noise, and are slower."""
_MIN_REACH = 2.8
"""In sigmas. An edge whose known pixels end sooner, on either side, does not show its levels."""
_MAX_MISFIT = 0.06
"""As a fraction of the rise. More keeps more edges, and less clean ones."""
_MIN_SNR = 40
"""The rise, in standard errors of the mean of an edge's pixels."""
_HIDDEN_MISFIT_PER_NOISE = 4
_UNCERTAINTY_AT_HALF_WEIGHT = 0.015
"""Less leaves the estimate to fewer and cleaner edges."""

_PLATEAU = 2
"""In sigmas. Beyond this, a side of an edge counts as level."""
_MIN_AT_LIMIT = 0.8
"""A side may be clipped if more than this fraction of its plateau is at the tile's least or greatest value."""
_MIN_BLACK_ONSET = 1.6
_MIN_WHITE_ONSET = 2.2
"""In sigmas. A side that reaches its limit nearer to the edge is clipped."""
_MAX_ONSET_DIFFERENCE = 0.4
_MAX_NOISELESS_STD = 0.01
"""As a fraction of the rise. If the dark side varies more, a bright side without any noise is clipped."""


@dataclass(frozen=True, eq=False)
class Edge:
    """A short piece of an edge. Errors are fractions of its rise."""

    row: float
    column: float
    normal: float
    """Toward the bright side, in radians from +X toward +Y."""
    sigma: float
    """Of the Gaussian step that fits best."""
    half_length: float
    contrast: float
    """In the image's units."""
    profile: Array
    """The fraction of the rise at `DISTANCES`, or NaN."""
    misfits: Array
    """For each of `FAMILIES`, the root mean square of what neither it nor the noise explains."""
    noise: float
    """The standard error of the mean of all its pixels."""
    clipped: bool

    def misfit(self, family: Family | None = None) -> float:
        """Return its misfit to a family, or to the one that suits it best."""
        if family is None:
            return float(self.misfits.min())
        return float(self.misfits[FAMILIES.index(family)])

    def uncertainty(self, family: Family | None = None) -> float:
        """Return the misfit that it may have, since noise could hide some."""
        return math.hypot(self.misfit(family), _HIDDEN_MISFIT_PER_NOISE * self.noise)

    def weight(self, family: Family | None = None) -> float:
        """Return how much it counts among other edges, which is 1 for a perfect step."""
        penalty: float = (self.uncertainty(family) / _UNCERTAINTY_AT_HALF_WEIGHT) ** 2.5
        return 1 / (1 + penalty)


class EdgeDetector:
    """Finds and measures edges in one tile."""

    def __init__(self, tile: NormalizedTile) -> None:
        """Prepare for `tile`."""
        self._tile = tile
        self._grey: Floats = np.where(tile.known, tile.grey, np.float32(np.nan))
        self._black = tile.grey.min()
        self._white = tile.grey.max()

    def detect(self) -> list[Edge]:
        """Find the edges between even regions, each once, best first."""
        checkpoint()
        edges = []
        for seed in find_seeds(self._tile):
            edge = self.measure(seed)
            if edge is not None and edge.misfit() < _MAX_MISFIT:
                edges.append(edge)
        return _suppress_duplicates(sorted(edges, key=Edge.uncertainty))

    def measure(self, seed: Array, half_length: float = 0.0, samples: int = _SAMPLES) -> Edge | None:
        """Measure the edge at a seed, if there is one."""
        fit, z, fractions, values = fit_step(self._grey, seed, half_length, samples)
        row, column, normal, sigma, rise, half_length = fit
        if not sigma or min(-z.min(), z.max()) < _MIN_REACH:
            return None
        normalization = self._tile.normalization
        noise_variance = normalization.noise.variance(values).mean() / rise**2
        if noise_variance * _MIN_SNR**2 > len(z):
            return None

        profile, misfits = _profile_and_misfits(z, fractions, noise_variance)
        top, left = self._tile.box.corner
        return Edge(
            row=row + top,
            column=column + left,
            normal=normal,
            sigma=sigma,
            half_length=half_length,
            contrast=rise * normalization.step,
            profile=profile,
            misfits=misfits,
            noise=float(np.sqrt(noise_variance / len(z))),
            clipped=self._is_clipped(z, fractions, values) or self._has_clipped_colour(row, column, normal, sigma),
        )

    def _is_clipped(self, z: Array, fractions: Array, values: Array) -> bool:
        """Tell a side that is cut off at the tile's limit from one that is merely free of noise."""
        is_black = values == self._black
        is_white = values == self._white
        dark_plateau = z < -_PLATEAU
        bright_plateau = z > _PLATEAU
        reaches_black = is_black[dark_plateau].mean() > _MIN_AT_LIMIT
        reaches_white = is_white[bright_plateau].mean() > _MIN_AT_LIMIT
        if not (reaches_black or reaches_white):
            return False

        # A level that is approached freely is reached late, and on both sides alike.
        black_onset = _onset(-z, is_black)
        white_onset = _onset(z, is_white)
        if reaches_black and reaches_white:
            return abs(black_onset - white_onset) > _MAX_ONSET_DIFFERENCE
        if reaches_white:
            return white_onset < _MIN_WHITE_ONSET or bool(fractions[dark_plateau].std() > _MAX_NOISELESS_STD)
        return black_onset < _MIN_BLACK_ONSET

    def _has_clipped_colour(self, row: float, column: float, normal: float, sigma: float) -> bool:
        """Say whether one colour, but not all, is at its greatest value all over the bright side."""
        pixels = self._tile.pixels
        if pixels.shape[2] < 3:
            return False
        across = np.linspace(1.5, 3, 4)[:, np.newaxis] * max(sigma, 1)
        along = np.arange(-3, 4)
        y = row + across * np.sin(normal) + along * np.cos(normal)
        x = column + across * np.cos(normal) - along * np.sin(normal)
        rows = np.rint(y).astype(int).clip(0, pixels.shape[0] - 1)
        cols = np.rint(x).astype(int).clip(0, pixels.shape[1] - 1)
        is_saturated = (pixels[rows, cols, :3] == self._colour_maxima).all((0, 1))
        return bool(is_saturated.any() and not is_saturated.all())

    @cached_property
    def _colour_maxima(self) -> Array:
        maxima: Array = np.fmax.reduce(self._tile.pixels[::2, ::2, :3], (0, 1))
        return maxima


def _profile_and_misfits(z: Array, fractions: Array, noise_variance: float) -> tuple[Array, Array]:
    """Bin an edge's pixels at `DISTANCES`. Return that profile, and its misfit to each of `FAMILIES`."""
    bin_count = len(DISTANCES)
    bin_width = DISTANCES[1] - DISTANCES[0]
    bins = np.rint((z + REACH) / bin_width).clip(0, bin_count - 1).astype(int)
    counts = np.bincount(bins, minlength=bin_count)
    filled_bins = np.count_nonzero(counts)
    # Binning the Gaussian's residuals, and not the values, keeps the bins' width out of the profile.
    residuals = fractions - ndtr(z)
    mean_residuals = np.bincount(bins, residuals, bin_count) / np.maximum(counts, 1)
    profile = ndtr(DISTANCES) + mean_residuals

    # Scatter within the bins is texture, and what the means leave over is the wrong shape. Noise adds to both.
    variance_in_bins = np.square(residuals - mean_residuals[bins]).sum() / max(len(z) - filled_bins, 1)
    texture_variance = variance_in_bins - noise_variance * (1 + 4 / np.sqrt(len(z)))
    squared_errors = np.square(profile - _templates()) @ counts
    shape_variances = (squared_errors - noise_variance * filled_bins) / len(z)
    misfits = np.sqrt(max(texture_variance, 0) + np.maximum(shape_variances, 0))
    return np.where(counts > 0, profile, np.nan), misfits


def _onset(distances: Array, is_at_limit: Mask) -> float:
    """Return the distance at which a limit is reached, if the pixels at the limit are the farthest ones."""
    free_count = int((~is_at_limit).sum())
    return float(np.sort(distances)[max(free_count - 1, 0)])


def _suppress_duplicates(edges: list[Edge]) -> list[Edge]:
    """Leave out each edge that has an earlier one within its half length."""
    positions = np.array([complex(edge.column, edge.row) for edge in edges])
    is_kept = np.zeros(len(edges), bool)
    for index, edge in enumerate(edges):
        is_near = np.abs(positions - positions[index]) < edge.half_length
        is_kept[index] = not (is_kept & is_near).any()
    return [edges[index] for index in np.flatnonzero(is_kept)]


@cache
def _templates() -> Array:
    return np.stack([family.template for family in FAMILIES])
