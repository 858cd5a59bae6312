"""From the edges of one plane to a kernel, a verdict on it, and the tables behind the plots."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd
from scipy.signal import convolve
from scipy.special import ndtr

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image import kernels
from napari_blurkit.psf.edge_detector import Edge
from napari_blurkit.psf.families import (
    DISC,
    DISTANCES,
    GAUSSIAN,
    LAMBDAS,
    UNIFORM,
    Family,
    correlations,
    on_the_slope,
    tukey_quantile,
)
from napari_blurkit.psf.family_selection import family_of
from napari_blurkit.psf.results import stack_kernels
from napari_blurkit.psf.width_model import Blur, Widths, blur_of

_MOST_EDGES = 600
_GRID_SIDE = 3
_STREAK_RATIO = 2.2
_WORST_ERROR, _LEAST_SUPPORT = 0.06, 1.5
_BIAS_PER_MISFIT, _BIAS_PER_SPREAD = 2, 0.35
"""The part of the error that more edges of the same kind would not average away."""
_LEAST_SPREAD = 0.35
_MIDDLE = np.zeros(2)


@dataclass(frozen=True, eq=False)
class Estimate:
    """One plane's blur."""

    edges: Sequence[Edge]
    family: Family
    widths: Widths
    blur: Blur
    drawn: bool

    @classmethod
    def of(cls, edges: Sequence[Edge], shape: tuple[int, int], drawn: bool) -> "Estimate":
        """Weigh the edges of a plane of `shape`. Those that the user has `drawn` are trusted even if they are few."""
        edges = sorted(edges, key=lambda edge: -edge.trust())[:_MOST_EDGES]

        def assuming(family: Family) -> "Estimate":
            widths = Widths.of(edges, family, shape)
            return cls(edges, family, widths, blur_of(widths), drawn)

        first = assuming(family_of(edges))
        if first.sigmas[0] < _STREAK_RATIO * first.sigmas[1]:
            return first
        # Only the edges that lie across a streak show its shape, and a short one is rounded by the lens.
        across = first.expected > 0.7 * first.expected.max()
        family = family_of([edge for edge, is_across in zip(edges, across, strict=True) if is_across])
        family = UNIFORM if family is DISC else family
        return first if family is first.family else assuming(family)

    @cached_property
    def expected(self) -> Array:
        """Each edge's sigma, were it a perfect step."""
        return self.blur.sigma(self.widths.normal, self.widths.place)

    @cached_property
    def used(self) -> Mask:
        """Which edges show the bare blur."""
        belonging = self.widths.belonging(self.expected)[0]
        return belonging >= min(0.5, belonging.max())

    @cached_property
    def sigmas(self) -> tuple[float, float]:
        """The greatest and the least."""
        narrow, wide = np.sqrt(np.linalg.eigvalsh(self.blur.covariance))
        return float(wide), float(narrow)

    @property
    def sigma(self) -> float:
        """The root mean square over directions."""
        return float(np.sqrt(np.trace(self.blur.covariance) / 2))

    @property
    def angle(self) -> float:
        """The direction of the greatest sigma."""
        (down, both), (_, across) = self.blur.covariance
        return float(np.degrees(np.arctan2(-2 * both, across - down) / 2) % 180)

    @property
    def form(self) -> Literal["round", "elliptical", "line"]:
        """What comparing edges by their direction shows."""
        wide, narrow = self.sigmas
        if np.isclose(wide, narrow):
            return "round"
        return "line" if self.family is UNIFORM and wide > _STREAK_RATIO * narrow else "elliptical"

    @cached_property
    def sigma_error(self) -> float:
        """One standard error: from the edges' own errors, their scatter, and how far they are from clean steps."""
        widths, weights = self.widths, self._weights
        scatter = (
            np.average(np.log(widths.sigma / self.expected) ** 2, weights=weights)
            * (weights**2).sum()
            / weights.sum() ** 2
        )
        chance = 1 / (self.used / widths.error**2).sum()
        spread = np.average(np.log(widths.sigma / self.expected) ** 2, weights=self.used * widths.weight)
        bias = np.hypot(
            _BIAS_PER_MISFIT * np.average(widths.misfit, weights=weights), _BIAS_PER_SPREAD * np.sqrt(spread)
        )
        return float(self.sigma * np.sqrt(max(scatter, chance) + bias**2))

    @property
    def reliable(self) -> bool:
        """Whether to trust it."""
        supported = self.drawn or self.widths.weight[self.used].sum() >= _LEAST_SUPPORT
        return bool(supported and self.sigma_error < _WORST_ERROR * self.sigma)

    def kernel(self, factor: float = 1.0) -> Floats:
        """Draw the kernel, `factor` times as wide as in the middle of the field."""
        if self.form != "line":
            return self.family.kernel(factor**2 * self.blur.covariance)
        wide, narrow = factor * np.array(self.sigmas)
        streak = kernels.line(np.sqrt(12 * (wide**2 - narrow**2)), self.angle)
        return kernels.unit_sum(convolve(streak, GAUSSIAN.kernel(narrow**2 * np.eye(2)), method="direct"))

    def grid(self) -> Array | None:
        """Draw kernels all over the field, if they differ. They go no further than the edges show."""
        if not self.blur.field.any():
            return None
        centres = (np.indices((_GRID_SIDE,) * 2).reshape(2, -1).T + 0.5) * 2 / _GRID_SIDE - 1
        seen = self.blur.factor(self.widths.place[self.used])
        drawn = stack_kernels(
            [self.kernel(factor) for factor in self.blur.factor(centres).clip(seen.min(), seen.max())]
        )
        return drawn.reshape(_GRID_SIDE, _GRID_SIDE, *drawn.shape[1:])

    def notes(self) -> list[str]:
        """Say what the edges cannot show, and whether one PSF serves the whole field."""
        place, normal, notes = self.widths.place[self.used], self.widths.normal[self.used], []
        if abs(np.exp(2j * normal).mean()) > 0.9 and self.form == "round":
            notes.append("All edges run one way, so the blur is only assumed to be round.")
        if not self.reliable:
            return notes
        if self.blur.field.any():
            seen = self.sigma * self.blur.factor(place)
            notes.append(f"One PSF does not serve the field: sigma goes from {seen.min():.3g} to {seen.max():.3g} px.")
        elif len(place) > 5 and np.linalg.eigvalsh(np.cov(place.T)).min() > _LEAST_SPREAD**2:
            notes.append("One PSF serves the whole field.")
        else:
            notes.append("The edges cover too little of the field to tell whether the PSF changes over it.")
        return notes

    def table(self) -> pd.DataFrame:
        """List the edges."""
        profiles, sigma = np.array([self._shares(edge.profile) for edge in self.edges]), self.widths.sigma
        straightness = correlations(profiles)
        ends = self.family.edge(z := np.linspace(0, 50, 5001))
        return pd.DataFrame(
            {
                "row": [edge.row for edge in self.edges],
                "column": [edge.column for edge in self.edges],
                "direction": np.degrees(-self.widths.normal) % 360,
                "lambda": LAMBDAS[straightness.argmax(-1)],
                "sigma": sigma,
                "fwhm": sigma * self.family.fwhm,
                "length": sigma * 2 * z[np.searchsorted(ends, 0.99)],
                "extent": [2 * edge.half_length for edge in self.edges],
                "contrast": [edge.contrast for edge in self.edges],
                "correlation": straightness.max(-1),
                "misfit": self.widths.misfit,
                "used": self.used,
            }
        )

    def curves(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the pooled profile, and the correlation of its probability plot against λ."""
        left = np.ma.masked_invalid([edge.profile - ndtr(DISTANCES) for edge in self.edges])
        pooled = np.ma.filled(np.ma.average(left, axis=0, weights=self._weights), np.nan) + ndtr(DISTANCES)
        shares, z = self._shares(pooled), DISTANCES * self.family.as_gaussian[2]
        straightness = correlations(shares)
        quantiles = tukey_quantile(np.where(on_the_slope(shares), shares, np.nan), LAMBDAS[straightness.argmax()])
        profile = {"distance": z * self.sigma, "measured": shares, "fitted": self.family.edge(z), "quantile": quantiles}
        return pd.DataFrame(profile), pd.DataFrame({"lambda": LAMBDAS, "correlation": straightness})

    @property
    def _weights(self) -> Array:
        return self.used * self.widths.weight / self.widths.error**2  # type: ignore[no-any-return]

    def _shares(self, profile: Array) -> Array:
        """Put a profile between the levels that its family tends to, which heavy tails do not reach nearby."""
        low, rise, _ = self.family.as_gaussian
        return low + rise * profile
