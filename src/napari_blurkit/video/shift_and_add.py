"""Shift and add: the pixels of many frames, gathered where they fall on a finer grid."""

import numpy as np

from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._image.jit import f32, jit

_PHASE_STRIDE = 8
"""The sub-pixel position of every so many pixels is followed. Motion is smooth, so more would only take longer."""


class FineGrid:
    """Sums over the samples that fall into each fine pixel. Its memory does not grow with the number of frames.

    Attributes
    ----------
    factor
        How many times finer it is than the frames.
    counts : (Y, X) float32
        The number of samples in each fine pixel.
    sums : (Y, X, colours) float64
        The sum of their values.
    offsets : (Y, X, 2) float32
        The sum of their distances from the fine pixel's centre, down and across, in fine pixels.
    first_frame
        A copy of it, in which levels and noise are measured.
    """

    def __init__(self, shape: tuple[int, ...], factor: int) -> None:
        """Start empty, for frames of (Y, X, colours)."""
        rows, cols, colours = shape
        fine_shape = (factor * rows, factor * cols)
        self.factor = factor
        self.counts = np.zeros(fine_shape, np.float32)
        self.sums = np.zeros((*fine_shape, colours))
        self.offsets = np.zeros((*fine_shape, 2), np.float32)
        self.first_frame: Array = np.empty(0)
        self._phasor_sums = np.zeros((rows // _PHASE_STRIDE, cols // _PHASE_STRIDE, 2), complex)
        self._frame_count = 0

    def add(self, pixels: Array, flow: Floats, fits: Mask) -> None:
        """Add the pixels of a frame that fit, given the flow from it to the scene."""
        if self._frame_count == 0:
            self.first_frame = pixels.copy()
        samples = np.where(fits[..., np.newaxis], pixels.astype(float), np.nan)
        _accumulate(samples, flow, self.factor, self.counts, self.offsets, self.sums)
        rows, cols, _ = self._phasor_sums.shape
        every_few = slice(_PHASE_STRIDE // 2, None, _PHASE_STRIDE)
        sampled_flow = flow[every_few, every_few][:rows, :cols]
        self._phasor_sums += np.exp(2j * np.pi * sampled_flow)
        self._frame_count += 1

    @property
    def subpixel_spread(self) -> float:
        """The circular standard deviation of the samples' positions within a frame's pixel, along the better axis."""
        resultant_lengths = np.abs(self._phasor_sums / self._frame_count).mean((0, 1))
        shortest = resultant_lengths.clip(1e-9, 1).min()
        radians = np.sqrt(-2 * np.log(shortest))
        return float(radians / (2 * np.pi))


@jit
def _accumulate(pixels: Array, flow: Floats, factor: int, counts: Floats, offsets: Floats, sums: Array) -> None:
    """Add each finite pixel of a frame to the fine pixel that is nearest to where it belongs."""
    rows, cols, colours = pixels.shape
    fine_rows, fine_cols = counts.shape
    for y in range(rows):
        for x in range(cols):
            fine_y = (y + flow[y, x, 1]) * factor + factor // 2
            fine_x = (x + flow[y, x, 0]) * factor + factor // 2
            row = round(fine_y)
            col = round(fine_x)
            is_inside = 0 <= row < fine_rows and 0 <= col < fine_cols
            if is_inside and np.isfinite(pixels[y, x].sum()):
                counts[row, col] += f32(1)
                offsets[row, col, 0] += fine_y - row
                offsets[row, col, 1] += fine_x - col
                for k in range(colours):
                    sums[row, col, k] += pixels[y, x, k]
