"""The height: a weighted mean of the slice index, measured at half size, then filled in where there is no texture."""

from operator import itemgetter
from typing import Any

import cv2
import numpy as np
from dask.task_spec import Task, TaskRef

from napari_blurkit._core.fill import spread_along_surfaces, spread_far
from napari_blurkit._core.filters import box_mean, double, halve, mix, pad_to_multiple, pool, smooth
from napari_blurkit._core.graph import StackGraph
from napari_blurkit._core.jit import f32, inline, kernel
from napari_blurkit._core.tiles import Box, Piece, Tiling, Window
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit.focus.evidence import Evidence, vote
from napari_blurkit.focus.running import EVERYWHERE, SoftMean, accumulate_row, rule_out
from napari_blurkit.focus.samples import Samples
from napari_blurkit.focus.slices import LARGEST, Slice, Slicer
from napari_blurkit.focus.survey import Survey

Tiles = dict[tuple[int, ...], TaskRef]

# The score: the three octaves' votes, over a close, a middling and a wide window. Negative terms sharpen the window.
_CLOSE = f32(1.2)
_MIDDLING = (0.9, 4.5, -1.9)
_WIDE = (-3.2, 2.4, 3.6)

# What the best slice must have above the mean of all slices, in votes on the spot and in score.
_NOISE_SUPPORT, _FAIR_SUPPORT, _STRONG_SUPPORT = 0.15, 0.3, 1.8
_NOISE_LEAD, _FAIR_LEAD = 2.0, 2.5
_PATCH_RADIUS, _NOISE_PATCH, _FAIR_PATCH = 3, 0.05, 0.1
_EDGE_SHARE = 0.025
"""How far a clean edge, which belongs to only one of its sides, counts when its height is passed on."""
_GUIDE_NOISE = f32(0.25)
"""The variance of noise at half size."""
_STEP_WEIGHTS = (0.1, 0.25, 0.15, 0.05)
_FAR_WEIGHT, _LAST_RESORT = 0.002, 1e-16

_LARGEST_PLANE, _TILE_SIDE = 2 * 4096**2, 2048
_MOSAIC_LEVELS, _MOSAIC_HALO = 4, 384
"""On a mosaic the fill has a bounded reach, so that a tile needs only its neighbours."""


class HeightVotes:
    """Measures the height of one tile."""

    def __init__(self, slicer: Slicer) -> None:
        """Start with no slices."""
        self._slicer = slicer
        self._best = SoftMean(2, slicer.tile.binned(2).shape)
        self._sums = np.zeros((3, *slicer.tile.binned(2).shape), np.float32)

    def add(self, piece: Slice, evidence: Evidence, z: int) -> None:
        """Take in slice `z`."""
        slicer, close = self._slicer, evidence.nearby[0]
        votes = pool(close), evidence.nearby[1], evidence.votes[2]
        score = double(mix(votes, _MIDDLING) + double(smooth(pool(mix(votes, _WIDE)))))
        valid = EVERYWHERE if piece.valid is None else np.ascontiguousarray(piece.valid[::2, ::2])
        rows, cols = slicer.tile.binned(2).within(slicer.padded.binned(2))
        _tally(self._best.state, self._sums, (score, close, evidence.votes[1]), valid, z, rows.start, cols.start)

    def finish(self, image: Array) -> Floats:
        """Return the height, its support, its lead in score, and `image`'s brightness, as (4, Y / 2, X / 2, 1)."""
        height, support = self._best.mean()
        usual_support, usual_score = self._sums[1:] / np.maximum(self._sums[0], 1)
        slicer = self._slicer
        guide = halve(pad_to_multiple(slicer.brightness(Samples.of(image, slicer.noise))[slicer.channels.lead], 2))
        guide[~(np.abs(guide) < LARGEST)] = 0
        planes = height, support - usual_support, np.maximum(self._best.best() - usual_score, 0), guide
        return np.stack(planes)[..., np.newaxis]


def add_height_tasks(
    graph: StackGraph, tiling: Tiling, votes: Tiles, surveys: Tiles, positions: Array | None
) -> tuple[tuple[tuple[int, ...], ...], Tiles, Tiles]:
    """Add the tasks that finish the tiles of `HeightVotes`. Returns the chunks, the heights and the confidences."""
    rows, cols = graph.plane.shape
    is_mosaic = rows * cols > _LARGEST_PLANE
    larger = Tiling((rows, cols), _TILE_SIDE if is_mosaic else max(rows, cols))
    heights, confidences = {}, {}
    for item, survey in surveys.items():
        for cell, tile in larger.touching().items():
            padded = tile.grown(_MOSAIC_HALO) & graph.plane
            near = tiling.touching(padded)
            pieces = [Piece(range(4), box.binned(2), range(1)) for box in near.values()]
            window = Task(None, Window, pieces, (), *(votes[*item, *at] for at in near))
            levels = _MOSAIC_LEVELS if is_mosaic else max(rows, cols).bit_length()
            both = graph.add("fill", _finish, window, tile, padded, levels, survey, graph.depth, positions)
            heights[*item, *cell], confidences[*item, *cell] = (graph.add("map", itemgetter(n), both) for n in (0, 1))
    return larger.chunks, heights, confidences


