"""Statistics over Z that are kept up to date one slice at a time."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.jit import f32, fast_exp_neg, fmax, fmin, jit, jit_row, prefetch
from napari_blurkit.focus.slices import TileSlice

EVERYWHERE = np.empty((0, 0), bool)
"""Stands for a `valid` of None in a kernel."""

_ABSENT = f32(-1e30)


class SoftmaxMean:
    """The mean of some planes over Z, weighted by exp(score): an online softmax.

    Weights are kept relative to the best score so far, so they cannot overflow and the order of slices does not
    matter. Slices whose scores are alike get averaged; a clear winner is taken alone.
    """

    def __init__(self, count: int, shape: Sequence[int]) -> None:
        """Keep `count` planes. In `state`, each row holds the best score, the total weight and then the sums."""
        self.state = np.zeros((shape[0], 2 + count, shape[1]), np.float32)
        self.state[:, 0] = _ABSENT

    def add(self, score: Floats, planes: Floats, valid: Mask | None) -> None:
        """Take in one slice's (count, Y, X) planes, which must be finite."""
        _accumulate(self.state, score if valid is None else np.where(valid, score, _ABSENT), planes)

    def best(self) -> Floats:
        """Return the best score."""
        return self.state[:, 0]

    def total(self) -> Floats:
        """Return the sum of the weights, over the best slice's: how many slices count."""
        return self.state[:, 1]

    def mean(self, zero: float | np.float32 = 0, scale: float | np.float32 = 1) -> Floats:
        """Return ``(means - zero) * scale`` as (count, Y, X). Where no slice was valid, they are plain means."""
        return _means(self.state, f32(zero), f32(scale))


class ArgmaxPixels:
    """Pixels that are each copied, untouched, from one slice."""

    def __init__(self, part: tuple[slice, slice]) -> None:
        """Keep only the `part` that is indexed, as (samples, Y, X) in `planes`."""
        self._part = part
        self._best: Floats | np.float32 = f32(-np.inf)
        self._filled: Mask | np.bool_ = np.False_
        self.planes: Array = np.empty(0)

    def add(self, score: Floats, tile_slice: TileSlice) -> None:
        """Take a slice's pixels where its score is the best so far."""
        if tile_slice.valid is not None:
            score = np.where(tile_slice.valid, score, _ABSENT)
        score = score[self._part]
        self.take(score > self._best, tile_slice)
        self._best = np.maximum(self._best, score)

    def take(self, wanted: Mask, tile_slice: TileSlice) -> None:
        """Take a slice's pixels where they are `wanted` and valid, and wherever there is no valid one yet."""
        planes = tile_slice.planes[:, *self._part]
        valid = np.True_ if tile_slice.valid is None else tile_slice.valid[self._part]
        where = (wanted & valid) | ~self._filled
        self._filled = self._filled | valid
        if not self.planes.size:
            self.planes = planes.copy()
            return
        # OpenCV copies under a mask many times as fast as NumPy, and has a type of each size.
        kind = "u" if planes.itemsize <= 2 else "f"
        same_size = f"{kind}{planes.itemsize}"
        for new, old in zip(planes.view(same_size), self.planes.view(same_size), strict=True):
            cv2.copyTo(new, where.view(np.uint8), old)


class Extremes:
    """The lowest and the highest value of each pixel over Z. Floats are NaN where no slice was valid."""

    def __init__(self, part: tuple[slice, slice]) -> None:
        """Watch only the `part` that is indexed."""
        self._part = part
        self.bounds: tuple[Array, Array] | tuple[()] = ()

    def add(self, tile_slice: TileSlice) -> None:
        """Take in one slice."""
        planes = tile_slice.planes
        if not self.bounds:
            self._ends = _identities(planes.dtype)
            lowest, highest = (np.full(planes[:, *self._part].shape, end) for end in self._ends)
            self.bounds = lowest, highest
        valid = EVERYWHERE if tile_slice.valid is None else tile_slice.valid
        _widen(*self.bounds, planes, self._ends, valid, self._part[0].start, self._part[1].start)


def _identities(dtype: np.dtype[Any]) -> Array:
    """Return the values that lose to any other in a minimum, and in a maximum."""
    if dtype.kind == "f":
        return np.full(2, np.nan, dtype)
    return np.array([np.iinfo(dtype).max, np.iinfo(dtype).min], dtype)


@jit_row
def accumulate_row(state: Floats, scores: Floats, planes: Array, y: int, left: int, scratch: Floats) -> None:
    """Add `scores` and ``planes[:, y, left:]`` to one row of a `SoftmaxMean`'s state. `scratch` is two scratch rows."""
    cols = state.shape[1]
    best = state[0]
    total = state[1]
    old_weights = scratch[0]
    new_weights = scratch[1]
    # A tile's state does not fit the cache. This row is followed by the next one's.
    next_row = state.size * state.itemsize
    prefetch(state[:2], next_row)
    for x in range(cols):
        lead = scores[x] - best[x]
        ratio = fast_exp_neg(abs(lead))
        old_weight = ratio if lead > 0 else f32(1)
        new_weight = f32(1) if lead > 0 else ratio
        best[x] = fmax(best[x], scores[x])
        total[x] = total[x] * old_weight + new_weight
        old_weights[x] = old_weight
        new_weights[x] = new_weight
    for k in range(len(planes)):
        values = planes[k, y, left:]
        sums = state[2 + k]
        prefetch(sums, next_row)
        for x in range(cols):
            sums[x] = sums[x] * old_weights[x] + f32(values[x]) * new_weights[x]


@jit_row
def rule_out(scores: Floats, valid: Mask, y: int, left: int) -> None:
    """Give no weight where ``valid[y, left:]`` is false. An empty `valid` is true everywhere."""
    if len(valid):
        known = valid[y, left:]
        for x in range(len(scores)):
            scores[x] = fmin(scores[x], f32(np.inf) if known[x] else _ABSENT)


@jit
def _accumulate(state: Floats, score: Floats, planes: Floats) -> None:
    scratch = np.empty((2, score.shape[1]), np.float32)
    for y in range(len(state)):
        accumulate_row(state[y], score[y], planes, y, 0, scratch)


@jit
def _means(state: Floats, zero: np.float32, scale: np.float32) -> Floats:
    rows, parts, cols = state.shape
    means = np.empty((parts - 2, rows, cols), np.float32)
    for y in range(rows):
        for k in range(parts - 2):
            for x in range(cols):
                means[k, y, x] = (state[y, 2 + k, x] / state[y, 1, x] - zero) * scale
    return means


@jit
def _widen(lowest: Array, highest: Array, planes: Array, ends: Array, valid: Mask, top: int, left: int) -> None:
    no_low, no_high = ends
    for k in range(len(lowest)):
        for y in range(lowest.shape[1]):
            low = lowest[k, y]
            high = highest[k, y]
            values = planes[k, top + y, left:]
            prefetch(values, 4 * planes.strides[1])
            prefetch(low, 4 * lowest.strides[1])
            prefetch(high, 4 * highest.strides[1])
            if len(valid):
                known = valid[top + y, left:]
                for x in range(len(low)):
                    low[x] = fmin(low[x], values[x] if known[x] else no_low)
                    high[x] = fmax(high[x], values[x] if known[x] else no_high)
            else:
                for x in range(len(low)):
                    low[x] = fmin(low[x], values[x])
                    high[x] = fmax(high[x], values[x])
