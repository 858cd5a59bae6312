"""Searching planes for edges: everywhere, inside a shape that the user has drawn, or across a line."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.regions import Region
from napari_blurkit._chunked.planes import reduce_tiles
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.psf.edge_detector import Edge, EdgeDetector
from napari_blurkit.psf.seeds import gaussian_gradient

SearchResult = list[Edge] | str
"""Edges, or why there are none, as a sentence that lacks its subject and its full stop."""

_HALO = 128
"""In pixels. More lets a wider edge be measured at a tile's border, and repeats more work."""
_LINE_MARGIN = 24
"""The pixels that are read around a line, beyond half of its length."""
_MIN_LINE_POINTS = 6
_MAX_SLANT = np.radians(60)
"""Between a line and the normal of the edge that it crosses."""
_LINE_SAMPLES = 4000
_MAX_LINE_MISFIT = 0.15
"""An edge that the user has chosen is fitted on more pixels than others are, and need not be as clean."""

_CLIPPED = "clipped: one side is cut off at black or white. Use an edge that is not, or expose for less time"
_HOW_TO_DRAW = "straight across one edge, from well inside one even region to well inside the other"


def search_everywhere(planes: Stack) -> Array:
    """Return a `SearchResult` for each plane."""
    return reduce_tiles(_search_tile, _merge_results, planes, depth=_HALO)


def search_shape(planes: Stack, shape: Array) -> Array:
    """Return a `SearchResult` for each plane, from one line or polygon."""
    search: Callable[[NormalizedTile, Box], SearchResult]
    if len(shape) == 2:
        margin = _LINE_MARGIN + np.hypot(*np.ptp(shape, axis=0)) / 2
        corners = np.array([shape.min(0) - margin, shape.max(0) + margin])
        region = Region.of(corners, planes.plane)
        points = _points_inside(_sample_line(shape), planes.plane.shape)
        is_outside = not region.box or not len(points)
        search = partial(_search_line, shape)
    else:
        region = Region.of(shape, planes.plane)
        is_outside = not region.box
        search = _search_tile
    if is_outside:
        return np.full(planes.mapped_shape, "is outside the image. Draw it on the image", object)
    cropped = planes.with_data(region.cut(planes.data))
    return reduce_tiles(search, _merge_results, cropped, depth=_HALO, corner=region.box.corner)


def _search_tile(tile: NormalizedTile, core: Box) -> SearchResult:
    edges = [edge for edge in EdgeDetector(tile).detect() if _lies_in(edge, core)]
    if not edges:
        return f"has no clean step edge. Draw a line {_HOW_TO_DRAW}"
    unclipped = [edge for edge in edges if not edge.clipped]
    return unclipped or f"has only edges that are {_CLIPPED}"


def _search_line(line: Array, tile: NormalizedTile, core: Box) -> SearchResult:
    """Measure the steepest edge that a line crosses, along the edge's own normal."""
    points = _points_inside(_sample_line(line) - tile.box.corner, tile.grey.shape)
    if len(points) < _MIN_LINE_POINTS:
        return f"is too short. Draw it {_HOW_TO_DRAW}"
    span = points[-1] - points[0]
    length = np.hypot(*span)
    edges = _measure_at_each_scale(tile, points, length)
    if not edges:
        return f"crosses no clean step edge. Draw it {_HOW_TO_DRAW}"
    if any(_runs_along(span / length, edge) for edge in edges):
        return f"runs along the edge. Draw it {_HOW_TO_DRAW}"

    best = max(edges, key=Edge.weight)
    if not _lies_in(best, core):
        return []
    if best.clipped:
        return f"crosses an edge that is {_CLIPPED}"
    return [best]


def _measure_at_each_scale(tile: NormalizedTile, points: Array, length: float) -> list[Edge]:
    """Fit an edge where the line is steepest, for three guesses at the edge's width. Return those that are clean."""
    detector = EdgeDetector(tile)
    edges = []
    for sigma in np.geomspace(1, max(length / 8, 1.5), 3):
        seed = _steepest_seed(tile.grey, points, sigma)
        edge = detector.measure(seed, half_length=max(10, length / 4), samples=_LINE_SAMPLES)
        if edge is None:  # A shorter piece of it may still be straight.
            edge = detector.measure(seed, samples=_LINE_SAMPLES)
        if edge is None or edge.misfit() > _MAX_LINE_MISFIT:
            continue
        edges.append(edge)
    return edges


def _steepest_seed(grey: Floats, points: Array, sigma: float) -> Array:
    """Make a seed of the point at which the gradient of the smoothed plane is greatest."""
    gradient_y, gradient_x = (
        ndimage.map_coordinates(component, points.T, order=1, mode="nearest")
        for component in gaussian_gradient(grey, sigma)
    )
    steepest = np.hypot(gradient_y, gradient_x).argmax()
    angle = np.arctan2(gradient_y[steepest], gradient_x[steepest])
    return np.array([*points[steepest], angle, sigma])


def _merge_results(results: Sequence[SearchResult]) -> SearchResult:
    """Join the edges of all tiles. If there are none, the first tile says why."""
    edges = []
    for result in results:
        if isinstance(result, list):
            edges.extend(result)
    return edges or results[0]


def _lies_in(edge: Edge, box: Box) -> bool:
    return round(edge.row) in box.rows and round(edge.column) in box.cols


def _runs_along(direction: Array, edge: Edge) -> bool:
    normal = (np.sin(edge.normal), np.cos(edge.normal))
    return bool(abs(direction @ normal) < np.cos(_MAX_SLANT))


def _sample_line(line: Array) -> Array:
    """Return points from one end of a line to the other, less than a pixel apart."""
    start, end = line
    length = np.hypot(*(end - start))
    points: Array = np.linspace(start, end, int(length) + 2)
    return points


def _points_inside(points: Array, shape: tuple[int, ...]) -> Array:
    is_inside = (points > -0.5) & (points < np.subtract(shape, 0.5))
    return points[is_inside.all(1)]
