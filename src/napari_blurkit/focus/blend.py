"""The default method: a softmax-weighted mean over Z, with the finest detail weighted on its own.

Beside a near object, the slice that shows the ground sharply also holds the object's blur. One set of weights
would have to choose between a halo and lost texture. So the tones follow wide measures, which keeps the halo out,
and the detail follows close ones, which keeps the texture and averages the noise.

Two more measures are taken here, on single pixels, and put depth boundaries on the very edge. The *contrast* is how
far a pixel is from its neighbours. The *sharp contrast* is its product with octave 0.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.filters import binomial_blur, binomial_blur_row
from napari_blurkit._image.jit import f32, fast_log1p, jit, prefetch
from napari_blurkit._image.noise import FINE_GAIN
from napari_blurkit._image.resampling import upsample_2x_row
from napari_blurkit.focus.accumulators import EVERYWHERE, Extremes, SoftmaxMean, accumulate_row, rule_out
from napari_blurkit.focus.measures import HALO, FocusScores, normalized_energy
from napari_blurkit.focus.slices import TileReader, TileSlice
from napari_blurkit.focus.weights import THRESHOLDS, weight_table

_PIXEL_MEASURES = ("octave 0", "octave 0 squared", "contrast", "sharp contrast")
_BATCH = 8
"""Slices that are blended in one pass. A tile's sums do not fit the cache, so more saves time, and costs memory."""
_STRIP = 24
"""The rows that take in a whole batch before the next ones start."""


class _Scored(NamedTuple):
    """What is needed of one slice. The scores and the surround are at half size."""

    planes: Array
    brightness: Floats
    finest: Floats
    tones: Floats
    detail: Floats
    surround: Floats
    valid: Mask


class Blend:
    """Blends the slices of one tile."""

    halo: ClassVar[int] = HALO
    resamples: ClassVar[bool] = True

    def __init__(self, reader: TileReader) -> None:
        """Start with no slices."""
        channels = reader.channels
        weights = reader.statistics.weights
        self._weights = weight_table((weights.tones, weights.detail), [(name, 1) for name in _PIXEL_MEASURES])
        self._reader = reader
        # One pixel more than the tile, because the result is smoothed once more.
        self._kept = reader.tile.grown(1) & reader.padded
        self._tones = SoftmaxMean(channels.count * channels.samples, self._kept.shape)
        self._detail = SoftmaxMean(channels.count, self._kept.shape)
        self._extremes = Extremes(reader.tile.within(reader.padded))
        self._waiting: list[_Scored] = []

    def add(self, tile_slice: TileSlice, sharpness: FocusScores) -> None:
        """Take in one slice. It may wait for a few more."""
        halves = sharpness.tones, sharpness.detail, sharpness.surround
        valid = EVERYWHERE if tile_slice.valid is None else tile_slice.valid
        self._waiting.append(
            _Scored(tile_slice.samples.planes, tile_slice.brightness, sharpness.finest, *halves, valid)
        )
        self._extremes.add(tile_slice)
        self._units = tile_slice.samples.zero, tile_slice.samples.scale
        if len(self._waiting) == _BATCH:
            self.flush()

    def flush(self) -> None:
        """Blend the slices that are waiting."""
        if not self._waiting:
            return
        reader = self._reader
        rows, cols = self._kept.within(reader.padded)
        count = len(self._waiting)
        # A tuple of another length would be compiled anew.
        batch = (*self._waiting, *self._waiting[:1] * (_BATCH - count))
        states = self._tones.state, self._detail.state
        noise = f32(reader.noise.shot_noise_gain), f32(THRESHOLDS["contrast"])
        _blend(states, batch, count, (reader.channels.lead, rows.start, cols.start), self._weights, noise)
        self._waiting = []

    def finish(self) -> Array:
        """Swap the blend's own finest detail for the one chosen on its own. All colours get the same change."""
        self.flush()
        reader = self._reader
        image = self._tones.mean(*self._units)
        for channel, detail in enumerate(self._detail.mean()):
            colours = image[reader.channels.colours(channel)]
            brightness = colours.mean(0)
            detail += binomial_blur(brightness)
            detail -= brightness
            colours += detail
        return reader.pixels(image[:, *reader.tile.within(self._kept)], self._extremes.bounds)


