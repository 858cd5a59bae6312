"""Where a flattened volume peaks along Z, once its cells are blurred together."""

from dataclasses import dataclass

import cv2
import numpy as np
import scipy

from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.jit import jit, jit_row
from napari_blurkit.focus.sheets.volume import Volume, typical

_HALF_CREDIT = 0.15
"""A peak that stands out by this share of a typical column's highest counts half. Less finds fainter sheets."""
_NOISE_MARGIN = 5
"""A peak must stand out by this many sigmas of the noise to count at all."""


@dataclass(frozen=True)
class Ridges:
    """The peaks in each column of a coarse volume."""

    volume: Volume
    credit: Floats
    """(Y, X, levels). It rises from 0 to nearly 1 on each clear peak, whatever its brightness."""

    @classmethod
    def of(cls, flat: Volume, scale: float, thickness: float, noise: float) -> "Ridges":
        """Blur each level by `scale` pixels, which leaves a sigma of `noise`, and find the peaks."""
        coarse = flat.binned_to(scale)
        pooled = np.stack([cv2.GaussianBlur(level, (0, 0), scale / coarse.binning) for level in coarse.signal], -1)
        shapes, prominences = _peaks(scipy.ndimage.gaussian_filter1d(pooled, thickness / 2, mode="nearest"))
        excess = np.maximum(prominences - _NOISE_MARGIN * noise, 0)
        credit = shapes * excess / (excess + _HALF_CREDIT * typical(prominences.max(-1)))
        return cls(coarse, credit)


def along(credit: Floats, levels: Array) -> Floats:
    """Read the credit on a surface."""
    nearest = np.rint(levels).astype(np.intp).clip(0, credit.shape[-1] - 1)
    return np.take_along_axis(credit, nearest[..., np.newaxis], -1)[..., 0]


@jit
def _peaks(columns: Floats) -> tuple[Floats, Floats]:
    """Mark the upper half of each peak along the last axis: with its shape, from 0 to 1, and with its prominence."""
    shapes = np.zeros_like(columns)
    prominences = np.zeros_like(columns)
    for y, x in np.ndindex(columns.shape[:2]):
        column = columns[y, x]
        for top in range(1, len(column) - 1):
            if column[top - 1] < column[top] >= column[top + 1]:
                prominence = column[top] - max(_saddle(column, top, -1), _saddle(column, top, 1))
                for step in (-1, 1):
                    z = top
                    while column[top] - column[z] < prominence / 2 and column[z + step] <= column[z]:
                        shapes[y, x, z] = 1 - 2 * (column[top] - column[z]) / prominence
                        prominences[y, x, z] = prominence
                        z += step
    return shapes, prominences


@jit_row
def _saddle(column: Floats, top: int, step: int) -> float:
    """Return the lowest value on the way from a peak to higher ground, or to the end."""
    lowest: float = column[top]
    z = top
    while 0 <= z < len(column) and column[z] <= column[top]:
        lowest = min(lowest, column[z])
        z += step
    return lowest
