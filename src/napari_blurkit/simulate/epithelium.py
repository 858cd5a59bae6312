"""A confocal stack of two curved sheets of cells, with specks of debris.

Lengths are in µm, and brightness is in photons per pixel.
"""

import numpy as np
import scipy

from napari_blurkit._core.typing import Array
from napari_blurkit.simulate.confocal import PIXEL_SIZE, counts_of, record
from napari_blurkit.simulate.random_fields import random_surface

THICKNESS = 16.0
"""The specimen's depth, which the slices divide evenly."""

_SIDE = 512
_TOP = 2.5
_RELIEF = 6.0
_GAP = (3.0, 4.5)
"""The least and the greatest distance between the sheets."""
_HILL_SIGMA = 80
"""In pixels."""
_AXIAL_SIGMA = 0.55
_WALL_SIGMA = 0.3
_CELL_WIDTHS = (6.0, 14.0)
_WALL_PHOTONS = (30, 60)
_BACKGROUND = 1.5
_SPECKS = 25
_SPECK_SIGMA = 0.5
_SPECK_PHOTONS = 90


def render_sheets(rng: np.random.Generator, slices: int) -> tuple[Array, Array, Array]:
    """Return the (Z, Y, X) uint16 stack, and the first sheet's noiseless image and its height in slices."""
    z_step = THICKNESS / slices
    depths = z_step * np.arange(slices)
    axial_sigma = max(_AXIAL_SIGMA, z_step / 2)
    first = _TOP + _RELIEF * random_surface(rng, _HILL_SIGMA)
    second = first + np.interp(random_surface(rng, _HILL_SIGMA), (0, 1), _GAP)
    walls = [photons * _cell_walls(rng, width) for photons, width in zip(_WALL_PHOTONS, _CELL_WIDTHS, strict=True)]
    layers = [*zip((first, second), walls, strict=True), _specks(rng)]

    sections = []
    for depth in depths:
        photons = [image * np.exp(-0.5 * ((depth - height) / axial_sigma) ** 2) for height, image in layers]
        sections.append(record(rng, np.sum(photons, 0) + _BACKGROUND))
    return np.stack(sections), counts_of(walls[0] + _BACKGROUND), first / z_step


def _cell_walls(rng: np.random.Generator, width: float) -> Array:
    """Draw the borders of Voronoi cells about `width` across, from 0 to 1. Their centres are a shaken grid."""
    count = round(_SIDE * PIXEL_SIZE / width) + 2
    grid = np.indices((count, count)).reshape(2, -1).T - 0.5
    centres = width * (grid + rng.uniform(-0.45, 0.45, grid.shape))
    distances, _ = scipy.spatial.KDTree(centres).query(_pixel_positions(), k=2)
    to_wall = (distances[..., 1] - distances[..., 0]) / 2
    walls: Array = np.exp(-0.5 * (to_wall / _WALL_SIGMA) ** 2)
    return walls


def _specks(rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the depth of the speck that is nearest to each pixel, and its light there."""
    centres = rng.uniform(0, _SIDE * PIXEL_SIZE, (_SPECKS, 2))
    distances, nearest = scipy.spatial.KDTree(centres).query(_pixel_positions())
    depths = rng.uniform(0, THICKNESS, _SPECKS)
    return depths[nearest], _SPECK_PHOTONS * np.exp(-0.5 * (distances / _SPECK_SIGMA) ** 2)


def _pixel_positions() -> Array:
    return PIXEL_SIZE * np.moveaxis(np.indices((_SIDE, _SIDE)), 0, -1)
