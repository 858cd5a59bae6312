"""The default method: a softmax-weighted mean over Z, with the finest detail weighted on its own.

Beside a near object, the slice that shows the ground sharply also holds the object's blur. One set of weights
would have to choose between a halo and lost texture. So the tones follow wide measures, which keeps the halo out,
and the detail follows close ones, which keeps the texture and averages the noise.

Two more measures are taken here, on single pixels, and put depth boundaries on the very edge. The *contrast* is how
far a pixel is from its neighbours. The *sharp contrast* is its product with octave 0.
"""

from typing import ClassVar

import numpy as np

from napari_blurkit._core.filters import double_row, smooth, smooth_row
from napari_blurkit._core.jit import f32, kernel, log1p, prefetch
from napari_blurkit._core.noise import FINE_GAIN
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit.focus.measures import HALO, Sharpness, over_noise
from napari_blurkit.focus.running import EVERYWHERE, Extremes, SoftMean, accumulate_row, rule_out
from napari_blurkit.focus.slices import Slice, Slicer
from napari_blurkit.focus.weights import THRESHOLDS

_PIXEL_MEASURES = ("octave 0", "octave 0 squared", "contrast", "sharp contrast")


class Blend:
    """Blends the slices of one tile."""

    halo: ClassVar[int] = HALO
    resamples: ClassVar[bool] = True

    def __init__(self, slicer: Slicer) -> None:
        """Start with no slices."""
        channels = slicer.channels
        weights = slicer.survey.weights
        table = [
            [score.get(name, {}).get(1, 0) for name in _PIXEL_MEASURES] for score in (weights.tones, weights.detail)
        ]
        self._weights = np.array(table, np.float32)
        self._slicer = slicer
        # One pixel more than the tile, because the result is smoothed once more.
        self._kept = slicer.tile.grown(1) & slicer.padded
        self._tones = SoftMean(channels.count * channels.samples, self._kept.shape)
        self._detail = SoftMean(channels.count, self._kept.shape)
        self._extremes = Extremes(slicer.tile.within(slicer.padded))

    def add(self, piece: Slice, sharpness: Sharpness) -> None:
        """Take in one slice."""
        slicer = self._slicer
        rows, cols = self._kept.within(slicer.padded)
        _blend(
            (self._tones.state, self._detail.state),
            piece.samples.planes,
            piece.brightness,
            (sharpness.tones, sharpness.detail, sharpness.surround),
            sharpness.finest,
            EVERYWHERE if piece.valid is None else piece.valid,
            (slicer.channels.lead, rows.start, cols.start),
            self._weights,
            (f32(slicer.noise.slope), f32(THRESHOLDS["contrast"])),
        )
        self._extremes.add(piece)
        self._units = piece.samples.zero, piece.samples.scale

    def finish(self) -> Array:
        """Swap the blend's own finest detail for the one chosen on its own. All colours get the same change."""
        slicer = self._slicer
        image = self._tones.mean(*self._units)
        for channel, detail in enumerate(self._detail.mean()):
            colours = image[slicer.channels.colours(channel)]
            brightness = colours.mean(0)
            detail += smooth(brightness)
            detail -= brightness
            colours += detail
        return slicer.pixels(image[:, *slicer.tile.within(self._kept)], self._extremes.bounds)


@kernel
def _blend(
    states: tuple[Floats, Floats],
    planes: Array,
    brightness: Floats,
    halves: tuple[Floats, Floats, Floats],
    finest: Floats,
    valid: Mask,
    corner: tuple[int, int, int],
    weights: Floats,
    noise: tuple[np.float32, np.float32],
) -> None:
    """Score and accumulate one row at a time. `halves` are the half-size planes, which are doubled on the way."""
    tones, detail = states
    lead, top, left = corner
    gain, threshold = noise
    t0, t1, t2, t3 = weights[0]
    d0, d1, d2, d3 = weights[1]
    channels, rows, width = brightness.shape
    cols = tones.shape[2]
    doubled = np.empty((3, width), np.float32)
    spare = np.empty((2, width + 2), np.float32)
    tone_scores = np.empty(cols, np.float32)
    detail_scores = np.empty(cols, np.float32)
    details = np.empty((channels, 1, width), np.float32)
    for row in range(len(tones)):
        y = top + row
        prefetch(finest[y], finest.strides[0])
        for n in range(3):
            double_row(halves[n], y, doubled[n], spare[0])
        for channel in range(channels):
            plane = brightness[channel]
            values = plane[y]
            line = details[channel, 0]
            prefetch(values, 2 * plane.strides[0])
            smooth_row(plane[max(y - 1, 0)], values, plane[min(y + 1, rows - 1)], line, spare[0])
            for x in range(width):
                line[x] = values[x] - line[x]

        wide_tones = doubled[0, left:]
        wide_detail = doubled[1, left:]
        surround = doubled[2, left:]
        values = brightness[lead, y, left:]
        near = details[lead, 0, left:]
        octave = finest[y, left:]
        for x in range(cols):
            far = values[x] - surround[x]
            energy = (near[x] * near[x] / f32(FINE_GAIN) + far * far) / threshold
            contrast = log1p(over_noise(energy, values[x] - near[x], gain))
            own = octave[x]
            tone_scores[x] = wide_tones[x] + own * (t0 + t1 * own) + contrast * (t2 + t3 * own)
            detail_scores[x] = wide_detail[x] + own * (d0 + d1 * own) + contrast * (d2 + d3 * own)

        rule_out(tone_scores, valid, y, left)
        rule_out(detail_scores, valid, y, left)
        accumulate_row(tones[row], tone_scores, planes, y, left, spare)
        accumulate_row(detail[row], detail_scores, details, 0, left, spare)
