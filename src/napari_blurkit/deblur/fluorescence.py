"""Recognising fluorescence, and finding the value that its camera records for no light.

Shot noise has a variance in proportion to the light, so the line of variance against brightness points at the camera's
offset (the photon-transfer method; Janesick, 2007). That finds the offset under a haze that leaves no pixel dark.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_blurkit._core.typing import Array
from napari_blurkit.deblur.outliers import without_outliers
from napari_blurkit.deblur.statistics import ImageStatistics

_CELL = 8
"""In pixels. Brightness is averaged over squares of this side. Larger ones are less noisy, and miss narrow gaps."""
_DARK_PLANE = 0.25
_DARK_VOLUME = 0.5
"""As shares of the range. A median below this means bright objects on a dark ground. Haze lifts that of a volume."""
_LEAST_VARIANCE_RATIO = 1.3
"""Of the objects' noise to the ground's. Less takes fainter images for fluorescence, and some others by chance."""
_USUAL_READ_VARIANCE = 4
"""In electrons squared. The line of variance reaches 0 this far below the offset."""
_HAZE_IN_SPREADS = 10
"""A haze varies from place to place. It is taken to be no brighter than this many times its variation."""
_ROOM_BELOW_GROUND = (0.25, 1.25)
"""The least and the most that no light lies below a flat ground, in standard deviations of the noise. With less room,
clipped noise brightens faint objects. With more, they are restored less sharply."""


@dataclass(frozen=True)
class Brightness:
    """Quantiles of an image's local means, in its own units, with outliers left out."""

    ground: float
    """The level of the darkest parts."""
    lower_quartile: float
    median: float
    brightest: float

    @classmethod
    def of(cls, samples: Sequence[Array], statistics: ImageStatistics) -> "Brightness | None":
        """Measure some planes or volumes. There is no answer if they are smaller than a cell, or hold no numbers."""
        means = np.concatenate([_cell_means(without_outliers(one, statistics.outlier_threshold)) for one in samples])
        means = means[np.isfinite(means)]
        if not means.size:
            return None
        darkest, *others = np.percentile(means, [1, 25, 50, 100]).tolist()
        cell_sigma = statistics.normalization.noise.sigma * statistics.normalization.step / _CELL
        return cls(min(darkest + 2.3 * cell_sigma, others[1]), *others)  # Noise puts the first percentile that low.

    def has_dark_ground(self, is_volume: bool) -> bool:
        """Say whether the image shows bright objects on a dark ground."""
        limit = _DARK_VOLUME if is_volume else _DARK_PLANE
        return self.median - self.ground < limit * (self.brightest - self.ground)

    def has_shot_noise(self, statistics: ImageStatistics) -> bool:
        """Say whether the objects are clearly noisier than the ground, as those of a drawing are not."""
        normalization = statistics.normalization
        levels = normalization.levels(np.array([self.ground, self.brightest]))
        on_ground, on_objects = normalization.noise.variance(levels)
        return bool(on_objects > _LEAST_VARIANCE_RATIO * on_ground)

    def background(self, statistics: ImageStatistics) -> float:
        """Return the value of no light: the camera's offset, unless a flat ground lies far above that."""
        normalization = statistics.normalization
        noise = normalization.noise
        sigma = noise.sigma * normalization.step
        ground = self.ground
        spread = max(self.lower_quartile - ground - sigma / _CELL, 0)
        highest = ground - _ROOM_BELOW_GROUND[0] * sigma
        lowest = ground - _ROOM_BELOW_GROUND[1] * sigma - _HAZE_IN_SPREADS * spread
        if not noise.shot_noise_gain:
            return highest - spread
        gain = noise.sigma * noise.shot_noise_gain
        no_variance = noise.dark - noise.sigma**2 / gain
        offset = normalization.black + normalization.step * (no_variance + _USUAL_READ_VARIANCE * gain)
        return float(np.clip(offset, lowest, highest))


def _cell_means(sample: Array) -> Array:
    """List the means of the cells in each plane. Blank ones are left out: they are padding, and saw no camera."""
    rows, cols = (side // _CELL for side in sample.shape[-2:])
    cropped = sample.reshape(-1, *sample.shape[-2:])[:, : rows * _CELL, : cols * _CELL]
    cells = cropped.reshape(len(cropped), rows, _CELL, cols, _CELL)
    with np.errstate(invalid="ignore"):
        means: Array = cells.sum(2, dtype=float).sum(-1) / _CELL**2
    is_blank = (cells == cells[:, :, :1, :, :1]).all(2).all(-1)
    is_noise_free = np.count_nonzero(is_blank) > is_blank.size / 2
    return means.ravel() if is_noise_free else means[~is_blank]
