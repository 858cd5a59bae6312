"""`profile`: the height along lines, by bilinear interpolation."""

from functools import partial
from math import ceil
from typing import Annotated, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.regions import checked_shapes
from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Given
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array
from napari_blurkit.topography.height_map import Tile, as_height_maps, reduce_heights
from napari_blurkit.topography.options import MIN_CONFIDENCE, Confidence, MinConfidence, PixelSize, ZStep
from napari_blurkit.topography.regions import with_places
from napari_blurkit.topography.scale import Scale

_ROUNDING = 1e-9
"""The weight that an unmeasured pixel may have in a point that counts as measured."""
_STRETCH = 256
"""The points of a line that share a box. Fewer read fewer tiles beside a slanted line, and take longer to plan."""


@capability
def profile(
    height: ArrayLike,
    *,
    shapes: Annotated[Any, Given.SHAPES] = None,
    confidence: Confidence = None,
    invert: bool = False,
    min_confidence: MinConfidence = MIN_CONFIDENCE,
    pixel_size: PixelSize = None,
    z_step: ZStep = None,
    axes: str | None = None,
) -> pd.DataFrame:
    """Tabulate the height along lines.

    Parameters
    ----------
    height : (..., Y, X) array
        A height map, or a series of them.
    shapes : list of (N, 2) arrays, optional
        The lines, each from its first (row, column) point to its last, in pixels. By default, the middle row.
    confidence : (Y, X) array, or one of the shape of `height`, optional
        That of the same fusion, by which filled-in heights are left out. For a height that was read from a file, it is
        looked for beside that, with "confidence" for "height" in the name.
    invert
        Larger values lie deeper, as when slice 0 is nearest to the lens. Set it if hills come out as pits.
    min_confidence
        Heights with a lower confidence are left out. 0 keeps all but NaN.
    pixel_size
        In µm, in place of the height map's own.
    z_step
        The distance between slices, in µm, for a height that is in slices.
    axes
        One letter for each axis, where there are no labels and more than one axis before the plane.

    Returns
    -------
    table : pandas.DataFrame
        A row for about every pixel along each ``line`` of each map, with its ``distance`` from the start and its
        ``height``, which is NaN where it was left out. Their names end in their units. ``measured`` is the share of
        the line that has a height.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> import numpy as np
    >>> ramp = np.tile(np.arange(30.0), (20, 1))
    >>> bk.topography.profile(ramp, shapes=[[(5, 10), (5, 12)]], pixel_size=0.5)
       line  distance (µm)  height (slices)  measured
    0     0            0.0             10.0       1.0
    1     0            0.5             11.0       1.0
    2     0            1.0             12.0       1.0
    """
    maps = as_height_maps(height, confidence, min_confidence, axes)
    scale = Scale.of(maps.source.array, pixel_size, z_step, invert)
    rows, cols = maps.plane.shape
    middle_row = [[(rows // 2, 0), (rows // 2, cols - 1)]]
    lines = [_points_along(vertices) for vertices in checked_shapes(middle_row if shapes is None else shapes, "shapes")]
    for number, line in enumerate(lines):
        if not _lie_in(line, maps.plane).any():
            raise InputError(f"Line {number} misses the map's {rows} x {cols} pixels. Move it onto the map.")

    boxes = [_box_around(line[start : start + _STRETCH]) for line in lines for start in range(0, len(line), _STRETCH)]
    points = np.concatenate(lines)
    sampled = reduce_heights(partial(_interpolate, points), partial(_gather, len(points)), maps, boxes)
    items = []
    tables = []
    for item, heights in sampled.items():
        items += [item] * len(heights)
        tables.append(_tabulate(lines, heights, scale))
    return with_places(maps, items, pd.concat(tables, ignore_index=True))


def _points_along(vertices: Array) -> Array:
    """Space points at most a pixel apart, from the first vertex through the others to the last."""
    along = _distances(vertices)
    places = np.linspace(0, along[-1], ceil(along[-1]) + 1)
    return np.column_stack([np.interp(places, along, coordinate) for coordinate in vertices.T])


def _distances(points: Array) -> Array:
    return np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))


def _box_around(points: Array) -> Box:
    top, left = np.floor(points.min(0)).astype(int)
    bottom, right = np.floor(points.max(0)).astype(int)
    return Box(range(top, bottom + 1), range(left, right + 1))


def _lie_in(points: Array, box: Box) -> Array:
    offsets = points - box.corner
    return np.asarray(((offsets >= 0) & (offsets < box.shape)).all(1))


def _interpolate(points: Array, tile: Tile) -> tuple[Array, Array]:
    """Return the indices of the points in a tile, and their heights, which are NaN next to an unmeasured pixel."""
    inside = np.flatnonzero(_lie_in(points, tile.box))
    places = (points[inside] - tile.box.grown(1).corner).T
    unmeasured = np.isnan(tile.padded)
    values = ndimage.map_coordinates(np.where(unmeasured, 0, tile.padded), places, order=1)
    missing = ndimage.map_coordinates(unmeasured, places, output=float, order=1)
    return inside, np.where(missing > _ROUNDING, np.nan, values)


def _gather(count: int, parts: list[tuple[Array, Array]]) -> Array:
    heights = np.full(count, np.nan)
    for indices, values in parts:
        heights[indices] = values
    return heights


def _tabulate(lines: list[Array], heights: Array, scale: Scale) -> pd.DataFrame:
    numbers = np.repeat(np.arange(len(lines)), [len(line) for line in lines])
    distances = np.concatenate([_distances(line * (scale.dy, scale.dx)) for line in lines])
    shares = np.bincount(numbers, ~np.isnan(heights)) / np.bincount(numbers)
    columns = {
        "line": numbers,
        f"distance ({scale.lateral_unit})": distances,
        f"height ({scale.height_unit})": scale.dz * heights,
        "measured": shares[numbers],
    }
    return pd.DataFrame(columns)
