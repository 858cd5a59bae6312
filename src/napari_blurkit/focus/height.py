"""The height: a weighted mean of the slice index, measured at half size, then filled in where there is no texture."""

from operator import itemgetter

import cv2
import numpy as np
from dask.task_spec import Task, TaskRef

from napari_blurkit._core.fill import spread_along_surfaces, spread_far
from napari_blurkit._core.filters import box_mean, double, halve, pad_to_multiple, pool, smooth
from napari_blurkit._core.graph import StackGraph
from napari_blurkit._core.jit import f32, kernel
from napari_blurkit._core.tiles import Box, Piece, Tiling, Window
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit.focus.evidence import Evidence, vote
from napari_blurkit.focus.running import EVERYWHERE, SoftMean, accumulate_row, rule_out
from napari_blurkit.focus.slices import Slice, Slicer
from napari_blurkit.focus.survey import Survey

Tiles = dict[tuple[int, ...], TaskRef]

# The score: the three octaves' votes, over a close, a middling and a wide window. Negative terms sharpen the window.
_CLOSE = f32(1.2)
_MIDDLING = (0.9, 4.5, -1.9)
_WIDE = (-3.2, 2.4, 3.6)
_MEDIAN_GAIN = f32(0.04)

# What the best slice must have above the mean of all slices, in votes on the spot and in score.
_NOISE_SUPPORT, _FAIR_SUPPORT, _STRONG_SUPPORT = 0.15, 0.3, 1.8
_NOISE_LEAD, _FAIR_LEAD = 2.0, 2.5
_PATCH_RADIUS, _NOISE_PATCH, _FAIR_PATCH = 3, 0.05, 0.1
_EDGE_SHARE = 0.025
"""How far a clean edge, which belongs to only one of its sides, counts when its height is passed on."""
_STEP_WEIGHTS = (0.01, 0.06, 2.4, 1.75, 0.65)
_FAR_WEIGHT, _LAST_RESORT = 0.02, 1e-16

_LARGEST_PLANE, _TILE_SIDE = 2 * 4096**2, 2048
_MOSAIC_LEVELS, _MOSAIC_HALO = 6, 768
"""On a mosaic the fill has a bounded reach, so that a tile needs only its neighbours."""


class HeightVotes:
    """Measures the height of one tile."""

    def __init__(self, slicer: Slicer) -> None:
        """Start with no slices."""
        self._slicer = slicer
        self._best = SoftMean(3, slicer.tile.binned(2).shape)
        self._sums = np.zeros((4, *slicer.tile.binned(2).shape), np.float32)

    def add(self, piece: Slice, evidence: Evidence, z: int) -> None:
        """Take in slice `z`."""
        slicer, close, plane = self._slicer, evidence.nearby[0], evidence.planes[1]
        fine, middle, coarse = pool(close), evidence.nearby[1], evidence.votes[2]
        wide = double(smooth(pool(_WIDE[0] * fine + _WIDE[1] * middle + _WIDE[2] * coarse)))
        score = double(_MIDDLING[0] * fine + _MIDDLING[1] * middle + _MIDDLING[2] * coarse + wide)
        # A median leaves a clean edge as it is, so what it removes is true texture.
        texture = vote(plane, np.asarray(cv2.medianBlur(plane, 3)), f32(slicer.noise.slope), _MEDIAN_GAIN)
        valid = EVERYWHERE if piece.valid is None else np.ascontiguousarray(piece.valid[::2, ::2])
        rows, cols = slicer.tile.binned(2).within(slicer.padded.binned(2))
        _tally(
            self._best.state, self._sums, (score, close, evidence.votes[1], texture), valid, z, rows.start, cols.start
        )

    def finish(self, image: Array) -> Floats:
        """Return the height, its support, the texture, the lead in score and `image`, as (1, Y / 2, X / 2, 5)."""
        height, support, texture = self._best.mean()
        usual = self._sums[1:] / np.maximum(self._sums[0], 1)
        above = np.maximum(np.stack([support, texture, self._best.best()]) - usual, 0)
        slicer = self._slicer
        guide = np.nan_to_num(slicer.brightness(slicer.to_noise_units(image))[slicer.channels.lead], posinf=0, neginf=0)
        guide = halve(pad_to_multiple(guide, 2))
        return np.stack([height, *above, guide], axis=-1)[np.newaxis]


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
            pieces = [Piece(range(1), box.binned(2), range(5)) for box in near.values()]
            window = Task(None, Window, pieces, (), *(votes[*item, *at] for at in near))
            levels = _MOSAIC_LEVELS if is_mosaic else max(rows, cols).bit_length()
            both = graph.add("fill", _finish, window, tile, padded, levels, survey, graph.depth, positions)
            heights[*item, *cell], confidences[*item, *cell] = (graph.add("map", itemgetter(n), both) for n in (0, 1))
    return larger.chunks, heights, confidences


