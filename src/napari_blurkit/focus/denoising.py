"""Denoising a volume slice by slice, by empirical Wiener shrinkage in three bands (after J.-S. Lee, 1980).

A slice is split into its finest lateral detail, what differs from its two neighbours along Z, its coarser lateral
detail, and a smooth rest. Each band is kept where its local energy is well above that of noise, and dropped
elsewhere. So a bright specimen passes unchanged, and a dim one is averaged over about 40 voxels.
"""

from typing import NamedTuple

import numpy as np

from napari_blurkit._core.typing import Floats
from napari_blurkit._image.filters import binomial_blur
from napari_blurkit._image.jit import f32, jit
from napari_blurkit._image.noise import NoiseModel
from napari_blurkit.focus.measures import normalized_energy
from napari_blurkit.focus.weights import SECTIONED

HALO = 16
"""In pixels. The filters reach 7."""

_BAND_GAINS = np.array([0.5279, 0.0925, 0.0367])
"""The share of white noise's variance in each band."""
_REST_GAIN = 0.0250
OWN_SHARE = 0.0603
"""The weight of a voxel in the smooth rest at its own place."""


class BandSplit(NamedTuple):
    """One sample of one slice in noise units, with and without its finest lateral detail."""

    plane: Floats
    low: Floats

    @classmethod
    def of(cls, plane: Floats) -> "BandSplit":
        """Smooth by Tukey's twicing, which leaves all that a well-sampled microscope can resolve."""
        once = binomial_blur(plane)
        return cls(plane, once + binomial_blur(plane - once))


def denoise(before: BandSplit, own: BandSplit, after: BandSplit, noise: NoiseModel) -> Floats:
    """Denoise a slice, given its neighbours.

    A band's energy must be ``SECTIONED["shrinkage"]`` times the noise's before any of it is kept. More gives a
    cleaner image, and takes more from the peak of a dim spot.
    """
    thresholds = (SECTIONED["shrinkage"] * _BAND_GAINS).astype(np.float32)
    gain = f32(noise.shot_noise_gain)
    along_z = f32(0.25) * (before.low + after.low) + f32(0.5) * own.low
    rest = binomial_blur(binomial_blur(along_z))
    result = rest.copy()
    _add_shrunk(result, own.plane, own.low, rest, gain, thresholds[0])
    _add_shrunk(result, own.low, along_z, rest, gain, thresholds[1])
    _add_shrunk(result, along_z, rest, rest, gain, thresholds[2])
    return result


def residual_sigma(noise: NoiseModel, level: Floats) -> Floats:
    """Return the noise that is left where all bands are dropped. Both it and `level` are in noise units."""
    variance = f32(_REST_GAIN) * (1 + f32(noise.shot_noise_gain) * np.maximum(level, 0))
    sigma: Floats = np.sqrt(variance)
    return sigma


@jit
def _add_shrunk(
    result: Floats, finer: Floats, coarser: Floats, level: Floats, gain: np.float32, threshold: np.float32
) -> None:
    """Add the band ``finer - coarser`` to `result`, times its Wiener gain."""
    rows, cols = result.shape
    energy = np.empty_like(result)
    for y in range(rows):
        for x in range(cols):
            band = finer[y, x] - coarser[y, x]
            energy[y, x] = normalized_energy(band * band, level[y, x], gain)
    energy = binomial_blur(binomial_blur(energy))
    for y in range(rows):
        for x in range(cols):
            kept = f32(1) - threshold / (energy[y, x] if energy[y, x] > threshold else threshold)
            result[y, x] += kept * (finer[y, x] - coarser[y, x])
