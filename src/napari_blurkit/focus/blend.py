"""The default method: a weighted mean over Z, with the finest detail weighted on its own.

Beside a near object, the slice that shows the ground sharply also holds the object's blur. One set of weights
would have to choose between a halo and lost texture. So the tones follow wide evidence, which keeps the halo out,
and the detail follows close evidence, which keeps the texture and averages the noise. `docs/focus.md` says how
the constants were set.
"""

from typing import ClassVar

import numpy as np

from napari_blurkit._core.filters import double, double_row, smooth
from napari_blurkit._core.jit import f32, kernel, log1p
from napari_blurkit._core.noise import FINE_GAIN
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit.focus.evidence import HALO, Evidence, over_noise
from napari_blurkit.focus.running import EVERYWHERE, Extremes, SoftMean, accumulate_row, rule_out
from napari_blurkit.focus.slices import Slice, Slicer

# The score for tones: the votes of the two coarser octaves, close and wide, ...
_MIDDLE, _COARSE, _COARSE_WIDE = 1.4, 2.2, 3.4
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
        coarse = double(_MIDDLE * nearby[1] + _COARSE * votes[2] + _COARSE_WIDE * double(smooth(nearby[2])))
        alone = len(piece.brightness) == 1
        means = evidence.means[0][np.newaxis] if alone else np.stack([smooth(plane) for plane in piece.brightness])
        rows, cols = self._kept.within(slicer.padded)
        _blend(
            (self._tones.state, self._detail.state),
            (piece.samples, piece.brightness, means),
            (coarse, nearby[0], evidence.means[1]),
            votes[0],
            EVERYWHERE if piece.valid is None else piece.valid,
            (slicer.channels.lead, rows.start, cols.start),
            f32(slicer.noise.slope),
        )
        self._extremes.add(piece)

    def finish(self) -> Array:
        """Swap the blend's own finest detail for the one chosen on its own. All colours get the same change."""
        slicer, image = self._slicer, self._tones.mean()
        for channel, (plane, detail) in enumerate(zip(slicer.brightness(image), self._detail.mean(), strict=True)):
            image[slicer.channels.colours(channel)] += smooth(plane) + detail - plane
        return slicer.from_noise_units(image[:, *slicer.tile.within(self._kept)], *self._extremes.bounds)


@kernel
def _blend(
    states: tuple[Floats, Floats],
    stacks: tuple[Floats, Floats, Floats],
    halves: tuple[Floats, Floats, Floats],
    fine: Floats,
    valid: Mask,
    corner: tuple[int, int, int],
    slope: np.float32,
) -> None:
    """Score and accumulate one row at a time. `halves` are the half-size planes, which are doubled on the way."""
    (tones, detail), (samples, brightness, means), (lead, top, left) = states, stacks, corner
    cols, width = tones.shape[2], fine.shape[1]
    doubled, spare = np.empty((3, width), np.float32), np.empty((2, width + 2), np.float32)
    tone_scores, detail_scores = np.empty(cols, np.float32), np.empty(cols, np.float32)
    details = np.empty((len(brightness), 1, cols), np.float32)
    for row in range(len(tones)):
        y = top + row
        for n in range(3):
            double_row(halves[n], y, doubled[n], spare[0])
        coarse, nearby, surround = doubled[0, left:], doubled[1, left:], doubled[2, left:]
        values, mean, votes = brightness[lead, y, left:], means[lead, y, left:], fine[y, left:]
        for x in range(cols):
            near, far = values[x] - mean[x], values[x] - surround[x]
            contrast = over_noise((near * near / f32(FINE_GAIN) + far * far) / _CONTRAST_THRESHOLD, mean[x], slope)
            tone_scores[x] = coarse[x] + _CONTRAST * votes[x] * log1p(contrast)
        for x in range(cols):
            own = votes[x] * (_FINE + _FINE_SQUARED * votes[x])
            detail_scores[x] = _TONES * tone_scores[x] + _FINE_NEARBY * nearby[x] + own
        for channel in range(len(brightness)):
            values, mean, line = brightness[channel, y, left:], means[channel, y, left:], details[channel, 0]
            for x in range(cols):
                line[x] = values[x] - mean[x] if mean[x] == mean[x] else f32(0)
        rule_out(tone_scores, valid, y, left)
        rule_out(detail_scores, valid, y, left)
        accumulate_row(tones[row], tone_scores, samples, y, left, spare)
        accumulate_row(detail[row], detail_scores, details, 0, 0, spare)
