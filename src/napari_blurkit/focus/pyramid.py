"""Fusion in a Laplacian pyramid (Burt and Adelson, 1983).

Each scale picks its own slice, so structures at two depths can share a pixel.
"""

from collections.abc import Callable
from typing import ClassVar

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.filters import binomial_blur
from napari_blurkit._image.jit import f32, fast_log1p, jit
from napari_blurkit._image.noise import OCTAVE_GAINS
from napari_blurkit.focus.accumulators import Extremes, SoftmaxMean
from napari_blurkit.focus.measures import FocusScores, normalized_energy
from napari_blurkit.focus.slices import TileReader, TileSlice

_NOISE_GAINS = (0.89, 0.056, 0.012, 0.003)
"""The share of white noise's variance in each level of the pyramid."""
_STEEPNESS = 8
_THRESHOLD = 8
"""Weights are (threshold + energy / noise) ** steepness: nearly the maximum, but an average where all is noise."""


class Pyramid:
    """Fuses the slices of one tile, level by level."""

    halo: ClassVar[int] = 96
    resamples: ClassVar[bool] = True

    def __init__(self, reader: TileReader) -> None:
        """Start with no slices."""
        self._reader = reader
        self._levels: list[SoftmaxMean] = []
        self._extremes = Extremes(reader.tile.within(reader.padded))

    def add(self, tile_slice: TileSlice, sharpness: FocusScores) -> None:
        """Take in one slice."""
        reader = self._reader
        planes = tile_slice.samples.converted()
        lead = reader.channels.colours(reader.channels.lead)
        bands: list[Array] = []
        scores: list[Array] = []
        for octave, white_gain in enumerate(_NOISE_GAINS):
            threshold = _THRESHOLD * white_gain * reader.noise.in_octave(octave) / OCTAVE_GAINS[octave]
            threshold *= tile_slice.amplified**2
            smaller = _resized(cv2.pyrDown, planes, 1 / 2)
            band = _resized(cv2.pyrUp, smaller, 2)
            energy = _subtract_lowpass(
                band, planes, (lead.start, lead.stop), f32(threshold), f32(reader.noise.shot_noise_gain)
            )
            score = _score(binomial_blur(binomial_blur(energy)))
            if sharpness.hidden is not None:
                score -= cv2.resize(sharpness.hidden, score.shape[::-1], interpolation=cv2.INTER_AREA)
            bands.append(band)
            scores.append(score)
            planes = smaller
        # What is left has no detail to judge by, and follows the level above it.
        bands.append(planes)
        scores.append(cv2.pyrDown(scores[-1]))

        self._levels = self._levels or [SoftmaxMean(len(band), band.shape[1:]) for band in bands]
        for n, (level_mean, score, band) in enumerate(zip(self._levels, scores, bands, strict=True)):
            level_mean.add(score, band, None if tile_slice.valid is None else tile_slice.valid[:: 2**n, :: 2**n])
        self._extremes.add(tile_slice)

    def flush(self) -> None:
        """Do nothing, since no slice is held back."""

    def finish(self) -> Array:
        """Collapse the pyramid. Its overshoot is cut back to each pixel's own range."""
        *bands, image = (level.mean() for level in self._levels)
        for band in reversed(bands):
            image = _resized(cv2.pyrUp, image, 2) + band
        core = self._reader.tile.within(self._reader.padded)
        return self._reader.pixels(image[:, *core], self._extremes.bounds)


def _resized(step: Callable[[Array, Array], object], planes: Floats, factor: float) -> Floats:
    out = np.empty((len(planes), int(planes.shape[1] * factor), int(planes.shape[2] * factor)), np.float32)
    for plane, result in zip(planes, out, strict=True):
        step(plane, result)
    return out


@jit
def _subtract_lowpass(
    lowpass: Floats, planes: Floats, lead: tuple[int, int], threshold: np.float32, shot_noise_gain: np.float32
) -> Floats:
    """Turn `lowpass` into what `planes` have more. Return its energy in the samples `lead`, over the threshold's."""
    count, rows, cols = planes.shape
    energy = np.empty((rows, cols), np.float32)
    sums = np.empty((2, cols), np.float32)
    share = f32(1 / (lead[1] - lead[0]))
    for y in range(rows):
        sums[:] = 0
        for k in range(count):
            for x in range(cols):
                level = lowpass[k, y, x]
                lowpass[k, y, x] = planes[k, y, x] - level
                if lead[0] <= k < lead[1]:
                    sums[0, x] += share * (planes[k, y, x] - level)
                    sums[1, x] += share * level
        for x in range(cols):
            energy[y, x] = normalized_energy(sums[0, x] * sums[0, x] / threshold, sums[1, x], shot_noise_gain)
    return energy


@jit
def _score(energy: Floats) -> Floats:
    for y in range(len(energy)):
        for x in range(energy.shape[1]):
            energy[y, x] = f32(_STEEPNESS) * fast_log1p(energy[y, x])
    return energy
