"""The least radius that a blur can have, for where a window's spectrum cannot tell.

A blur that is too wide for the window, or too faint, leaves little in it but noise, and noise looks sharp. Two things
still show such a blur: the width of the edges, and the spectrum of the image after binning.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit._image.resampling import downsample_mean, upsample_linear
from napari_blurkit.maps.cells import CellGrid
from napari_blurkit.maps.local_width import local_widths

_RADIUS_PER_SIGMA = {"disc": 1.25, "gaussian": 1.7}
"""A little under the radius that makes edges with a sigma of 1, so that the spectrum decides wherever it can."""
_SCENE_SOFTNESS = 1.5
"""The sigma, in pixels, that a sharp scene's edges may have. More leaves more blur to the spectrum alone."""
_BINNINGS_PER_RADIUS = (3 / 8, 5 / 8, 1)
"""Times the largest radius. Each sees radii of about 2 to 5 binned pixels. More leave fewer gaps, and take longer."""
_CLEAR_RADII = (2, 2.6)
"""In binned pixels. Between these a radius comes to be believed. A sharp scene can have a smaller one."""
_SOFT_SIGMAS = (2.8, 3.6)
"""In pixels. Only where the edges are this soft is it believed, since sharp, round cells have a disc's spectrum too."""


def least_radius(
    tile: NormalizedTile, sharpest: float, model: str, largest: float, spectral: Callable[[NormalizedTile], Floats]
) -> Floats:
    """Map the bound, in pixels. `sharpest` is the plane's `sharpest_width`, and `spectral` maps radii up to 8."""
    grid = CellGrid(tile)
    cell_sigmas, confidence = local_widths(grid)
    cell_sigmas = confidence * cell_sigmas + (1 - confidence) * sharpest
    sigmas = grid.upsample(cell_sigmas, follow_edges=False)
    bound: Floats = _RADIUS_PER_SIGMA[model] * np.sqrt(np.maximum(sigmas**2 - _SCENE_SOFTNESS**2, 0))

    is_soft = _ramp(sigmas, *_SOFT_SIGMAS)
    if not is_soft.any():
        return bound
    for share in _BINNINGS_PER_RADIUS:
        binning = max(round(share * largest), 1)
        radius = spectral(_binned(tile, binning))
        clear_radius = binning * radius * _ramp(radius, *_CLEAR_RADII)
        bound = np.maximum(bound, is_soft * upsample_linear(clear_radius, binning, sigmas.shape))
    return bound


def _binned(tile: NormalizedTile, binning: int) -> NormalizedTile:
    """Return a smaller, grey tile, whose noise is less by as much."""
    noise = tile.normalization.noise
    less_noise = replace(noise, sigma=noise.sigma / binning, shot_noise_gain=noise.shot_noise_gain / binning)
    already_levels = replace(tile.normalization, black=0.0, step=1.0, noise=less_noise)
    grey = downsample_mean(tile.grey, binning)
    return replace(tile, pixels=grey[..., np.newaxis], normalization=already_levels)


def _ramp(values: Array, start: float, stop: float) -> Floats:
    """Rise from 0 at `start` to 1 at `stop`."""
    ramp: Floats = np.clip((values - start) / (stop - start), 0, 1)
    return ramp
