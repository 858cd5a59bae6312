"""The grid of small cells on which the perceptual maps are computed, and the way back from it to pixels.

Maps are smoothed with the fast global smoother (Min and others, 2014) and enlarged by joint bilateral upsampling
(Kopf and others, 2007), so that their borders follow those of objects.
"""

import cv2
import numpy as np

from napari_blurkit._core.typing import Floats
from napari_blurkit._image.edge_aware import edge_affinities, fast_global_smoother, joint_bilateral_upsample
from napari_blurkit._image.filters import binomial_blur, box_filter
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit._image.resampling import downsample_mean, upsample_linear
from napari_blurkit.metrics.just_noticeable import just_noticeable_difference

CELL = 4
"""The side of a cell, in pixels. Larger is faster, and coarser."""

_COLOUR_GAIN = 2
"""A change of hue marks an object's border more surely than one of brightness, which shading and texture give too."""
_UPSAMPLING_SIGMA = 12
"""In grey levels. Less makes a map follow fainter edges, and texture too."""
_SMOOTHED_NOISE_GAIN = 0.3
"""Twice the share of the noise's variance that smoothing leaves, so that its chance peaks are taken off too."""


class CellGrid:
    """A tile at the size at which it is judged, divided into cells. All intensities are in grey levels.

    Attributes
    ----------
    tile : NormalizedTile
        As it was given.
    binning : int
        How many times smaller it is judged.
    grey : (Y, X) float32
        The brightness, after binning.
    smoothed : (Y, X) float32
        That, after a 3 x 3 binomial blur.
    cell_means, noise_variance : (Y / CELL, X / CELL) float32
        The mean of `grey` in each cell, and the variance of its noise there.
    """

    def __init__(self, tile: NormalizedTile, binning: int = 1) -> None:
        """Make `tile` smaller by the factor `binning`, and divide it into cells."""
        self.tile = tile
        self.binning = binning
        self.grey = downsample_mean(tile.grey, binning)
        self.smoothed = binomial_blur(self.grey)
        self.cell_means = downsample_mean(self.grey, CELL)
        self.noise_variance: Floats = tile.normalization.noise.variance(self.cell_means) / np.float32(binning**2)
        self._guide = make_guide(downsample_colours(tile.colours, binning))
        self._cell_guide = downsample_colours(self._guide, CELL)

    def visible_contrast(self, radius: int) -> Floats:
        """Return the standard deviation within `radius` cells, less the noise, in just-noticeable differences."""
        # The variances within cells and between them are added, since the mean square less the squared mean would
        # lose a faint texture on a bright ground.
        means = downsample_mean(self.smoothed, CELL)
        deviations = self.smoothed - upsample_linear(means, CELL, self.smoothed.shape)
        within_cells = downsample_mean(np.square(deviations), CELL)
        between_cells = np.square(means - box_filter(means, radius))
        variance = box_filter(within_cells + between_cells, radius)
        signal_variance = np.maximum(variance - _SMOOTHED_NOISE_GAIN * self.noise_variance, 0)
        contrast: Floats = np.sqrt(signal_variance) / just_noticeable_difference(self.cell_means)
        return contrast

    def smooth_within_objects(self, cell_maps: list[Floats], reach: float, sigma: float) -> list[Floats]:
        """Average each map over `reach` pixels, but hardly across a change of colour of more than `sigma`."""
        affinities = edge_affinities(self._cell_guide, sigma)
        smoothed = fast_global_smoother(np.stack(cell_maps, -1), affinities, reach / CELL)
        return [np.asarray(cell_map) for cell_map in cv2.split(smoothed)]

    def upsample(self, cell_map: Floats, follow_edges: bool = True) -> Floats:
        """Enlarge a map of cells to the tile's own size."""
        if follow_edges:
            binned_map = joint_bilateral_upsample(cell_map, self._guide, CELL, _UPSAMPLING_SIGMA)
        else:
            binned_map = upsample_linear(cell_map, CELL, self.grey.shape)
        return upsample_linear(binned_map, self.binning, self.tile.grey.shape)


def make_guide(colours: Floats) -> Floats:
    """Turn (colours, Y, X) into the guide image whose edges a map should follow, by raising its saturation."""
    if len(colours) == 1:
        return colours
    guide: Floats = _COLOUR_GAIN * colours - (_COLOUR_GAIN - 1) * colours.mean(0)
    return guide


def downsample_colours(colours: Floats, factor: int) -> Floats:
    """Average blocks of `factor` x `factor` in each plane of (colours, Y, X)."""
    return np.stack([downsample_mean(plane, factor) for plane in colours])
