"""Least-squares planes, from moments that can be added over tiles.

T. F. Chan, G. H. Golub and R. J. LeVeque, "Updating formulae and a pairwise algorithm for computing sample
variances", 1979.
"""

from dataclasses import dataclass, field

import numpy as np

from napari_blurkit._core.typing import Array

_COLLINEAR = 1e-10
"""Points whose variance across their line is less than this share of that along it give no slope across it."""


@dataclass(frozen=True, eq=False)
class Plane:
    """A plane through `centre`, which is (row, column, height), with a `slope` per row and per column."""

    centre: Array = field(default_factory=lambda: np.zeros(3))
    slope: Array = field(default_factory=lambda: np.zeros(2))

    def at(self, rows: Array, cols: Array) -> Array:
        """Return its height at some pixels."""
        row, col, height = self.centre
        heights: Array = height + self.slope[0] * (rows - row) + self.slope[1] * (cols - col)
        return heights


@dataclass(frozen=True, eq=False)
class Moments:
    """The mean and the scatter matrix of the (row, column, height) of the measured pixels in a region."""

    size: int = 0
    """How many pixels the region has."""
    count: int = 0
    """How many of them were measured."""
    mean: Array = field(default_factory=lambda: np.zeros(3))
    scatter: Array = field(default_factory=lambda: np.zeros((3, 3)))

    @classmethod
    def of(cls, rows: Array, cols: Array, heights: Array) -> "Moments":
        """Sum up some pixels, of which those with a height of NaN are unmeasured."""
        measured = ~np.isnan(heights)
        if not measured.any():
            return cls(heights.size)
        points = np.stack([rows[measured], cols[measured], heights[measured]])
        mean = points.mean(1)
        points -= mean[:, np.newaxis]
        return cls(heights.size, points.shape[1], mean, points @ points.T)

    def __add__(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        weight = other.count / max(count, 1)
        shift = other.mean - self.mean
        scatter = self.scatter + other.scatter + self.count * weight * np.outer(shift, shift)
        return Moments(self.size + other.size, count, self.mean + weight * shift, scatter)

    @property
    def share(self) -> float:
        """The share of the region that was measured."""
        return self.count / max(self.size, 1)

    @property
    def plane(self) -> Plane:
        """The least-squares plane, which is NaN everywhere if nothing was measured."""
        return Plane(self.mean if self.count else np.full(3, np.nan), slope_of(self.scatter))


def slope_of(scatter: Array) -> Array:
    """Solve the normal equations. The sum of several regions' scatter matrices gives the slope of parallel planes."""
    slope: Array = np.linalg.lstsq(scatter[:2, :2], scatter[:2, 2], rcond=_COLLINEAR)[0]
    return slope
