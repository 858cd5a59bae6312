"""The height: a weighted mean of the slice index, measured at half size. `height_fill` finishes it."""

import numpy as np

from napari_blurkit._core.filters import double, halve, mix, pad_to_multiple, pool, smooth
from napari_blurkit._core.jit import f32, kernel
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit.focus.evidence import Evidence
from napari_blurkit.focus.running import EVERYWHERE, SoftMean, accumulate_row, rule_out
from napari_blurkit.focus.samples import Samples, to_planes
from napari_blurkit.focus.slices import LARGEST, Slice, Slicer

# The score: the three octaves' votes, over a close, a middling and a wide window. Negative terms sharpen the window.
_CLOSE = f32(1.2)
_MIDDLING = (0.9, 4.5, -1.9)
_WIDE = (-3.2, 2.4, 3.6)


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
        brightness = self._slicer.brightness(Samples.of(to_planes(image), self._slicer.noise))
        guide = halve(pad_to_multiple(brightness[self._slicer.channels.lead], 2))
        guide[~(np.abs(guide) < LARGEST)] = 0
        planes = height, support - usual_support, np.maximum(self._best.best() - usual_score, 0), guide
        return np.stack(planes)[..., np.newaxis]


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
