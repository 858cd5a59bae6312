"""Finding edges where the user has drawn: across a line, or inside any other shape."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import ndimage

from napari_blurkit._arrays.box import Box
from napari_blurkit._arrays.regions import Region
from napari_blurkit._chunked.planes import reduce_tiles
from napari_blurkit._chunked.stack import Stack
from napari_blurkit._core.typing import Array
from napari_blurkit._image.normalization import NormalizedTile
from napari_blurkit.psf.edge_detector import Edge, Surveyor
from napari_blurkit.psf.seeds import slopes

Finding = list[Edge] | str
"""Edges, or why there are none."""

CLIPPED = "clipped: one side is cut off at black or white. Use an edge that is not, or expose for less time"
_ACROSS = "straight across one edge, from well inside one even region to well inside the other"
_HALO = 128
_MARGIN = 24
_SHORTEST = 6
_MOST_SLANT = np.radians(60)
_SAMPLES = 4000
_WORST_MISFIT = 0.15


def find_everywhere(planes: Stack) -> Array:
    """Return a `Finding` for each plane."""
    return reduce_tiles(_in_tile, _joined, planes, depth=_HALO)


def find_at(planes: Stack, shape: Array) -> Array:
    """Return a `Finding` for each plane, from one shape."""
    plane = planes.plane
    if len(shape) > 2:
        region, work = Region.of(shape, plane), _in_tile
    else:
        margin = _MARGIN + np.hypot(*np.ptp(shape, axis=0)) / 2
        region = Region.of(np.array([shape.min(0) - margin, shape.max(0) + margin]), plane)
        work = partial(_across, shape)
    if not region.box or (len(shape) == 2 and not len(_inside(_points_on(shape), plane.shape))):
        return np.full(planes.data.shape[:-3], "is outside the image. Draw it on the image", object)
    return reduce_tiles(work, _joined, planes.with_data(region.cut(planes.data)), depth=_HALO, corner=region.box.corner)


def _in_tile(picture: NormalizedTile, tile: Box) -> Finding:
    edges = [e for e in Surveyor(picture).find() if round(e.row) in tile.rows and round(e.column) in tile.cols]
    if usable := [edge for edge in edges if not edge.clipped]:
        return usable
    return f"has only edges that are {CLIPPED}" if edges else f"has no clean step edge. Draw a line {_ACROSS}"


def _joined(findings: Sequence[Finding]) -> Finding:
    return [edge for found in findings if isinstance(found, list) for edge in found] or findings[0]


def _points_on(line: Array) -> Array:
    return np.linspace(line[0], line[1], int(np.hypot(*(line[1] - line[0]))) + 2)


def _inside(points: Array, shape: tuple[int, ...]) -> Array:
    return points[((points > -0.5) & (points < np.subtract(shape, 0.5))).all(1)]


def _across(line: Array, picture: NormalizedTile, tile: Box) -> Finding:
    """Measure the steepest edge that a line crosses, along the edge's own normal."""
    points = _inside(_points_on(line) - picture.box.corner, picture.grey.shape)
    if len(points) < _SHORTEST:
        return f"is too short. Draw it {_ACROSS}"
    way = (points[-1] - points[0]) / (length := np.hypot(*(points[-1] - points[0])))
    surveyor, slanted, best = Surveyor(picture), False, None
    for scale in np.geomspace(1, max(length / 8, 1.5), 3):
        gradient = np.array(
            [ndimage.map_coordinates(g, points.T, order=1, mode="nearest") for g in slopes(picture.grey, scale)]
        )
        at = int(np.hypot(*gradient).argmax())
        seed = np.array([*points[at], np.arctan2(*gradient[:, at]), scale])
        if (edge := surveyor.measure(seed, half_length=max(10, length / 4), samples=_SAMPLES)) is None:
            edge = surveyor.measure(seed, samples=_SAMPLES)
        if edge is None or edge.misfit() > _WORST_MISFIT:
            continue
        slanted |= abs(way @ (np.sin(edge.normal), np.cos(edge.normal))) < np.cos(_MOST_SLANT)
        best = edge if best is None or edge.trust() > best.trust() else best
    if slanted:
        return f"runs along the edge. Draw it {_ACROSS}"
    if best is None:
        return f"crosses no clean step edge. Draw it {_ACROSS}"
    if round(best.row) not in tile.rows or round(best.column) not in tile.cols:
        return []
    return f"crosses an edge that is {CLIPPED}" if best.clipped else [best]
