"""The Poisson-Gaussian model of a camera's noise, and fitting it to variances measured at several brightnesses."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_blurkit._core.typing import Array, Floats, Mask

OCTAVE_GAINS = (0.64, 0.042, 0.0075, 0.0017, 0.00042)
"""The share of white noise's variance in each level of a Laplacian pyramid: ``plane - binomial_blur(plane)``."""
FINE_GAIN = OCTAVE_GAINS[0]
FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1]) / np.sqrt(70)
"""It passes all of white noise's variance, and next to nothing of what a lens has blurred."""

_GRAIN_POWERS = (0, 1, 1.25, 1.25, 1.25)
"""How each share grows with the grain. The spectrum of noise levels off, however coarse it is."""
_BINS = 12
"""Of brightness. More follow the noise's rise more closely, and each has fewer patches."""
_QUANTILE = 0.3
"""The share of bins that the fitted line passes above. Less ignores more texture, and follows chance more."""
_RISES = np.append(0, np.geomspace(0.25, 1000, 50))
"""Those tried, for how many times the dark's variance is added at the brightest level."""


@dataclass(frozen=True)
class NoiseModel:
    """Read noise and shot noise.

    In noise units, ``u = (intensity - dark) / sigma``, the variance is ``1 + shot_noise_gain * max(u, 0)``. Work done
    in these units cannot depend on the image's scale, offset or dtype.
    """

    dark: float
    sigma: float
    shot_noise_gain: float
    grain: float = 1.0
    """How many times more of it there is in octave 1 than white noise would have, as after demosaicing or JPEG."""

    def variance(self, intensity: float | np.floating[Any] | Array) -> Any:
        """Return the variance at an intensity, or at each of several, in the image's units."""
        return self.sigma**2 + self.sigma * self.shot_noise_gain * np.maximum(intensity - self.dark, 0)

    def in_octave(self, octave: int) -> float:
        """Return the variance that a level of a Laplacian pyramid has in the dark, in noise units."""
        return float(OCTAVE_GAINS[octave] * self.grain ** _GRAIN_POWERS[octave])

    def units_from(self, values: Floats, other: "NoiseModel") -> Floats:
        """Convert `values` from the units of `other` to these."""
        if other == self:
            return values
        scale = np.float32(other.sigma / self.sigma)
        offset = np.float32((other.dark - self.dark) / self.sigma)
        return values * scale + offset

    def anscombe(self, values: Floats) -> Floats:
        """Apply the generalised Anscombe transform to noise units, after which the variance is 1 at every level."""
        deviation: Floats = np.sqrt(1 + np.float32(self.shot_noise_gain) * np.maximum(values, 0))
        return 2 * values / (1 + deviation)


NO_NOISE = NoiseModel(0.0, 0.0, 0.0)


def brightness_bins(levels: Array, min_count: int) -> list[Mask]:
    """Sort levels from 0 to 1 into bins of at least `min_count`, which are finer in the dark."""
    numbers = np.minimum(np.sqrt(levels) * _BINS, _BINS - 1).astype(int)
    bins = [numbers == n for n in range(_BINS)]
    full_enough = [members for members in bins if members.sum() >= min_count]
    return full_enough or [np.ones(len(levels), bool)]


def fit_variance_line(levels: Array, variances: Array, weights: Array) -> tuple[float, float]:
    """Fit ``variance * (1 + rise * level)`` by quantile regression on the logarithm. Return the variance and the rise.

    The best line passes through one of the points, so each rise is tried through each point.
    """
    log_intercepts = np.log(variances / (1 + _RISES[:, np.newaxis] * levels))
    residuals = log_intercepts[:, np.newaxis, :] - log_intercepts[:, :, np.newaxis]
    pinball_loss = np.where(residuals > 0, _QUANTILE, _QUANTILE - 1) * residuals
    cost = pinball_loss @ weights
    rise, point = np.unravel_index(cost.round(9).argmin(), cost.shape)  # Rounding lets the least rise win a tie.
    return float(np.exp(log_intercepts[rise, point])), float(_RISES[rise])
