"""From the measured height to the finished one: how far to trust each pixel, and what to put where it cannot be.

A clean edge is in focus at one depth but belongs to only one of its two sides. So it is texture, not edges, that
passes its height on, and only to pixels that look alike. That keeps a near object's height off the ground beside it.
"""

from typing import Any

import cv2
import numpy as np
from dask.task_spec import Task, TaskRef

from napari_blurkit._core.fill import spread_along_surfaces, spread_far
from napari_blurkit._core.filters import box_mean, double, halve, pad_to_multiple, smooth
from napari_blurkit._core.graph import StackGraph
from napari_blurkit._core.jit import f32, inline, kernel
from napari_blurkit._core.tiles import LARGEST_PLANE, Box, Piece, Tiling, Window
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit.focus.evidence import vote
from napari_blurkit.focus.survey import Survey

Tiles = dict[tuple[int, ...], TaskRef]

# Confidence needs three things. Each pair is what noise alone reaches, and how much more gives half the confidence.
_SUPPORT = (0.15, 0.3)
"""The best slice's votes on the spot, above the mean of all slices."""
_LEAD = (2.0, 2.5)
"""Its score, likewise."""
_PATCH, _PATCH_RADIUS = (0.05, 0.1), 3
"""The mean of those two over a patch, since noise gets past them only here and there."""

_EDGE, _MEDIAN_SHARE = (0.0, 1.0), f32(0.7)
"""The votes that mark a clean edge: what smoothing removes, less this share of what a median removes."""
_GUIDE_NOISE = f32(0.25)
"""The variance of noise at half size."""
_STRONG_SUPPORT = (0.0, 4.0)
_KEPT_BY_TEXTURE, _KEPT_BY_STRENGTH = f32(0.1), f32(0.02)
_STEP_WEIGHTS = (0.5, 0.15, 0.07, 0.03, 0.014, 0.006)
_FAR_WEIGHT, _LAST_RESORT = 2e-5, 1e-16

_MOSAIC_TILE_SIDE, _MOSAIC_HALO, _MOSAIC_LEVELS = 1024, 448, 4
"""On a mosaic the fill has a bounded reach, so that a tile needs only its neighbours."""


def add_height_tasks(
    graph: StackGraph, tiling: Tiling, votes: Tiles, surveys: Tiles, positions: Array | None
) -> tuple[tuple[tuple[int, ...], ...], Tiles, Tiles]:
    """Add the tasks that finish the tiles of `HeightVotes`. Returns the chunks, the heights and the confidences."""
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
            both = graph.add("fill", _finish, window, padded, levels, survey, graph.depth, positions)
            for n, tiles in enumerate((heights, confidences)):
                tiles[*item, *cell] = graph.add("enlarge", _enlarged, both, n, tile.within(padded))
    return outputs.chunks, heights, confidences


def _finish(
    window: Window, padded: Box, levels: int, survey: Survey, depth: int, positions: Array | None
) -> tuple[Floats, Floats]:
    planes = (pad_to_multiple(window.read(n, padded.binned(2))[..., 0], 2) for n in range(4))
    height, support, lead, guide = (np.require(plane, requirements=["C", "W"]) for plane in planes)
    confidence = _confidence(support, lead)
    passed_on, kept = _weights(confidence, box_mean(confidence, _PATCH_RADIUS), support, _edges(guide, survey))

    seeds = np.stack([halve(passed_on * height), halve(passed_on)])
    sums, weights = spread_along_surfaces(seeds, halve(guide), survey.noise.slope, _STEP_WEIGHTS)
    far_sums, far_weights = _FAR_WEIGHT * spread_far(seeds, levels)
    # With nothing in reach, the middle slice is the least wrong.
    sums += far_sums + _LAST_RESORT * (depth - 1) / 2
    weights += far_weights + _LAST_RESORT
    index = (double(sums) + kept * height) / (double(weights) + kept)
    if positions is not None:
        index = np.interp(index, np.arange(depth), positions).astype(np.float32)
    return index, smooth(confidence)


def _enlarged(planes: tuple[Floats, Floats], which: int, core: tuple[slice, slice]) -> Floats:
    return np.ascontiguousarray(double(planes[which])[core])


def _edges(guide: Floats, survey: Survey) -> Array:
    """Vote for the pixels on or beside a clean edge, which a median leaves as it is and smoothing does not."""
    bases: tuple[Any, ...] = cv2.medianBlur(guide, 3), smooth(guide)
    texture, detail = (vote(guide, base, f32(survey.noise.slope), _GUIDE_NOISE)[0] for base in bases)
    return cv2.dilate(detail - _MEDIAN_SHARE * texture, np.ones((3, 3), np.uint8))


@inline
def _saturate(amount: Any, scale: tuple[float, float]) -> Any:
    """Rise from 0 at ``scale[0]``, through one half ``scale[1]`` further on, towards 1."""
    excess = amount - f32(scale[0])
    square = excess * excess if excess > 0 else f32(0)
    return square / (square + f32(scale[1] * scale[1]))


@kernel
def _confidence(support: Floats, lead: Floats) -> Floats:
    out = np.empty_like(support)
    for y in range(len(out)):
        for x in range(out.shape[1]):
            out[y, x] = _saturate(lead[y, x], _LEAD) * _saturate(support[y, x], _SUPPORT)
    return out


@kernel
def _weights(confidence: Floats, patch: Floats, support: Floats, edges: Floats) -> tuple[Floats, Floats]:
    """Correct `confidence` by its `patch`, and return the weight that each pixel passes on and the one it keeps."""
    passed_on, kept = np.empty_like(support), np.empty_like(support)
    for y in range(len(support)):
        for x in range(support.shape[1]):
            confidence[y, x] *= _saturate(patch[y, x], _PATCH)
            textured, strong = f32(1) - _saturate(edges[y, x], _EDGE), _saturate(support[y, x], _STRONG_SUPPORT)
            passed_on[y, x] = confidence[y, x] * textured * textured
            kept[y, x] = _KEPT_BY_TEXTURE * passed_on[y, x] + _KEPT_BY_STRENGTH * confidence[y, x] * strong * strong
    return passed_on, kept
