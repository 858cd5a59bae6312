"""A tile as the perceptual maps see it: at the size that it is looked at, and in cells of a few pixels."""

import cv2
import numpy as np

from napari_blurkit._core.typing import Floats
from napari_blurkit._image.edge_aware import edge_affinities, fast_global_smoother, joint_bilateral_upsample
from napari_blurkit._image.filters import binomial_blur, box_filter
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit._image.resampling import downsample_mean, upsample_linear
from napari_blurkit.metrics.just_noticeable import just_noticeable_difference

CELL = 4
_COLOUR_GAIN = 2
"""A change of hue marks an object's border more surely than one of brightness, which shading and texture give too."""
_SNAPPING_STEP = 12
_SMOOTHED_NOISE = 0.3
"""Twice the share of the noise's variance that smoothing leaves, so that its chance peaks are taken off too."""


class View:
    """Everything is in grey levels."""

    def __init__(self, picture: NormalizedTile, binning: int = 1) -> None:
        """Look at `picture`, made `binning` times smaller."""
        self._shape, self._binning = picture.grey.shape, binning
        self.grey = downsample_mean(picture.grey, binning)
        self.soft = binomial_blur(self.grey)
        self.level = downsample_mean(self.grey, CELL)
        self.noise_variance: Floats = picture.normalization.noise.variance(self.level) / np.float32(binning**2)
        self._guide = guide_of(np.stack([downsample_mean(plane, binning) for plane in picture.colours]))
        self._cells = np.stack([downsample_mean(plane, CELL) for plane in self._guide])

    def significance(self, radius: int) -> Floats:
        """Return the standard deviation around each cell, less the noise, in just-noticeable differences."""
        # Within cells and between them, since a difference of squares would lose a faint texture on a bright ground.
        means = downsample_mean(self.soft, CELL)
        within = downsample_mean(np.square(self.soft - upsample_linear(means, CELL, self.soft.shape)), CELL)
        variance = box_filter(within + np.square(means - box_filter(means, radius)), radius)
        signal = np.sqrt(np.maximum(variance - _SMOOTHED_NOISE * self.noise_variance, 0))
        return signal / just_noticeable_difference(self.level)  # type: ignore[no-any-return]

    def matte(self, planes: list[Floats], reach: float, step: float) -> list[Floats]:
        """Average maps of cells over `reach` pixels, but hardly across a change of colour of more than `step`."""
        smoothed = fast_global_smoother(np.stack(planes, -1), edge_affinities(self._cells, step), reach / CELL)
        return [np.asarray(plane) for plane in cv2.split(smoothed)]

    def at_full_size(self, cells: Floats, snap: bool = True) -> Floats:
        """Bring a map of cells onto the picture's pixels and, with `snap`, its edges."""
        fine = (
            joint_bilateral_upsample(cells, self._guide, CELL, _SNAPPING_STEP)
            if snap
            else upsample_linear(cells, CELL, self.grey.shape)
        )
        return upsample_linear(fine, self._binning, self._shape)


def guide_of(colours: Floats) -> Floats:
    """Make (colours, Y, X) into what a map's edges should follow."""
    if len(colours) == 1:
        return colours
    return _COLOUR_GAIN * colours - (_COLOUR_GAIN - 1) * colours.mean(0)  # type: ignore[no-any-return]
