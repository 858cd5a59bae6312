"""X. Zhu's method (section 2.2): gradient energy, a decision map, and its refinement by matting.

The thesis refines the map for each neighbouring pair of slices and stacks the results. Here the pair is the new
slice and the best of those before it, which makes it a fold, and the matting is a guided filter.
"""

from typing import ClassVar

import cv2
import numpy as np

from napari_blurkit._core.filters import box_mean, double, guided, smooth
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit.focus.evidence import HALO, Evidence
from napari_blurkit.focus.samples import to_pixels
from napari_blurkit.focus.slices import Slice, Slicer

_WINDOW_RADIUS = 5
"""The thesis's 11 x 11 window."""
_MATTING_RADIUS = 8
"""A wider filter follows an outline more closely still, but then takes in the blur that lies just outside it."""
_CLEAR_MARGIN = 1.5
_GAIN = 0.35
"""The gradient energy of noise whose variance is 1."""
_EDGE_VARIANCE = 25
"""As a multiple of the noise's. Weaker edges do not attract the boundary."""


class Select:
    """Copies each pixel of one tile from one slice."""

    halo: ClassVar[int] = HALO
    resamples: ClassVar[bool] = False

    def __init__(self, slicer: Slicer) -> None:
        """Start with no slices."""
        self._slicer, self._core = slicer, slicer.tile.within(slicer.padded)
        channels, shape = slicer.channels, slicer.padded.shape
        self._best, self._rough_image = np.full(shape, -1, np.float32), np.zeros(shape, np.float32)
        self._image = np.zeros((channels.count * channels.samples, *slicer.tile.shape), slicer.survey.dtype)
        self._filled = np.zeros(slicer.tile.shape, bool)

    def add(self, piece: Slice, evidence: Evidence) -> None:
        """Take in one slice."""
        unpadded = self._slicer.padded.within(self._slicer.padded)
        lead, valid = piece.lead[unpadded], True if piece.valid is None else piece.valid[unpadded]
        slope = np.float32(self._slicer.noise.slope)
        # The wide evidence decides where the window holds only noise, and keeps haze away from an edge.
        wide = double(double(double(smooth(evidence.nearby[2]))))[unpadded]
        sharpness = np.where(valid, np.log1p(gradient_energy(lead, slope)) + wide, np.float32(-1))
        margin = sharpness - self._best
        np.copyto(self._best, sharpness, where=margin > 0)
        np.copyto(self._rough_image, lead, where=margin > 0)

        taken = (refine(margin, self._rough_image, slope) & valid)[self._core] | ~self._filled
        np.copyto(self._image, piece.planes[:, *self._core], where=taken, casting="unsafe")
        self._filled |= sharpness[self._core] >= 0

    def finish(self) -> Array:
        """Return the chosen pixels."""
        return to_pixels(self._image, self._image.dtype)


def gradient_energy(plane: Floats, slope: np.float32) -> Floats:
    """Return the thesis's equation 2.8 over a sliding window, as a multiple of the noise's. Holes have none.

    The local mean is taken off first. Otherwise the ramp that a blurred edge casts on a flat ground would win there.
    """
    mean = smooth(smooth(smooth(plane)))
    gy, gx = (cv2.Sobel(plane - mean, cv2.CV_32F, dx, dy, ksize=1, scale=0.5) for dx, dy in ((0, 1), (1, 0)))
    energy = (gy * gy + gx * gx) / (_GAIN * (1 + slope * np.maximum(mean, 0)))
    return np.maximum(box_mean(np.fmax(energy, 0), _WINDOW_RADIUS), 0)


def refine(margin: Floats, image: Floats, slope: np.float32) -> Mask:
    """Decide where `margin` is positive, with the boundaries moved onto the edges of `image`.

    Clear margins all count the same, as in the thesis's two-way map. Narrow ones count for less, so that an empty
    ground cannot outvote a small object.
    """
    softness = _EDGE_VARIANCE * (1 + slope * np.maximum(image, 0))
    return guided(np.clip(margin, -_CLEAR_MARGIN, _CLEAR_MARGIN), image, _MATTING_RADIUS, softness) > 0
