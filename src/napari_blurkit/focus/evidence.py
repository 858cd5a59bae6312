"""How sharp a slice is at each place, in three octaves, as a multiple of what its noise alone would give.

Energies are put through a logarithm before they are spread over a neighbourhood. That makes them votes, so a
strong edge cannot shout down the faint texture beside it.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_blurkit._core.filters import halve_row, smooth, smooth_row
from napari_blurkit._core.jit import f32, inline, kernel, log1p, prefetch
from napari_blurkit._core.noise import FINE_GAIN
from napari_blurkit._core.typing import Floats

HALO = 48
"""How far, in pixels, the widest use of the evidence reaches."""

_NOISE_GAINS = (FINE_GAIN, 0.042, 0.0075)
"""The share of white noise's variance that each octave passes."""
_THRESHOLDS = (0.22, 1.4, 30.0)
"""The energy, over that of noise, at which each octave's vote turns from linear to logarithmic."""
_OWN_MEAN = np.empty((0, 0), np.float32)


@dataclass(frozen=True)
class Evidence:
    """Each list runs from full size down to quarter size."""

    planes: list[Floats]
    """The brightness."""
    votes: list[Floats]
    """log(1 + local energy / threshold)."""
    nearby: list[Floats]
    """The votes over a window twice as wide, at half their size."""


def weigh(brightness: Floats, slope: float) -> Evidence:
    """Measure a plane in noise units, whose sides are multiples of eight. Holes cast no votes."""
    evidence, plane = Evidence([], [], []), brightness
    for gain, threshold in zip(_NOISE_GAINS, _THRESHOLDS, strict=True):
        votes, halved_votes, smaller = vote(plane, _OWN_MEAN, f32(slope), f32(gain * threshold))
        evidence.planes.append(plane)
        evidence.votes.append(votes)
        evidence.nearby.append(smooth(halved_votes))
        plane = smaller
    return evidence


@inline
def over_noise(energy: Any, level: Any, slope: Any) -> Any:
    """Divide by the noise's variance at this brightness. NaN gives 0."""
    ratio = energy / (f32(1) + slope * (level if level > f32(0) else f32(0)))
    return ratio if ratio > f32(0) else f32(0)


@kernel
def vote(plane: Floats, base: Floats, slope: np.float32, threshold: np.float32) -> tuple[Floats, Floats, Floats]:
    """Return log(1 + energy / threshold), where the energy is that of ``plane - base`` over 3 x 3 pixels.

    An empty `base` stands for ``smooth(plane)``. The votes halved and that smoothed plane halved are returned as
    well, since they cost little while each row is in the cache.
    """
    rows, cols = plane.shape
    votes, halves = np.empty_like(plane), np.empty((2, rows // 2, cols // 2), np.float32)
    means = np.empty((2, cols), np.float32)
    recent = np.empty((3, cols), np.float32)
    spare = np.empty(cols + 2, np.float32)
    # The energies run one row ahead of the votes.
    for ahead in range(rows + 1):
        if ahead < rows:
            values, mean, energies = plane[ahead], means[ahead % 2], recent[ahead % 3]
            prefetch(values, 2 * plane.strides[0])
            prefetch(votes[ahead], 0)
            if len(base):
                mean = base[ahead]
            else:
                smooth_row(plane[max(ahead - 1, 0)], values, plane[min(ahead + 1, rows - 1)], mean, spare)
                if ahead % 2:
                    halve_row(means[0], means[1], halves[1, ahead // 2])
            for x in range(cols):
                detail = values[x] - mean[x]
                energies[x] = over_noise(detail * detail / threshold, mean[x], slope)
        if ahead:
            y = ahead - 1
            line = votes[y]
            smooth_row(recent[max(y - 1, 0) % 3], recent[y % 3], recent[min(ahead, rows - 1) % 3], line, spare)
            for x in range(cols):
                line[x] = log1p(line[x])
            if y % 2:
                halve_row(votes[y - 1], line, halves[0, y // 2])
    return votes, halves[0], halves[1]