def _finish(
    window: Window, tile: Box, padded: Box, levels: int, survey: Survey, depth: int, positions: Array | None
) -> tuple[Floats, Floats]:
    planes = (window.read(n, padded.binned(2))[..., 0] for n in range(4))
    height, support, lead, guide = (np.require(pad_to_multiple(plane, 2), requirements=["C", "W"]) for plane in planes)
    slope, confidence = f32(survey.noise.slope), _confidence(support, lead)
    # Noise gets past those thresholds here and there, but only real structure does so all over a patch.
    seeds = _seeds(height, support, lead, box_mean(confidence, _PATCH_RADIUS), _texture(guide, slope), confidence)

    passed_on = np.stack([halve(seeds[0]), halve(seeds[1])])
    around = spread_along_surfaces(passed_on, halve(guide), survey.noise.slope, _STEP_WEIGHTS)
    around += _FAR_WEIGHT * spread_far(passed_on, levels)
    # With nothing in reach, the middle slice is the least wrong.
    around += _LAST_RESORT * np.array([(depth - 1) / 2, 1], np.float32)[:, np.newaxis, np.newaxis]
    index = (double(around[0]) + seeds[2] * height) / (double(around[1]) + seeds[2])
    if positions is not None:
        index = np.interp(index, np.arange(depth), positions).astype(np.float32)
    core = tile.within(padded)
    return double(index)[core], double(smooth(confidence))[core]


def _texture(guide: Floats, slope: np.float32) -> Floats:
    """Return the share of the detail that is not a clean edge. A median leaves such an edge as it is."""
    median: Any = cv2.medianBlur(guide, 3)
    texture, detail = (vote(guide, base, slope, _GUIDE_NOISE)[0] for base in (median, smooth(guide)))
    return texture / (detail + f32(1e-3))


@inline
def _saturate(amount: Any, half: float) -> Any:
    """Rise from 0, where `amount` is not positive, through one half at `half`, towards 1."""
    square = amount * amount if amount > 0 else f32(0)
    return square / (square + f32(half * half))


@kernel
def _confidence(support: Floats, lead: Floats) -> Floats:
    out = np.empty_like(support)
    for y in range(len(out)):
        for x in range(out.shape[1]):
            clear = _saturate(lead[y, x] - f32(_NOISE_LEAD), _FAIR_LEAD)
            out[y, x] = clear * _saturate(support[y, x] - f32(_NOISE_SUPPORT), _FAIR_SUPPORT)
    return out


@kernel
def _seeds(height: Floats, support: Floats, lead: Floats, patch: Floats, texture: Floats, confidence: Floats) -> Floats:
    """Correct `confidence` by its `patch`. Return weight * height and weight to pass on, and the weight to keep."""
    out = np.empty((3, *height.shape), np.float32)
    for y in range(len(height)):
        for x in range(height.shape[1]):
            real = _saturate(patch[y, x] - f32(_NOISE_PATCH), _FAIR_PATCH)
            confidence[y, x] *= real
            pure = min(texture[y, x], f32(1)) * min(texture[y, x], f32(1))
            out[1, y, x] = weight = confidence[y, x] * (pure * pure + f32(_EDGE_SHARE))
            out[0, y, x] = weight * height[y, x]
            strong = _saturate(support[y, x], _STRONG_SUPPORT)
            out[2, y, x] = real * _saturate(lead[y, x] - f32(_NOISE_LEAD), _FAIR_LEAD) * strong * strong
    return out


@kernel
def _tally(state: Floats, sums: Floats, planes: tuple[Floats, ...], valid: Mask, z: int, top: int, left: int) -> None:
    """Accumulate the slice index and the votes on the spot: by score in `state`, and plainly in `sums`."""
    cols = state.shape[2]
    values, spare = np.full((2, 1, cols), z, np.float32), np.empty((2, cols), np.float32)
    scores, support, counted = np.empty(cols, np.float32), values[1, 0], np.ones(cols, np.float32)
    for row in range(len(state)):
        y = top + row
        wider, close, middle = planes[0][y, left:], planes[1][y, left:], planes[2][y, left:]
        for x in range(cols):
            scores[x] = wider[x] + _CLOSE * close[x]
            support[x] = close[x] + f32(0.5) * middle[x]
        for x in range(cols if len(valid) else 0):
            counted[x] = valid[y, left + x]
        for n, part in enumerate((counted, support, scores)):
            total = sums[n, row]
            for x in range(cols):
                total[x] += counted[x] * part[x]
        rule_out(scores, valid, y, left)
        accumulate_row(state[row], scores, values, 0, 0, spare)
