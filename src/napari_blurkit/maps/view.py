"""A tile as the perceptual maps see it: at the size that it is looked at, and in cells of a few pixels."""

import cv2
import numpy as np

from napari_blurkit._core.typing import Floats
from napari_blurkit._image.edge_aware import enlarged, likeness, matte, shrunk, snapped
from napari_blurkit._image.filters import box_mean, smooth
from napari_blurkit._image.normalization import Picture
from napari_blurkit.metrics.perception import just_noticeable_difference

CELL = 4
_COLOUR_GAIN = 2
"""A change of hue marks an object's border more surely than one of brightness, which shading and texture give too."""
_SNAPPING_STEP = 12
_SMOOTHED_NOISE = 0.3
"""Twice the share of the noise's variance that smoothing leaves, so that its chance peaks are taken off too."""


class View:
    """Everything is in grey levels."""

    def __init__(self, picture: Picture, binning: int = 1) -> None:
        """Look at `picture`, made `binning` times smaller."""
        self._shape, self._binning = picture.grey.shape, binning
        self.grey = shrunk(picture.grey, binning)
        self.soft = smooth(self.grey)
        self.level = shrunk(self.grey, CELL)
        self.noise_variance: Floats = picture.tone.noise.variance(self.level) / np.float32(binning**2)
        self._guide = guide_of(np.stack([shrunk(plane, binning) for plane in picture.colours]))
        self._cells = np.stack([shrunk(plane, CELL) for plane in self._guide])

    def significance(self, radius: int) -> Floats:
        """Return the standard deviation around each cell, less the noise, in just-noticeable differences."""
        # Within cells and between them, since a difference of squares would lose a faint texture on a bright ground.
        means = shrunk(self.soft, CELL)
        within = shrunk(np.square(self.soft - enlarged(means, CELL, self.soft.shape)), CELL)
        variance = box_mean(within + np.square(means - box_mean(means, radius)), radius)
        signal = np.sqrt(np.maximum(variance - _SMOOTHED_NOISE * self.noise_variance, 0))
        return signal / just_noticeable_difference(self.level)  # type: ignore[no-any-return]

    def matte(self, planes: list[Floats], reach: float, step: float) -> list[Floats]:
        """Average maps of cells over `reach` pixels, but hardly across a change of colour of more than `step`."""
        return list(cv2.split(matte(np.stack(planes, -1), likeness(self._cells, step), reach / CELL)))  # type: ignore[arg-type]

    def at_full_size(self, cells: Floats, snap: bool = True) -> Floats:
        """Bring a map of cells onto the picture's pixels and, with `snap`, its edges."""
        fine = snapped(cells, self._guide, CELL, _SNAPPING_STEP) if snap else enlarged(cells, CELL, self.grey.shape)
        return enlarged(fine, self._binning, self._shape)


def guide_of(colours: Floats) -> Floats:
    """Make (colours, Y, X) into what a map's edges should follow."""
    if len(colours) == 1:
        return colours
    return _COLOUR_GAIN * colours - (_COLOUR_GAIN - 1) * colours.mean(0)  # type: ignore[no-any-return]
