"""The default method: a weighted mean over Z, with the finest detail weighted on its own.

Beside a near object, the slice that shows the ground sharply also holds the object's blur. One set of weights
would have to choose between a halo and lost texture. So the tones follow wide evidence, which keeps the halo out,
and the detail follows close evidence, which keeps the texture and averages the noise. `docs/focus.md` says how
the constants were set.
"""

from typing import ClassVar

import numpy as np

from napari_blurkit._core.filters import double, double_row, mix, smooth, smooth_row
from napari_blurkit._core.jit import f32, kernel, log1p, prefetch
from napari_blurkit._core.noise import FINE_GAIN
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit.focus.evidence import HALO, Evidence, over_noise
from napari_blurkit.focus.running import EVERYWHERE, Extremes, SoftMean, accumulate_row, rule_out
from napari_blurkit.focus.slices import Slice, Slicer

# The score for tones: the middle octave's votes, and the coarse one's both close and wide, ...
_COARSE = (1.4, 2.2, 3.4)
# ... and, where fine detail is strong, a pixel's own contrast, which puts depth boundaries on the very edge.
_CONTRAST, _CONTRAST_THRESHOLD = f32(1.2), f32(45)
# The score for detail: a share of the tones' score, and the finest votes. A pixel's own vote counts against it
# until it is well above the noise, or noise would be chosen for looking sharp.
_TONES, _FINE_NEARBY, _FINE, _FINE_SQUARED = f32(0.24), f32(3.1), f32(-3.6), f32(0.47)


class Blend:
    """Blends the slices of one tile."""

    halo: ClassVar[int] = HALO
    resamples: ClassVar[bool] = True

    def __init__(self, slicer: Slicer) -> None:
        """Start with no slices."""
        self._slicer, channels = slicer, slicer.channels
        # One pixel more than the tile, because the result is smoothed once more.
        self._kept = slicer.tile.grown(1) & slicer.padded
        self._tones = SoftMean(channels.count * channels.samples, self._kept.shape)
        self._detail = SoftMean(channels.count, self._kept.shape)
        self._extremes = Extremes(slicer.tile.within(slicer.padded))

    def add(self, piece: Slice, evidence: Evidence) -> None:
        """Take in one slice."""
        slicer, votes, nearby = self._slicer, evidence.votes, evidence.nearby
        coarse = double(mix((nearby[1], votes[2], double(smooth(nearby[2]))), _COARSE))
        rows, cols = self._kept.within(slicer.padded)
        _blend(
            (self._tones.state, self._detail.state),
            piece.samples.planes,
            piece.brightness,
            (coarse, nearby[0], smooth(evidence.planes[1])),
            votes[0],
            EVERYWHERE if piece.valid is None else piece.valid,
            (slicer.channels.lead, rows.start, cols.start),
            f32(slicer.noise.slope),
        )
        self._extremes.add(piece)
        self._units = piece.samples.zero, piece.samples.scale

    def finish(self) -> Array:
        """Swap the blend's own finest detail for the one chosen on its own. All colours get the same change."""
        slicer, image = self._slicer, self._tones.mean(*self._units)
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
    fine: Floats,
    valid: Mask,
    corner: tuple[int, int, int],
    slope: np.float32,
) -> None:
    """Score and accumulate one row at a time. `halves` are the half-size planes, which are doubled on the way."""
    (tones, detail), (lead, top, left) = states, corner
    cols, (channels, rows, width) = tones.shape[2], brightness.shape
    doubled, spare = np.empty((3, width), np.float32), np.empty((2, width + 2), np.float32)
    tone_scores, detail_scores = np.empty(cols, np.float32), np.empty(cols, np.float32)
    details = np.empty((channels, 1, width), np.float32)
    for row in range(len(tones)):
        y = top + row
        prefetch(fine[y], fine.strides[0])
        for n in range(3):
            double_row(halves[n], y, doubled[n], spare[0])
        for channel in range(channels):
            plane, line = brightness[channel], details[channel, 0]
            values = plane[y]
            prefetch(values, 2 * plane.strides[0])
            smooth_row(plane[max(y - 1, 0)], values, plane[min(y + 1, rows - 1)], line, spare[0])
            for x in range(width):
                change = values[x] - line[x]
                line[x] = change if change == change else f32(0)

        coarse, nearby, surround = doubled[0, left:], doubled[1, left:], doubled[2, left:]
        values, near, votes = brightness[lead, y, left:], details[lead, 0, left:], fine[y, left:]
        for x in range(cols):
            far = values[x] - surround[x]
            contrast = (near[x] * near[x] / f32(FINE_GAIN) + far * far) / _CONTRAST_THRESHOLD
            score = coarse[x] + _CONTRAST * votes[x] * log1p(over_noise(contrast, values[x] - near[x], slope))
            own = votes[x] * (_FINE + _FINE_SQUARED * votes[x])
            tone_scores[x], detail_scores[x] = score, _TONES * score + _FINE_NEARBY * nearby[x] + own

        rule_out(tone_scores, valid, y, left)
        rule_out(detail_scores, valid, y, left)
        accumulate_row(tones[row], tone_scores, planes, y, left, spare)
        accumulate_row(detail[row], detail_scores, details, 0, left, spare)