@jit
def _blend(
    states: tuple[Floats, Floats],
    batch: tuple[_Scored, ...],
    count: int,
    corner: tuple[int, int, int],
    weights: Floats,
    noise: tuple[np.float32, np.float32],
) -> None:
    """Score and accumulate the first `count` slices, a few rows at a time, so that those rows stay in the cache."""
    tones, detail = states
    lead, top, left = corner
    gain, threshold = noise
    t0, t1, t2, t3 = weights[0]
    d0, d1, d2, d3 = weights[1]
    channels, rows, width = batch[0].brightness.shape
    cols = tones.shape[2]
    # Of the halo, only a rim is needed, which starts and ends on whole pixels of the half-size planes.
    first = max(left - 2, 0) // 2 * 2
    stop = min((left + cols + 3) // 2 * 2, width)
    inset = left - first
    doubled = np.empty((3, stop - first), np.float32)
    scratch = np.empty((2, width + 2), np.float32)
    tone_scores = np.empty(cols, np.float32)
    detail_scores = np.empty(cols, np.float32)
    details = np.empty((channels, 1, stop - first), np.float32)
    strip_count = (len(tones) + _STRIP - 1) // _STRIP
    for step in range(strip_count * count):
        planes, brightness, finest, half_tones, half_detail, half_surround, valid = batch[step % count]
        strip = step // count * _STRIP
        for row in range(strip, min(strip + _STRIP, len(tones))):
            y = top + row
            octave = finest[y, left : left + cols]
            prefetch(octave, finest.strides[0])
            for k in range(len(planes)):
                prefetch(planes[k, y, left : left + cols], planes.strides[1])
            if y % 2:
                prefetch(half_tones[y // 2], 2 * half_tones.strides[0])
                prefetch(half_detail[y // 2], 2 * half_detail.strides[0])
                prefetch(half_surround[y // 2], 2 * half_surround.strides[0])
            upsample_2x_row(half_tones, y, doubled[0], scratch[0], first)
            upsample_2x_row(half_detail, y, doubled[1], scratch[0], first)
            upsample_2x_row(half_surround, y, doubled[2], scratch[0], first)
            for channel in range(channels):
                plane = brightness[channel]
                values = plane[y, first:stop]
                line = details[channel, 0]
                prefetch(values, 2 * plane.strides[0])
                above = plane[max(y - 1, 0), first:stop]
                below = plane[min(y + 1, rows - 1), first:stop]
                binomial_blur_row(above, values, below, line, scratch[0])
                for x in range(len(line)):
                    line[x] = values[x] - line[x]

            wide_tones = doubled[0, inset:]
            wide_detail = doubled[1, inset:]
            surround = doubled[2, inset:]
            values = brightness[lead, y, left:]
            near = details[lead, 0, inset:]
            for x in range(cols):
                far = values[x] - surround[x]
                energy = (near[x] * near[x] / f32(FINE_GAIN) + far * far) / threshold
                contrast = fast_log1p(normalized_energy(energy, values[x] - near[x], gain))
                own = octave[x]
                tone_scores[x] = wide_tones[x] + own * (t0 + t1 * own) + contrast * (t2 + t3 * own)
                detail_scores[x] = wide_detail[x] + own * (d0 + d1 * own) + contrast * (d2 + d3 * own)

            rule_out(tone_scores, valid, y, left)
            rule_out(detail_scores, valid, y, left)
            accumulate_row(tones[row], tone_scores, planes, y, left, scratch)
            accumulate_row(detail[row], detail_scores, details, 0, inset, scratch)
