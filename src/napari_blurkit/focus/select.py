"""X. Zhu's method (section 2.2): gradient energy, a decision map, and its refinement by matting.

The thesis refines the map for each neighbouring pair of slices and stacks the results. Here the pair is the new
slice and the best of those before it, which makes it a fold, and the matting is a guided filter.
"""

from typing import ClassVar

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.edge_aware import guided_filter
from napari_blurkit._image.filters import binomial_blur, box_filter
from napari_blurkit._image.jit import f32, fast_log1p, fmax, jit
from napari_blurkit._image.resampling import upsample_2x
from napari_blurkit.focus.accumulators import ArgmaxPixels
from napari_blurkit.focus.measures import HALO, FocusScores, normalized_energy
from napari_blurkit.focus.samples import to_pixels
from napari_blurkit.focus.slices import TileReader, TileSlice

_WINDOW_RADIUS = 5
"""The thesis's 11 x 11 window."""
_MATTING_RADIUS = 8
"""A wider filter follows an outline more closely still, but then takes in the blur that lies just outside it."""
_CLEAR_MARGIN = f32(1.5)
"""Margins count up to this. More lets a strong edge outvote the faint texture beside it."""
_TONES_SHARE = f32(0.25)
"""How much the blend's score counts. It decides where the window holds only noise, and keeps halos out."""
_WORST = f32(-1e30)
_NOISE_GRADIENT_ENERGY = 0.35
"""The gradient energy of noise whose variance is 1."""
_EDGE_VARIANCE = 25
"""As a multiple of the noise's. Weaker edges do not attract the boundary."""


class Select:
    """Copies each pixel of one tile from one slice."""

    halo: ClassVar[int] = HALO
    resamples: ClassVar[bool] = False

    def __init__(self, reader: TileReader) -> None:
        """Start with no slices."""
        self._reader = reader
        self._core = reader.tile.within(reader.padded)
        self._best = np.full(reader.padded.shape, _WORST, np.float32)
        self._rough_image = np.zeros_like(self._best)
        self._choice = ArgmaxPixels(self._core)

    def add(self, tile_slice: TileSlice, sharpness: FocusScores) -> None:
        """Take in one slice."""
        tones = upsample_2x(sharpness.tones)
        if self._reader.statistics.optics == "widefield" or sharpness.hidden is not None:
            # Matting would wipe out puncta, and the thin objects that a preference for one end is meant to keep.
            self._choice.add(tones, tile_slice)
            return
        gain = f32(self._reader.noise.shot_noise_gain)
        lead = self._unpadded(tile_slice.lead)
        valid = np.ones(lead.shape, bool) if tile_slice.valid is None else self._unpadded(tile_slice.valid)
        margin = _compare(gradient_energy(lead, gain), tones, lead, valid, self._best, self._rough_image)
        self._choice.take(refine(margin, self._rough_image, gain)[self._core], tile_slice)

    def flush(self) -> None:
        """Do nothing, since no slice is held back."""

    def finish(self) -> Array:
        """Return the chosen pixels."""
        return to_pixels(self._choice.planes, self._reader.statistics.dtype)

    def _unpadded(self, plane: Array) -> Array:
        return np.ascontiguousarray(plane[: len(self._best), : self._best.shape[1]])


def gradient_energy(plane: Floats, shot_noise_gain: np.float32) -> Floats:
    """Return the thesis's equation 2.8 over a sliding window, as a multiple of the noise's. Holes have none.

    The local mean is taken off first. Otherwise the ramp that a blurred edge casts on a flat ground would win there.
    """
    mean = binomial_blur(binomial_blur(binomial_blur(plane)))
    rim = cv2.copyMakeBorder(plane - mean, 1, 1, 1, 1, cv2.BORDER_REFLECT_101)
    return box_filter(_squared_gradient(rim, mean, shot_noise_gain), _WINDOW_RADIUS)


def refine(margin: Floats, image: Floats, shot_noise_gain: np.float32) -> Mask:
    """Decide where `margin` is positive, with the boundaries moved onto the edges of `image`."""
    return (
        guided_filter(margin, image, _MATTING_RADIUS, _EDGE_VARIANCE * (1 + shot_noise_gain * np.maximum(image, 0))) > 0
    )


@jit
def _squared_gradient(with_rim: Array, mean: Floats, shot_noise_gain: np.float32) -> Floats:
    out = np.empty_like(mean)
    for y in range(len(out)):
        for x in range(out.shape[1]):
            down = with_rim[y + 2, x + 1] - with_rim[y, x + 1]
            across = with_rim[y + 1, x + 2] - with_rim[y + 1, x]
            out[y, x] = normalized_energy(
                (down * down + across * across) / f32(4 * _NOISE_GRADIENT_ENERGY), mean[y, x], shot_noise_gain
            )
    return out


@jit
def _compare(energy: Floats, tones: Floats, lead: Floats, valid: Mask, best: Floats, rough_image: Floats) -> Floats:
    """Return a slice's margin over the `best` before it, and bring that and its `rough_image` up to date.

    Clear margins all count the same, as in the thesis's two-way map. Narrow ones count for less, so that an empty
    ground cannot outvote a small object.
    """
    margins = np.empty_like(best)
    for y in range(len(best)):
        for x in range(best.shape[1]):
            measured = fast_log1p(max(energy[y, x], f32(0))) + _TONES_SHARE * tones[y, x]
            score = measured if valid[y, x] else _WORST
            margin = score - best[y, x]
            # Both are loaded whichever is kept, or the loop would not be vectorised.
            new, old = lead[y, x], rough_image[y, x]
            best[y, x] = fmax(best[y, x], score)
            rough_image[y, x] = new if margin > 0 else old
            margins[y, x] = min(max(margin, -_CLEAR_MARGIN), _CLEAR_MARGIN)
    return margins
