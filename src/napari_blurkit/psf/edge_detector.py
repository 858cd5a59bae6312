"""One measured edge, and finding all of them in a picture."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import ndtr

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.psf.families import DISTANCES, FAMILIES, Family
from napari_blurkit.psf.seeds import find_seeds
from napari_blurkit.psf.step_fit import REACH, fit_step

_SAMPLES = 400
_LEAST_REACH = 2.8
_WORST_MISFIT = 0.06
_LEAST_SIGNAL = 40
"""The rise, in standard errors of the mean of an edge's pixels."""
_NOISE_AS_MISFIT, _HALF_TRUSTED = 4, 0.015
_PINNED = 0.8


@dataclass(frozen=True, eq=False)
class Edge:
    """A short piece of an edge. Errors are shares of its rise."""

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
    """The share of the rise at `DISTANCES`, or NaN."""
    misfits: Array
    """For each of `FAMILIES`, the root mean square of what neither it nor the noise explains."""
    noise: float
    """What is left of the noise in the mean of all its pixels."""
    clipped: bool

    def misfit(self, family: Family | None = None) -> float:
        """Return its misfit to a family, or to the one that suits it best."""
        return float(self.misfits.min() if family is None else self.misfits[FAMILIES.index(family)])

    def doubt(self, family: Family | None = None) -> float:
        """Return the misfit that it may have, since noise could hide some."""
        return math.hypot(self.misfit(family), _NOISE_AS_MISFIT * self.noise)

    def trust(self, family: Family | None = None) -> float:
        """Return its weight, which is 1 for a perfect step."""
        return 1 / (1 + (self.doubt(family) / _HALF_TRUSTED) ** 2.5)  # type: ignore[no-any-return]


class Surveyor:
    """Measures edges in one picture."""

    def __init__(self, picture: NormalizedTile) -> None:
        """Prepare for `picture`."""
        self.picture = picture
        self._grey: Floats = np.where(picture.known, picture.grey, np.float32(np.nan))
        self._limits = picture.grey.min(), picture.grey.max()

    def find(self) -> list[Edge]:
        """Find the edges between even regions, each once, best first."""
        checkpoint()
        measured = (self.measure(seed) for seed in find_seeds(self.picture))
        edges = sorted((e for e in measured if e and e.misfit() < _WORST_MISFIT), key=Edge.doubt)
        places, kept = np.array([complex(edge.column, edge.row) for edge in edges]), np.zeros(len(edges), bool)
        for n, edge in enumerate(edges):
            kept[n] = not (kept & (np.abs(places - places[n]) < edge.half_length)).any()
        return [edge for edge, is_kept in zip(edges, kept, strict=True) if is_kept]

    def measure(self, seed: Array, half_length: float = 0.0, samples: int = _SAMPLES) -> Edge | None:
        """Measure the edge at a seed, if there is one."""
        found, z, shares, values = fit_step(self._grey, seed, half_length, samples)
        row, column, normal, sigma, rise, half_length = found
        if not sigma or min(-z.min(), z.max()) < _LEAST_REACH:
            return None
        tone, box = self.picture.normalization, self.picture.box
        variance = tone.noise.variance(values).mean() / rise**2
        if variance * _LEAST_SIGNAL**2 > len(z):
            return None
        # Binning what the Gaussian leaves over, and not the values, keeps the bins' width out of the profile.
        bins = np.rint((z + REACH) / (DISTANCES[1] - DISTANCES[0])).clip(0, len(DISTANCES) - 1).astype(int)
        left, counts = shares - ndtr(z), np.bincount(bins, minlength=len(DISTANCES))
        means = np.bincount(bins, left, len(DISTANCES)) / np.maximum(counts, 1)
        filled = np.count_nonzero(counts)
        uneven = np.square(left - means[bins]).sum() / max(len(z) - filled, 1) - variance * (1 + 4 / np.sqrt(len(z)))
        profile = ndtr(DISTANCES) + means
        unlike = (np.square(profile - _templates()) @ counts - variance * filled) / len(z)
        return Edge(
            row + box.rows.start,
            column + box.cols.start,
            normal,
            sigma,
            half_length,
            rise * tone.step,
            np.where(counts > 0, profile, np.nan),
            np.sqrt(max(uneven, 0) + np.maximum(unlike, 0)),
            float(np.sqrt(variance / len(z))),
            self._is_clipped(z, shares, values) or self._clips_a_colour(row, column, normal, sigma),
        )

    def _clips_a_colour(self, row: float, column: float, normal: float, sigma: float) -> bool:
        """Say whether one colour, but not all, is pinned to its top value all over the bright side."""
        pixels = self.picture.pixels
        if pixels.shape[2] < 3:
            return False
        out, along = np.linspace(1.5, 3, 4)[:, np.newaxis] * max(sigma, 1), np.arange(-3, 4)
        places = (
            row + out * np.sin(normal) + along * np.cos(normal),
            column + out * np.cos(normal) - along * np.sin(normal),
        )
        side = pixels[*(np.rint(at).astype(int).clip(0, n - 1) for at, n in zip(places, pixels.shape, strict=False))]
        pinned = (side[..., :3] == self._tops).all((0, 1))
        return bool(pinned.any() and not pinned.all())

    @cached_property
    def _tops(self) -> Array:
        return np.fmax.reduce(self.picture.pixels[::2, ::2, :3], (0, 1))  # type: ignore[no-any-return]

    def _is_clipped(self, z: Array, shares: Array, values: Array) -> bool:
        """Tell a side that is cut off at the picture's limit from one that is merely free of noise."""
        dark, bright = (values == limit for limit in self._limits)
        sides = z < -2, z > 2
        is_dark, is_bright = (at[side].mean() > _PINNED for at, side in zip((dark, bright), sides, strict=True))
        if not (is_dark or is_bright):
            return False
        # Where each limit is reached. A level that is approached freely is reached late, and both sides alike.
        reached = [np.sort(way * z)[max(int((~at).sum()) - 1, 0)] for way, at in ((-1, dark), (1, bright))]
        if is_dark and is_bright:
            return bool(abs(reached[0] - reached[1]) > 0.4)
        if is_bright:
            return bool(reached[1] < 2.2 or shares[sides[0]].std() > 0.01)
        return bool(reached[0] < 1.6)


@cache
def _templates() -> Array:
    return np.stack([family.template for family in FAMILIES])
