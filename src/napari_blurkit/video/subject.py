"""How much of the subject each frame shows, for a subject that drifts over the frame's border.

The subject is wherever there is coarse detail. It is mapped on a mosaic of all the frames, so a frame's share depends
only on where it looks, and not on its own blur or brightness.
"""

from collections.abc import Sequence

import numpy as np

from napari_blurkit._core.typing import Array
from napari_blurkit.video.frame_statistics import FrameStatistics

_BACKGROUND_MULTIPLE = 3
"""Detail of up to this many times a thumbnail's lower quartile is noise. More ignores more of a faint subject."""


def subject_shares(statistics: Sequence[FrameStatistics], drift: Array, shape: tuple[int, int]) -> Array:
    """Return the share of the subject in each of some frames of `shape`, relative to the frame that shows most."""
    size = np.array(statistics[0].thumbnail.shape)
    corners = (drift.max(0) - drift) * size / shape
    mosaic_shape = np.ceil(corners.max(0)).astype(int) + size
    total = np.zeros(mosaic_shape)
    count = np.zeros(mosaic_shape)
    for frame, (top, left) in zip(statistics, corners.round().astype(int), strict=True):
        window = np.s_[top : top + size[0], left : left + size[1]]
        total[window] += _detail(frame)
        count[window] += 1
    subject = total / np.maximum(count, 1)

    shown = np.array([_sum_in_window(subject, corner, size) for corner in corners])
    return shown / shown.max() if shown.any() else np.ones(len(shown))


def _detail(frame: FrameStatistics) -> Array:
    """Return the gradient's magnitude in a thumbnail, in the frame's own units, above that of the background."""
    magnitude = np.hypot(*np.gradient(frame.thumbnail.astype(float))) * frame.std
    detail: Array = np.maximum(magnitude - _BACKGROUND_MULTIPLE * np.quantile(magnitude, 0.25), 0)
    return detail


def _sum_in_window(image: Array, corner: Array, size: Array) -> float:
    """Sum over a window whose border may cut through pixels."""
    row_weights, col_weights = map(_overlaps, image.shape, corner, size)
    return float(row_weights @ image @ col_weights)


def _overlaps(count: int, start: float, length: int) -> Array:
    """Say how much of each of `count` pixels lies within an interval."""
    return np.diff(np.arange(count + 1).clip(start, start + length))
