"""The height of each pixel and how far to trust it, measured at half size. `height_fill` finishes both.

On a surface, the height is a softmax-weighted mean of the slice index. Its confidence needs three things: the best
slice's *lead* in score over the mean of all slices, its *support* by real detail on the spot, and both of those over
a whole *patch*, since noise gets past them only here and there.

In a sectioned stack, the height is the centre of the brightest thing. Its confidence needs that to be clearly
brighter than the rest of the stack, and not to have a rival at another depth.
"""

import numpy as np

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.jit import f32, jit, prefetch
from napari_blurkit._image.resampling import downsample_2x, pad_to_multiple
from napari_blurkit.focus.accumulators import EVERYWHERE, SoftmaxMean, accumulate_row, rule_out
from napari_blurkit.focus.denoising import residual_sigma
from napari_blurkit.focus.measures import FocusScores
from napari_blurkit.focus.samples import Samples, to_planes
from napari_blurkit.focus.slices import LARGEST, TileReader, TileSlice
from napari_blurkit.focus.weights import CONFIDENCE

_POWER = f32(10)
"""Slices are weighted by this power of their light. Higher tells two objects apart, and lower is finer than a slice."""
_NOISE_FLOOR = 3.5
_NOISE_SCALE = 2.5
"""The peak over the mean of all slices that noise reaches, in its own sigmas, and how much more gives one half."""
_ONE_OBJECT = 0.6
"""The compactness from which the weights along Z count as one peak. It is 1 for a Gaussian."""


@jit
def saturate(amount: Floats, floor: float, scale: float) -> Floats:
    """Rise from 0 at `floor`, through one half `scale` further on, towards 1."""
    out = np.empty_like(amount)
    for y in range(len(out)):
        for x in range(out.shape[1]):
            excess = amount[y, x] - f32(floor)
            squared = excess * excess if excess > 0 else f32(0)
            out[y, x] = squared / (squared + f32(scale * scale))
    return out


def confidence_from(amount: Floats, name: str) -> Floats:
    """Return the share of the confidence that comes from this much lead, support or patch."""
    return saturate(amount, CONFIDENCE[f"{name} floor"], CONFIDENCE[f"{name} scale"])


class SurfaceHeight:
    """Measures where one tile is sharpest."""

    def __init__(self, reader: TileReader) -> None:
        """Start with no slices."""
        self._reader = reader
        self._best = SoftmaxMean(2, reader.tile.binned(2).shape)
        self._sums = np.zeros((3, *reader.tile.binned(2).shape), np.float32)

    def add(self, tile_slice: TileSlice, sharpness: FocusScores, z: int) -> None:
        """Take in slice `z`."""
        reader = self._reader
        valid = EVERYWHERE if tile_slice.valid is None else np.ascontiguousarray(tile_slice.valid[::2, ::2])
        rows, cols = reader.tile.binned(2).within(reader.padded.binned(2))
        _tally(self._best.state, self._sums, sharpness.height, sharpness.support, valid, z, rows.start, cols.start)

    def finish(self, image: Array) -> Floats:
        """Return the height, its confidence, its support and `image`'s brightness, as (4, Y / 2, X / 2)."""
        height, support = self._best.mean()
        usual_support, usual_score = self._sums[1:] / np.maximum(self._sums[0], 1)
        support -= usual_support
        lead = self._best.best() - usual_score
        confidence = confidence_from(lead, "lead") * confidence_from(support, "support")
        return np.stack([height, confidence, support, _guide(self._reader, image)])


class VolumeHeight:
    """Measures where one tile of a sectioned stack is brightest."""

    def __init__(self, reader: TileReader) -> None:
        """Start with no slices."""
        self._reader = reader
        self._core = reader.tile.binned(2).within(reader.padded.binned(2))
        self._middle = (reader.statistics.slice_count - 1) / 2
        shape = reader.tile.binned(2).shape
        self._brightest = SoftmaxMean(2, shape)
        self._usual = SoftmaxMean(1, shape)

    def add(self, brightness: Floats, valid: Mask | None, z: int) -> None:
        """Take in the denoised brightness of slice `z`, in noise units."""
        light = downsample_2x(brightness)[self._core]
        known = None if valid is None else valid[::2, ::2][self._core]
        place = np.full_like(light, z - self._middle)
        score = _POWER * np.log1p(np.maximum(light, 0))
        self._brightest.add(score, np.stack([place, place * place]), known)
        self._usual.add(np.zeros_like(light), np.stack([light]), known)

    def finish(self, image: Array) -> Floats:
        """Return the same four planes as `SurfaceHeight`."""
        place, squared_place = self._brightest.mean()
        peak = np.expm1(np.maximum(self._brightest.best(), 0) / _POWER)
        usual = np.maximum(self._usual.mean()[0], 0)
        significance = (peak - usual) / residual_sigma(self._reader.noise, usual)
        variance = np.maximum(squared_place - place * place, 0)
        compactness = self._brightest.total() / np.sqrt(1 + f32(2 * np.pi) * variance)
        confidence = (
            saturate(significance, _NOISE_FLOOR, _NOISE_SCALE) * np.minimum(compactness / f32(_ONE_OBJECT), 1) ** 2
        )
        planes = [place + f32(self._middle), confidence, significance, _guide(self._reader, image)]
        return np.stack(planes)


def _guide(reader: TileReader, image: Array) -> Floats:
    """Return the fused image's brightness at half size, in noise units."""
    brightness = reader.brightness(Samples.of(to_planes(image), reader.noise))
    guide = downsample_2x(pad_to_multiple(brightness[reader.channels.lead], 2))
    guide[~(np.abs(guide) < LARGEST)] = 0
    return guide


@jit
def _tally(
    state: Floats, sums: Floats, score: Floats, support: Floats, valid: Mask, z: int, top: int, left: int
) -> None:
    """Accumulate the slice index and the support: weighted by the score in `state`, and plainly in `sums`."""
    cols = state.shape[2]
    values = np.full((2, 1, cols), z, np.float32)
    scratch = np.empty((2, cols), np.float32)
    scores = np.empty(cols, np.float32)
    counted = np.ones(cols, np.float32)
    supports = values[1, 0]
    for row in range(len(state)):
        y = top + row
        score_row = score[y, left:]
        support_row = support[y, left:]
        prefetch(score_row, score.strides[0])
        prefetch(support_row, support.strides[0])
        for x in range(cols):
            scores[x] = score_row[x]
            supports[x] = support_row[x]
        for x in range(cols if len(valid) else 0):
            counted[x] = valid[y, left + x]
        for n, part in enumerate((counted, supports, scores)):
            total = sums[n, row]
            prefetch(total, sums.strides[1])
            for x in range(cols):
                total[x] += counted[x] * part[x]
        rule_out(scores, valid, y, left)
        accumulate_row(state[row], scores, values, 0, 0, scratch)
