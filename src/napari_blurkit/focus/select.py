"""X. Zhu's method (section 2.2): gradient energy, a decision map, and its refinement by matting.

The thesis refines the map for each neighbouring pair of slices and stacks the results. Here the pair is the new
slice and the best of those before it, which makes it a fold, and the matting is a guided filter.
"""

from typing import ClassVar

import cv2
import numpy as np

from napari_blurkit._core.filters import box_mean, double, guided, smooth
from napari_blurkit._core.jit import f32, kernel, larger, log1p
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit.focus.evidence import HALO, Evidence, over_noise
from napari_blurkit.focus.samples import to_pixels
from napari_blurkit.focus.slices import Slice, Slicer

_WINDOW_RADIUS = 5
"""The thesis's 11 x 11 window."""
_MATTING_RADIUS = 8
"""A wider filter follows an outline more closely still, but then takes in the blur that lies just outside it."""
_CLEAR_MARGIN = f32(1.5)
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
        self._best = np.full(slicer.padded.shape, -1, np.float32)
        self._rough_image = np.zeros_like(self._best)
        self._image: Array | None = None
        self._filled = np.zeros(slicer.tile.shape, bool)

    def add(self, piece: Slice, evidence: Evidence) -> None:
        """Take in one slice."""
        slope = f32(self._slicer.noise.slope)
        # The wide evidence decides where the window holds only noise, and keeps haze away from an edge.
        wide, lead = double(double(double(smooth(evidence.nearby[2])))), self._unpadded(piece.lead)
        valid = np.ones(lead.shape, bool) if piece.valid is None else self._unpadded(piece.valid)
        margin = _compare(gradient_energy(lead, slope), wide, lead, valid, self._best, self._rough_image)
        taken = (refine(margin, self._rough_image, slope) & valid)[self._core] | ~self._filled
        planes = piece.planes[:, *self._core]
        self._image = planes.copy() if self._image is None else _swapped_in(self._image, planes, taken)
        self._filled |= valid[self._core]

    def finish(self) -> Array:
        """Return the chosen pixels."""
        return to_pixels(np.asarray(self._image), self._slicer.survey.dtype)

    def _unpadded(self, plane: Array) -> Array:
        return np.ascontiguousarray(plane[: len(self._best), : self._best.shape[1]])


def gradient_energy(plane: Floats, slope: np.float32) -> Floats:
    """Return the thesis's equation 2.8 over a sliding window, as a multiple of the noise's. Holes have none.

    The local mean is taken off first. Otherwise the ramp that a blurred edge casts on a flat ground would win there.
    """
    mean = smooth(smooth(smooth(plane)))
    rim = cv2.copyMakeBorder(plane - mean, 1, 1, 1, 1, cv2.BORDER_REFLECT_101)
    return box_mean(_squared_gradient(rim, mean, slope), _WINDOW_RADIUS)


def refine(margin: Floats, image: Floats, slope: np.float32) -> Mask:
    """Decide where `margin` is positive, with the boundaries moved onto the edges of `image`."""
    return guided(margin, image, _MATTING_RADIUS, _EDGE_VARIANCE * (1 + slope * np.maximum(image, 0))) > 0


@kernel
def _squared_gradient(with_rim: Array, mean: Floats, slope: np.float32) -> Floats:
    out = np.empty_like(mean)
    for y in range(len(out)):
        for x in range(out.shape[1]):
            down, across = with_rim[y + 2, x + 1] - with_rim[y, x + 1], with_rim[y + 1, x + 2] - with_rim[y + 1, x]
            out[y, x] = over_noise((down * down + across * across) / f32(4 * _GAIN), mean[y, x], slope)
    return out


@kernel
def _compare(energy: Floats, wide: Floats, lead: Floats, valid: Mask, best: Floats, rough_image: Floats) -> Floats:
    """Return a slice's margin over the `best` before it, and bring that and its `rough_image` up to date.

    Clear margins all count the same, as in the thesis's two-way map. Narrow ones count for less, so that an empty
    ground cannot outvote a small object.
    """
    margins = np.empty_like(best)
    for y in range(len(best)):
        for x in range(best.shape[1]):
            own = log1p(max(energy[y, x], f32(0))) + wide[y, x]
            sharpness = own if valid[y, x] else f32(-1)
            margin, value, old = sharpness - best[y, x], lead[y, x], rough_image[y, x]
            best[y, x], rough_image[y, x] = larger(best[y, x], sharpness), value if margin > 0 else old
            margins[y, x] = min(max(margin, -_CLEAR_MARGIN), _CLEAR_MARGIN)
    return margins


def _swapped_in(image: Array, planes: Array, where: Mask) -> Array:
    """Copy with OpenCV, which is many times as fast at it, and has a type of each size."""
    alike = f"{'u' if image.itemsize <= 2 else 'f'}{image.itemsize}"
    for new, old in zip(planes.view(alike), image.view(alike), strict=True):
        cv2.copyTo(new, where.view(np.uint8), old)
    return image
