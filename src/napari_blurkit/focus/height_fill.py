"""From the measured height to the finished one: what to put where it cannot be trusted.

A clean edge is in focus at one depth but belongs to only one of its two sides. So it is texture, not edges, that
passes its height on, and only to pixels that look alike. That keeps a near object's height off the ground beside it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np
from dask.task_spec import TaskRef

from napari_blurkit._chunked.graph import StackGraph
from napari_blurkit._chunked.tiling import LARGEST_PLANE, Box, ChunkExtent, ChunkView, Tiling
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.filters import binomial_blur, box_filter, downsample_2x, pad_to_multiple, upsample_2x
from napari_blurkit._image.inpainting import edge_avoiding_diffusion, pyramid_diffusion
from napari_blurkit._image.jit import f32
from napari_blurkit.focus.height import saturate, trust
from napari_blurkit.focus.measures import log_energy
from napari_blurkit.focus.statistics import StackStatistics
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
            pieces = [ChunkExtent(range(4), box.binned(2), range(1)) for box in near.values()]
            window = graph.add("window", ChunkView, pieces, (), *(votes[*item, *at] for at in near))
            # The edges take as long as all else that comes before the spreading, so they get a task of their own.
            edges = graph.add("edges", _edges_in, window, padded, survey)
            trusted = graph.add("trusted", _trusted_in, window, padded, survey)
            both = graph.add("fill", _finish, trusted, edges, levels, survey, positions)
            for n, tiles in enumerate((heights, confidences)):
                tiles[*item, *cell] = graph.add("enlarge", _enlarged, both, n, tile.within(padded))
    return outputs.chunks, heights, confidences


class _Trusted(NamedTuple):
    height: Floats
    confidence: Floats
    strength: Floats
    """How much a pixel's own height counts, however like an edge it is."""
    guide: Floats


def finished_height(measured: Sequence[Floats], survey: StackStatistics, levels: int) -> tuple[Floats, Floats]:
    """Fill in the height from about ``20 * 2**levels`` pixels around. Return it, in slices, and its confidence."""
    planes = [_prepared(plane) for plane in measured]
    return _finish(_trusted(planes, survey), _off_edges(planes[3], survey), levels, survey, None)


def _prepared(plane: Array) -> Floats:
    return np.require(pad_to_multiple(plane, 2), requirements=["C", "W"])


def _trusted_in(window: ChunkView, padded: Box, survey: StackStatistics) -> _Trusted:
    return _trusted([_prepared(window.read(n, padded.binned(2))[..., 0]) for n in range(4)], survey)


def _edges_in(window: ChunkView, padded: Box, survey: StackStatistics) -> Floats | None:
    return _off_edges(_prepared(window.read(3, padded.binned(2))[..., 0]), survey)


def _trusted(planes: list[Floats], survey: StackStatistics) -> _Trusted:
    height, confidence, support, guide = planes
    if survey.optics == "confocal":
        # The smallest object has a height of its own, whatever lies beside it.
        return _Trusted(height, confidence, _KEPT_BY_OBJECTS * np.square(np.square(confidence)), downsample_2x(guide))
    confidence = confidence * trust(box_filter(confidence, _PATCH_RADIUS), "patch")
    strength = saturate(support, 0.0, FILLING["strong support"])
    strength *= strength
    strength *= confidence
    strength *= FILLING["kept by strength"]
    return _Trusted(height, confidence, strength, downsample_2x(guide))


def _finish(
    trusted: _Trusted, off_edges: Floats | None, levels: int, survey: StackStatistics, positions: Array | None
) -> tuple[Floats, Floats]:
    height, confidence, strength, guide = trusted
    passed_on = confidence * (confidence if off_edges is None else off_edges)
    kept = strength if off_edges is None else strength + FILLING["kept by texture"] * passed_on
    seeds = np.stack([downsample_2x(passed_on * height), downsample_2x(passed_on)])
    step_weights = [FILLING[f"step {2**n}"] for n in range(6)]
    sums, weights = edge_avoiding_diffusion(seeds, guide, survey.noise.shot_noise_gain, step_weights)
    far_sums, far_weights = FILLING["far"] * pyramid_diffusion(seeds, levels)
    # With nothing in reach, the middle slice is the least wrong.
    sums += far_sums + _LAST_RESORT * (survey.depth - 1) / 2
    weights += far_weights + _LAST_RESORT
    filled = upsample_2x(sums)
    filled += kept * height
    filled /= upsample_2x(weights) + kept
    if positions is not None:
        filled = np.interp(filled, np.arange(survey.depth), positions).astype(np.float32)
    return filled, binomial_blur(confidence)


def _enlarged(planes: tuple[Floats, Floats], which: int, core: tuple[slice, slice]) -> Floats:
    return np.ascontiguousarray(upsample_2x(planes[which])[core])


def _off_edges(guide: Floats, survey: StackStatistics) -> Floats | None:
    """Go from 1 to 0 on or beside a clean edge, which a median leaves as it is and smoothing does not."""
    if survey.optics == "confocal":
        return None
    bases: tuple[Any, ...] = cv2.medianBlur(guide, 3), binomial_blur(guide)
    texture, detail = (log_energy(guide, base, f32(survey.noise.shot_noise_gain), _GUIDE_NOISE)[0] for base in bases)
    edges: Array = cv2.dilate(detail - _MEDIAN_SHARE * texture, np.ones((3, 3), np.uint8))
    return np.square(1 - saturate(edges, 0.0, FILLING["edge"]))
