"""How sharp a slice is at each place, in three octaves, as a multiple of what its noise alone would give.

Energies are put through a logarithm before they are spread over a neighbourhood. That makes them votes, so a
strong edge cannot shout down the faint texture beside it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_blurkit._core.filters import halve, pool, smooth, smooth_row
from napari_blurkit._core.jit import f32, inline, kernel, log1p
from napari_blurkit._core.noise import FINE_GAIN
from napari_blurkit._core.typing import Floats

HALO = 48
"""How far, in pixels, the widest use of the evidence reaches."""

_NOISE_GAINS = (FINE_GAIN, 0.042, 0.0075)
"""The share of white noise's variance that each octave passes."""
_THRESHOLDS = (0.22, 1.4, 30.0)
"""The energy, over that of noise, at which each octave's vote turns from linear to logarithmic."""


@dataclass(frozen=True)
class Evidence:
    """Each list runs from full size down to quarter size."""

    planes: list[Floats]
    """The brightness."""
    means: list[Floats]
    """The same, smoothed."""
    votes: list[Floats]
    """log(1 + local energy / threshold)."""
    nearby: list[Floats]
    """The votes over a window twice as wide, at half their size."""


def weigh(brightness: Floats, slope: float) -> Evidence:
    """Measure a plane in noise units, whose sides are multiples of eight. Holes cast no votes."""
    evidence = Evidence([], [], [], [])
    for gain, threshold in zip(_NOISE_GAINS, _THRESHOLDS, strict=True):
        plane = halve(evidence.means[-1]) if evidence.means else brightness
        mean = smooth(plane)
        evidence.planes.append(plane)
        evidence.means.append(mean)
        evidence.votes.append(vote(plane, mean, f32(slope), f32(gain * threshold)))
        evidence.nearby.append(pool(evidence.votes[-1]))
    return evidence


@inline
def over_noise(energy: Any, level: Any, slope: Any) -> Any:
    """Divide by the noise's variance at this brightness. NaN gives 0."""
    ratio = energy / (f32(1) + slope * (level if level > f32(0) else f32(0)))
    return ratio if ratio > f32(0) else f32(0)


@kernel
def vote(plane: Floats, mean: Floats, slope: np.float32, threshold: np.float32) -> Floats:
    """Return log(1 + energy / threshold), where the energy is that of ``plane - mean`` over 3 x 3 pixels."""
    rows, cols = plane.shape
    votes, recent, spare = np.empty_like(plane), np.empty((3, cols), np.float32), np.empty(cols + 2, np.float32)
    for y in range(-1, rows):
        if y + 1 < rows:
            values, means, energies = plane[y + 1], mean[y + 1], recent[(y + 1) % 3]
            for x in range(cols):
                detail = values[x] - means[x]
                energies[x] = over_noise(detail * detail / threshold, means[x], slope)
        if y >= 0:
            line = votes[y]
            smooth_row(recent[max(y - 1, 0) % 3], recent[y % 3], recent[min(y + 1, rows - 1) % 3], line, spare)
            for x in range(cols):
                line[x] = log1p(line[x])
    return votes
