"""Fusion in a Laplacian pyramid. Each scale picks its own slice, so structures at two depths can share a pixel."""

from typing import ClassVar

import cv2
import numpy as np

from napari_blurkit._core.filters import smooth
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit.focus.evidence import Evidence
from napari_blurkit.focus.running import Extremes, SoftMean
from napari_blurkit.focus.slices import Slice, Slicer

_NOISE_GAINS = (0.89, 0.056, 0.012, 0.003)
"""The share of white noise's variance in each level of the pyramid."""
_STEEPNESS, _THRESHOLD = 8, 8
"""Weights are (threshold + energy / noise) ** steepness: nearly the maximum, but an average where all is noise."""


class Pyramid:
    """Fuses the slices of one tile, level by level."""

    halo: ClassVar[int] = 96
    resamples: ClassVar[bool] = True

    def __init__(self, slicer: Slicer) -> None:
        """Start with no slices."""
        self._slicer = slicer
        self._levels: list[SoftMean] = []
        self._extremes = Extremes(slicer.tile.within(slicer.padded))

    def add(self, piece: Slice, evidence: Evidence) -> None:
        """Take in one slice."""
        slicer, planes = self._slicer, piece.samples.converted()
        if piece.valid is not None:
            # A hole would look like an edge. Its filled brightness is the best guess for each of its samples.
            filled = np.repeat(piece.brightness, slicer.channels.samples, axis=0)
            planes = np.where(piece.valid | (planes != 0), planes, filled)
        bands, scores, lead = [], [], slicer.channels.colours(slicer.channels.lead)
        for gain in _NOISE_GAINS:
            smaller = np.stack([cv2.pyrDown(plane) for plane in planes])
            tones = _expand(smaller)
            bands.append(planes - tones)
            detail, level = (part[lead].mean(0) for part in (bands[-1], tones))
            energy = np.fmax(detail * detail / (gain * (1 + slicer.noise.slope * np.maximum(level, 0))), 0)
            scores.append(_STEEPNESS * np.log(_THRESHOLD + smooth(smooth(energy))))
            planes = smaller
        # What is left has no detail to judge by, and follows the level above it.
        bands.append(planes)
        scores.append(cv2.pyrDown(scores[-1]))

        self._levels = self._levels or [SoftMean(len(band), band.shape[1:]) for band in bands]
        for n, (level_mean, score, band) in enumerate(zip(self._levels, scores, bands, strict=True)):
            if piece.valid is None:
                level_mean.add(score, band, None)
            else:
                level_mean.add(score, np.nan_to_num(band), piece.valid[:: 2**n, :: 2**n] & np.isfinite(band).all(0))
        self._extremes.add(piece)

    def finish(self) -> Array:
        """Collapse the pyramid. Its overshoot is cut back to each pixel's own range."""
        *bands, image = (level.mean() for level in self._levels)
        for band in reversed(bands):
            image = _expand(image) + band
        core = self._slicer.tile.within(self._slicer.padded)
        return self._slicer.pixels(image[:, *core], self._extremes.bounds)


def _expand(planes: Floats) -> Floats:
    return np.stack([cv2.pyrUp(plane) for plane in planes])
