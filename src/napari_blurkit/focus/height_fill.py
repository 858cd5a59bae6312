"""From the measured height to the finished one: what to put where it cannot be trusted.

A clean edge is in focus at one depth but belongs to only one of its two sides. So it is texture, not edges, that
passes its height on, and only to pixels that look alike. That keeps a near object's height off the ground beside it.
"""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np
from dask.task_spec import Task, TaskRef

from napari_blurkit._core.fill import spread_along_surfaces, spread_far
from napari_blurkit._core.filters import box_mean, double, halve, pad_to_multiple, smooth
from napari_blurkit._core.graph import StackGraph
from napari_blurkit._core.jit import f32
from napari_blurkit._core.tiles import LARGEST_PLANE, Box, Piece, Tiling, Window
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit.focus.height import saturate, trust
from napari_blurkit.focus.measures import log_energy
from napari_blurkit.focus.survey import Survey
from napari_blurkit.focus.weights import FILLING

Tiles = dict[tuple[int, ...], TaskRef]

_PATCH_RADIUS = 3
_MEDIAN_SHARE = f32(0.7)
"""The log energy that marks a clean edge is what smoothing removes, less this share of what a median removes."""
_GUIDE_NOISE = f32(0.25)
"""The variance of noise at half size."""
_KEPT_BY_OBJECTS = f32(10)
"""In a sectioned stack, how much a pixel's own height counts beside that of its surroundings."""
_LAST_RESORT = 1e-16

_MOSAIC_TILE_SIDE, _MOSAIC_HALO, _MOSAIC_LEVELS = 1024, 448, 4
"""On a mosaic the fill has a bounded reach, so that a tile needs only its neighbours."""


def add_height_tasks(
    graph: StackGraph, tiling: Tiling, votes: Tiles, surveys: Tiles, positions: Array | None
) -> tuple[tuple[tuple[int, ...], ...], Tiles, Tiles]:
    """Add the tasks that finish the tiles of `height.py`. Returns the chunks, the heights and the confidences."""
    shape, is_mosaic = graph.plane.shape, graph.plane.area > LARGEST_PLANE
    outputs = Tiling(shape, _MOSAIC_TILE_SIDE if is_mosaic else max(shape))
    levels = _MOSAIC_LEVELS if is_mosaic else max(shape).bit_length()
    heights: Tiles = {}
    confidences: Tiles = {}
    for item, survey in surveys.items():
        for cell, tile in outputs.touching().items():
            padded = tile.grown(_MOSAIC_HALO) & graph.plane
            near = tiling.touching(padded)
            pieces = [Piece(range(4), box.binned(2), range(1)) for box in near.values()]
            window = Task(None, Window, pieces, (), *(votes[*item, *at] for at in near))
            both = graph.add("fill", _finish, window, padded, levels, survey, positions)
            for n, tiles in enumerate((heights, confidences)):
                tiles[*item, *cell] = graph.add("enlarge", _enlarged, both, n, tile.within(padded))
    return outputs.chunks, heights, confidences


def _finish(window: Window, padded: Box, levels: int, survey: Survey, positions: Array | None) -> tuple[Floats, Floats]:
    height, confidence = finished_height([window.read(n, padded.binned(2))[..., 0] for n in range(4)], survey, levels)
    if positions is not None:
        height = np.interp(height, np.arange(survey.depth), positions).astype(np.float32)
    return height, confidence


def finished_height(measured: Sequence[Floats], survey: Survey, levels: int) -> tuple[Floats, Floats]:
    """Fill in the height from about ``20 * 2**levels`` pixels around. Return it, in slices, and its confidence."""
    planes = (pad_to_multiple(plane, 2) for plane in measured)
    height, confidence, support, guide = (np.require(plane, requirements=["C", "W"]) for plane in planes)
    if survey.optics == "confocal":
        # The smallest object has a height of its own, whatever lies beside it.
        passed_on = confidence * confidence
        kept = _KEPT_BY_OBJECTS * passed_on * passed_on
    else:
        confidence = confidence * trust(box_mean(confidence, _PATCH_RADIUS), "patch")
        passed_on = confidence * np.square(1 - saturate(_edges(guide, survey), 0.0, FILLING["edge"]))
        strength = confidence * np.square(saturate(support, 0.0, FILLING["strong support"]))
        kept = FILLING["kept by texture"] * passed_on + FILLING["kept by strength"] * strength

    seeds = np.stack([halve(passed_on * height), halve(passed_on)])
    step_weights = [FILLING[f"step {2**n}"] for n in range(6)]
    sums, weights = spread_along_surfaces(seeds, halve(guide), survey.noise.slope, step_weights)
    far_sums, far_weights = FILLING["far"] * spread_far(seeds, levels)
    # With nothing in reach, the middle slice is the least wrong.
    sums += far_sums + _LAST_RESORT * (survey.depth - 1) / 2
    weights += far_weights + _LAST_RESORT
    return (double(sums) + kept * height) / (double(weights) + kept), smooth(confidence)


def _enlarged(planes: tuple[Floats, Floats], which: int, core: tuple[slice, slice]) -> Floats:
    return np.ascontiguousarray(double(planes[which])[core])


def _edges(guide: Floats, survey: Survey) -> Array:
    """Mark the pixels on or beside a clean edge, which a median leaves as it is and smoothing does not."""
    bases: tuple[Any, ...] = cv2.medianBlur(guide, 3), smooth(guide)
    texture, detail = (log_energy(guide, base, f32(survey.noise.slope), _GUIDE_NOISE)[0] for base in bases)
    return cv2.dilate(detail - _MEDIAN_SHARE * texture, np.ones((3, 3), np.uint8))
