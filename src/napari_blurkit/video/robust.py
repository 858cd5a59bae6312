"""Statistics over a few frames, which a few wrong or missing ones do not upset."""

import numpy as np

from napari_blurkit._core.typing import Array

HAMPEL = 6
"""In standard deviations. What lies further from the median is an outlier."""


def ranked(stack: Array, share: float, least: int = 0) -> Array:
    """Return the value that has `share` of the known ones below it along the first axis, but `least` if it can."""
    last = np.maximum(np.isfinite(stack).sum(0, keepdims=True) - 1, 0)
    rank = np.clip((share * last + 0.5).astype(int), np.minimum(least, last), None)
    return np.take_along_axis(np.sort(stack, 0), rank, 0)[0]  # type: ignore[no-any-return]


def centre_and_spread(stack: Array) -> tuple[Array, Array]:
    """Return the median along the first axis, and the standard deviation that its median deviation stands for."""
    centre = ranked(stack, 0.5)
    return centre, np.float32(1.4826) * ranked(np.abs(stack - centre), 0.5)
