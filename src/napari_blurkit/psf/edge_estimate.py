"""From the edges of one plane to a kernel, its standard error, and the tables behind the plots (Smith, 2012)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Literal

import numpy as np
import pandas as pd
from scipy.signal import convolve
from scipy.special import ndtr

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image import kernels
from napari_blurkit.psf.edge_detector import Edge
from napari_blurkit.psf.families import DISC, DISTANCES, GAUSSIAN, UNIFORM, Family
from napari_blurkit.psf.family_selection import select_family
from napari_blurkit.psf.probability_plot import LAMBDAS, between_tails, ppcc, tukey_quantile
from napari_blurkit.psf.results import stack_kernels
from napari_blurkit.psf.width_model import EdgeWidths, WidthModel, fit_width_model

_MAX_EDGES = 600
"""More bring in less clean ones, and are slower."""
_GRID_SIDE = 3
_STREAK_RATIO = 2.2
"""A blur that is this many times longer than it is wide may be a streak of motion."""
_ACROSS_STREAK = 0.7
"""An edge lies across a streak if it is expected to have this fraction of the greatest width."""

_MAX_RELATIVE_ERROR = 0.06
_MIN_TOTAL_WEIGHT = 1.5
"""A reliable estimate has less error than that, and edges that are worth this many perfect ones."""
_BIAS_PER_MISFIT = 2
_BIAS_PER_SPREAD = 0.35
"""The parts of the error that more edges of the same kind would not average away."""

_PARALLEL = 0.9
"""Edges run one way if the mean resultant length of their orientations is above this."""
_FEW_EDGES = 5
_MIN_COVERAGE = 0.35
"""To show that a PSF is the same all over, more edges must scatter by this fraction of half the field, each way."""


def streak_length(major_sigma: float, minor_sigma: float) -> float:
    """Return the length of the uniform streak that stretches a round blur to these sigmas."""
    return float(np.sqrt(12 * (major_sigma**2 - minor_sigma**2)))


@dataclass(frozen=True, eq=False)
class EdgeEstimate:
    """One plane's blur."""

    edges: Sequence[Edge]
    family: Family
    widths: EdgeWidths
    model: WidthModel
    drawn: bool
    """Whether the user chose the edges, which are then trusted even if they are few."""

    @classmethod
    def of(cls, edges: Sequence[Edge], shape: tuple[int, int], drawn: bool) -> "EdgeEstimate":
        """Choose a family for the edges of a plane of `shape`, and fit its width."""
        edges = sorted(edges, key=Edge.weight, reverse=True)[:_MAX_EDGES]

        def fit_as(family: Family) -> "EdgeEstimate":
            widths = EdgeWidths.of(edges, family, shape)
            return cls(edges, family, widths, fit_width_model(widths), drawn)

        estimate = fit_as(select_family(edges))
        major, minor = estimate.sigmas
        if major < _STREAK_RATIO * minor:
            return estimate

        # Only the edges that lie across a streak show its shape, and a short one is rounded by the lens.
        is_across = estimate.expected > _ACROSS_STREAK * estimate.expected.max()
        family = select_family(list(compress(edges, is_across)))
        if family is DISC:
            family = UNIFORM
        return estimate if family is estimate.family else fit_as(family)

    @cached_property
    def expected(self) -> Array:
        """Each edge's sigma, were it a perfect step."""
        return self.model.predict(self.widths)

    @cached_property
    def used(self) -> Mask:
        """Which edges show the blur alone. The most probable one always counts."""
        probability = self.widths.sharp_probability(self.expected)
        return probability >= min(0.5, probability.max())

    @cached_property
    def sigmas(self) -> tuple[float, float]:
        """The greatest and the least."""
        minor, major = np.sqrt(np.linalg.eigvalsh(self.model.covariance))
        return float(major), float(minor)

    @property
    def sigma(self) -> float:
        """The root mean square over directions."""
        return float(np.sqrt(np.trace(self.model.covariance) / 2))

    @property
    def fwhm(self) -> float:
        """Of the line spread that has that sigma."""
        return self.sigma * self.family.fwhm

    @property
    def angle(self) -> float:
        """The direction of the greatest sigma, in degrees."""
        (variance_y, covariance_yx), (_, variance_x) = self.model.covariance
        twice_angle = np.arctan2(-2 * covariance_yx, variance_x - variance_y)
        return float(np.degrees(twice_angle / 2) % 180)

    @property
    def form(self) -> Literal["round", "elliptical", "line"]:
        """What comparing edges by their direction shows."""
        major, minor = self.sigmas
        if np.isclose(major, minor):
            return "round"
        if self.family is UNIFORM and major > _STREAK_RATIO * minor:
            return "line"
        return "elliptical"

    @cached_property
    def sigma_error(self) -> float:
        """One standard error: from the edges' own errors, their scatter, and how far they are from clean steps."""
        widths = self.widths
        weights = self._inverse_variance_weights
        squared_residuals = np.log(widths.sigma / self.expected) ** 2
        variance_from_scatter = np.average(squared_residuals, weights=weights) * (weights**2).sum() / weights.sum() ** 2
        variance_from_errors = 1 / (self.used / widths.relative_error**2).sum()
        variance = max(variance_from_scatter, variance_from_errors)

        misfit = np.average(widths.misfit, weights=weights)
        spread = np.sqrt(np.average(squared_residuals, weights=self.used * widths.weight))
        bias = np.hypot(_BIAS_PER_MISFIT * misfit, _BIAS_PER_SPREAD * spread)
        return float(self.sigma * np.sqrt(variance + bias**2))

    @property
    def reliable(self) -> bool:
        """Whether to trust it."""
        has_enough_edges = self.drawn or self.widths.weight[self.used].sum() >= _MIN_TOTAL_WEIGHT
        return bool(has_enough_edges and self.sigma_error < _MAX_RELATIVE_ERROR * self.sigma)

    def kernel(self, scale: float = 1.0) -> Floats:
        """Draw the kernel, `scale` times as wide as in the middle of the field."""
        if self.form != "line":
            return self.family.kernel(scale**2 * self.model.covariance)
        major, minor = scale * np.array(self.sigmas)
        streak = kernels.line(streak_length(major, minor), self.angle)
        lens_blur = GAUSSIAN.kernel(minor**2 * np.eye(2))
        return kernels.unit_sum(convolve(streak, lens_blur, method="direct"))

    def kernel_grid(self) -> Array | None:
        """Draw kernels all over the field, if they differ. Their widths go no further than the edges show."""
        if not self.model.field.any():
            return None
        cells = np.indices((_GRID_SIDE, _GRID_SIDE)).reshape(2, -1).T
        centres = (cells + 0.5) * 2 / _GRID_SIDE - 1
        observed = self.model.scale(self.widths.position[self.used])
        scales = self.model.scale(centres).clip(observed.min(), observed.max())
        stacked = stack_kernels([self.kernel(scale) for scale in scales])
        return stacked.reshape(_GRID_SIDE, _GRID_SIDE, *stacked.shape[1:])

    def notes(self) -> list[str]:
        """Say what the edges cannot show, and whether one PSF serves the whole field."""
        notes = []
        resultant_length = abs(np.exp(2j * self.widths.normal[self.used]).mean())
        if resultant_length > _PARALLEL and self.form == "round":
            notes.append("All edges run one way, so the blur is only assumed to be round.")
        if self.reliable:
            notes.append(self._field_note())
        return notes

    def edge_table(self) -> pd.DataFrame:
        """List the edges."""
        correlations = ppcc(np.array([self._rescale(edge.profile) for edge in self.edges]))
        sigma = self.widths.sigma
        # A profile's length is from 1% of its rise to 99%.
        z = np.linspace(0, 50, 5001)
        half_length = z[np.searchsorted(self.family.edge_spread(z), 0.99)]
        return pd.DataFrame(
            {
                "row": [edge.row for edge in self.edges],
                "column": [edge.column for edge in self.edges],
                "direction": np.degrees(-self.widths.normal) % 360,
                "lambda": LAMBDAS[correlations.argmax(-1)],
                "sigma": sigma,
                "fwhm": sigma * self.family.fwhm,
                "length": sigma * 2 * half_length,
                "extent": [2 * edge.half_length for edge in self.edges],
                "contrast": [edge.contrast for edge in self.edges],
                "correlation": correlations.max(-1),
                "misfit": self.widths.misfit,
                "used": self.used,
            }
        )

    def profile_tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the pooled profile, and the correlation of its probability plot against λ."""
        residuals = np.ma.masked_invalid([edge.profile - ndtr(DISTANCES) for edge in self.edges])
        mean_residuals = np.ma.average(residuals, axis=0, weights=self._inverse_variance_weights)
        pooled = self._rescale(np.ma.filled(mean_residuals, np.nan) + ndtr(DISTANCES))
        correlations = ppcc(pooled)
        best_lambda = LAMBDAS[correlations.argmax()]
        z = DISTANCES * self.family.gaussian_fit.sigma
        profile = {
            "distance": z * self.sigma,
            "measured": pooled,
            "fitted": self.family.edge_spread(z),
            "quantile": tukey_quantile(np.where(between_tails(pooled), pooled, np.nan), best_lambda),
        }
        return pd.DataFrame(profile), pd.DataFrame({"lambda": LAMBDAS, "correlation": correlations})

    @property
    def _inverse_variance_weights(self) -> Array:
        weights: Array = self.used * self.widths.weight / self.widths.relative_error**2
        return weights

    def _field_note(self) -> str:
        positions = self.widths.position[self.used]
        if self.model.field.any():
            sigmas = self.sigma * self.model.scale(positions)
            return f"One PSF does not serve the field: sigma goes from {sigmas.min():.3g} to {sigmas.max():.3g} px."
        if len(positions) > _FEW_EDGES:
            least_variance = np.linalg.eigvalsh(np.cov(positions.T)).min()
            if least_variance > _MIN_COVERAGE**2:
                return "One PSF serves the whole field."
        return "The edges cover too little of the field to tell whether the PSF changes over it."

    def _rescale(self, profile: Array) -> Array:
        """Put a profile between the levels that its family tends to, which heavy tails do not reach nearby."""
        step = self.family.gaussian_fit
        return step.low + step.rise * profile
