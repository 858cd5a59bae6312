"""From the measured height to the finished one: what to put where it cannot be trusted.

A clean edge is in focus at one depth but belongs to only one of its two sides. So it is texture, not edges, that
passes its height on, and only to pixels that look alike. That keeps a near object's height off the ground beside it.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np
from dask.task_spec import TaskRef

from napari_blurkit._chunked.lazy_tiles import HaloTile, LazyTiles
from napari_blurkit._chunked.stack import Item
from napari_blurkit._chunked.tiling import Tiling, is_mosaic
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.filters import binomial_blur, box_filter
from napari_blurkit._image.jit import f32
from napari_blurkit._image.normalized_convolution import edge_avoiding_diffusion, pyramid_diffusion
from napari_blurkit._image.resampling import downsample_2x, pad_to_multiple, upsample_2x
from napari_blurkit.focus.height import confidence_from, saturate
from napari_blurkit.focus.measures import log_energy
from napari_blurkit.focus.statistics import StackStatistics
from napari_blurkit.focus.weights import FILLING

_GUIDE = 3
"""The number of the last measured plane, which is the fused image's brightness."""
_PATCH_RADIUS = 3
"""At half size. A wider patch rejects more of the noise, and more small objects."""
_MEDIAN_SHARE = f32(0.7)
"""The log energy that marks a clean edge is what smoothing removes, less this share of what a median removes."""
_GUIDE_NOISE = f32(0.25)
"""The variance of noise at half size."""
_KEPT_BY_OBJECTS = f32(10)
"""In a sectioned stack, how much a pixel's own height counts beside that of its surroundings."""
_LAST_RESORT = 1e-16
"""The weight of the middle slice, which counts only where nothing else does."""

_MOSAIC_TILE_SIDE = 1024
_MOSAIC_HALO = 448
_MOSAIC_LEVELS = 4
"""On a mosaic the fill has a bounded reach, so that a tile needs only its neighbours."""


def fill_heights(
    measured: LazyTiles, statistics: Mapping[Item, TaskRef], positions: Array | None
) -> tuple[LazyTiles, LazyTiles]:
    """Finish the planes of `height.py`. Return the height, at the slices' `positions` if any, and its confidence."""
    plane = measured.graph.plane
    levels = _MOSAIC_LEVELS if is_mosaic(plane) else max(plane.shape).bit_length()
    tiles = measured.with_halo(Tiling.whole_unless_mosaic(plane, _MOSAIC_TILE_SIDE), _MOSAIC_HALO, binning=2)
    # The edges take as long as all else that comes before the spreading, so they are a step of their own.
    off_edges = tiles.map(_off_edges_in, statistics)
    weighted = tiles.map(_weighted_in, statistics)
    filled = weighted.map(partial(_fill, levels, positions), off_edges, statistics)
    cores = tiles.map(_core_of)
    return filled.map(partial(_full_size, 0), cores), filled.map(partial(_full_size, 1), cores)


def fill_height(measured: Sequence[Floats], statistics: StackStatistics, levels: int) -> tuple[Floats, Floats]:
    """Do the same for one plane, in slices and at half size, from about ``20 * 2**levels`` pixels around."""
    planes = [_prepared(plane) for plane in measured]
    return _fill(levels, None, _weighted(planes, statistics), _off_edges(planes[_GUIDE], statistics), statistics)


class _WeightedHeight(NamedTuple):
    height: Floats
    confidence: Floats
    strength: Floats
    """How much a pixel's own height counts, however like an edge it is."""
    guide: Floats
    """At a quarter of the size."""


def _prepared(plane: Array) -> Floats:
    return np.require(pad_to_multiple(plane, 2), requirements=["C", "W"])


def _weighted_in(tile: HaloTile, statistics: StackStatistics) -> _WeightedHeight:
    return _weighted([_prepared(tile.plane(n)) for n in range(_GUIDE + 1)], statistics)


def _off_edges_in(tile: HaloTile, statistics: StackStatistics) -> Floats | None:
    return _off_edges(_prepared(tile.plane(_GUIDE)), statistics)


def _weighted(planes: list[Floats], statistics: StackStatistics) -> _WeightedHeight:
    height, confidence, support, guide = planes
    if statistics.optics == "confocal":
        # The smallest object has a height of its own, whatever lies beside it.
        strength = _KEPT_BY_OBJECTS * np.square(np.square(confidence))
        return _WeightedHeight(height, confidence, strength, downsample_2x(guide))
    confidence = confidence * confidence_from(box_filter(confidence, _PATCH_RADIUS), "patch")
    strength = saturate(support, 0.0, FILLING["strong support"])
    strength *= strength
    strength *= confidence
    strength *= FILLING["kept by strength"]
    return _WeightedHeight(height, confidence, strength, downsample_2x(guide))


def _off_edges(guide: Floats, statistics: StackStatistics) -> Floats | None:
    """Go from 1 to 0 on or beside a clean edge, which a median leaves as it is and smoothing does not."""
    if statistics.optics == "confocal":
        return None
    gain = f32(statistics.noise.shot_noise_gain)
    texture, _, _ = log_energy(guide, np.asarray(cv2.medianBlur(guide, 3)), gain, _GUIDE_NOISE)
    detail, _, _ = log_energy(guide, binomial_blur(guide), gain, _GUIDE_NOISE)
    edges: Array = cv2.dilate(detail - _MEDIAN_SHARE * texture, np.ones((3, 3), np.uint8))
    return np.square(1 - saturate(edges, 0.0, FILLING["edge"]))


def _fill(
    levels: int,
    positions: Array | None,
    weighted: _WeightedHeight,
    off_edges: Floats | None,
    statistics: StackStatistics,
) -> tuple[Floats, Floats]:
    """Take the weighted mean of each pixel's own height, those along its surface, and those far away."""
    height, confidence, strength, guide = weighted
    if off_edges is None:
        passed_on = confidence * confidence
        kept = strength
    else:
        passed_on = confidence * off_edges
        kept = strength + FILLING["kept by texture"] * passed_on
    seeds = np.stack([downsample_2x(passed_on * height), downsample_2x(passed_on)])
    step_weights = [FILLING[f"step {2**n}"] for n in range(6)]
    sums, weights = edge_avoiding_diffusion(seeds, guide, statistics.noise.shot_noise_gain, step_weights)
    far_sums, far_weights = FILLING["far"] * pyramid_diffusion(seeds, levels)
    # With nothing in reach, the middle slice is the least wrong.
    sums += far_sums + _LAST_RESORT * (statistics.slice_count - 1) / 2
    weights += far_weights + _LAST_RESORT
    filled = upsample_2x(sums)
    filled += kept * height
    filled /= upsample_2x(weights) + kept
    if positions is not None:
        filled = np.interp(filled, np.arange(statistics.slice_count), positions).astype(np.float32)
    return filled, binomial_blur(confidence)


def _core_of(tile: HaloTile) -> tuple[slice, slice]:
    return tile.tile.within(tile.padded)


def _full_size(number: int, planes: tuple[Floats, Floats], core: tuple[slice, slice]) -> Floats:
    return np.ascontiguousarray(upsample_2x(planes[number])[core])