def _finish(
    window: Window, tile: Box, padded: Box, levels: int, survey: Survey, depth: int, positions: Array | None
) -> tuple[Floats, Floats]:
    height, support, texture, lead, guide = np.ascontiguousarray(np.moveaxis(window.read(0, padded.binned(2)), -1, 0))
    clear = _saturate(lead - _NOISE_LEAD, _FAIR_LEAD)
    supported = _saturate(support - _NOISE_SUPPORT, _FAIR_SUPPORT)
    # Noise gets past those thresholds here and there, but only real structure does so all over a patch.
    clear *= _saturate(box_mean(clear * supported, _PATCH_RADIUS) - _NOISE_PATCH, _FAIR_PATCH)
    confidence = clear * supported
    passed_on = confidence * (np.square(np.square(np.minimum(texture / (support + 0.17), 1))) + _EDGE_SHARE)
    kept = clear * np.square(_saturate(support, _STRONG_SUPPORT))

    seeds = np.stack([passed_on * height, passed_on])
    near = spread_along_surfaces(seeds, guide, survey.noise.slope, _STEP_WEIGHTS)
    sums = near + _FAR_WEIGHT * spread_far(seeds, levels)
    # With nothing in reach, the middle slice is the least wrong.
    index = (sums[0] + kept * height + _LAST_RESORT * (depth - 1) / 2) / (sums[1] + kept + _LAST_RESORT)
    if positions is not None:
        index = np.interp(index, np.arange(depth), positions).astype(np.float32)
    core = tile.within(padded)
    return double(index)[core], double(smooth(confidence))[core]


def _saturate(amount: Array, half: float) -> Array:
    """Rise from 0, where `amount` is not positive, through one half at `half`, towards 1."""
    square = np.square(np.maximum(amount, 0))
    return square / (square + half * half)


@kernel
def _tally(state: Floats, sums: Floats, planes: tuple[Floats, ...], valid: Mask, z: int, top: int, left: int) -> None:
    """Accumulate the slice index, the votes on the spot and the texture: by score in `state`, and plainly in `sums`."""
    cols = state.shape[2]
    values, spare = np.full((3, 1, cols), z, np.float32), np.empty((2, cols), np.float32)
    scores, support, counted = np.empty(cols, np.float32), values[1, 0], np.ones(cols, np.float32)
    for row in range(len(state)):
        y = top + row
        wider, close, middle, texture = (
            planes[0][y, left:],
            planes[1][y, left:],
            planes[2][y, left:],
            planes[3][y, left:],
        )
        for x in range(cols):
            scores[x] = wider[x] + _CLOSE * close[x]
            support[x] = close[x] + f32(0.5) * middle[x]
            values[2, 0, x] = texture[x]
        if len(valid):
            counted[:] = valid[y, left : left + cols]
        for n, part in enumerate((counted, support, texture, scores)):
            total = sums[n, row]
            for x in range(cols):
                total[x] += counted[x] * part[x]
        rule_out(scores, valid, y, left)
        accumulate_row(state[row], scores, values, 0, 0, spare)
