"""Hardie's adaptive Wiener filter, and T. Zhu's refinement of it along edges.

The scene's correlation falls off as rho to the power of the distance, with a variance that is measured at each place.
Instead of solving for each window, a few variances are solved for over the whole image and mixed.
"""

import cv2
import numpy as np

from napari_blurkit._core.progress import checkpoint, quietly, stage
from napari_blurkit._core.typing import Array, Floats, Mask
from napari_blurkit._inverse.conjugate_gradient import solve_wiener
from napari_blurkit._inverse.operator import Observation, Operator, frequencies

_RHO, _EDGE_RHO = 0.75, 0.45
_VARIANCES = np.geomspace(8, 8192, 6)
"""In grey levels squared."""
_LOCAL = 0.06
"""In cycles a pixel. What is coarser is a window's own mean, which the filter leaves alone."""
_BLOCK, _EDGE_SHARE, _LOW = 48, 0.1, 0.4


def stationary_wiener(
    operator: Operator, recording: Observation, variance: float, rho: float = _RHO, rounds: int = 12
) -> Floats:
    """Return the whole scene, for one variance everywhere."""
    squared, decay = sum(np.square(line) for line in frequencies(operator.scene)), -np.log(rho)
    spectrum = variance * 2 * np.pi * decay / (decay**2 + 4 * np.pi**2 * squared) ** 1.5
    precision = (squared / (squared + _LOCAL**2) / spectrum).astype(np.float32)
    with quietly():
        return solve_wiener(operator, recording, precision=precision, iterations=rounds)


def adaptive_wiener(operator: Operator, recording: Observation, factor: int, enhances_edges: bool) -> Array:
    """Return the scene in view."""
    weights, window = recording.weights, (3 * factor,) * 2
    total = cv2.blur(weights, window) + np.float32(1e-12)
    mean, square = (cv2.blur(weights * recording.values**power, window) / total for power in (1, 2))
    noise = cv2.blur((weights > 0).astype(np.float32), window) / total
    level = np.interp(np.log(np.maximum(square - mean**2 - noise, 1)), np.log(_VARIANCES), range(len(_VARIANCES)))

    def mixed(rho: float, wanted: Array) -> Array:
        scene = np.zeros(level.shape, np.float32)
        for n, variance in enumerate(_VARIANCES):
            checkpoint(n / len(_VARIANCES))
            if (share := np.maximum(1 - np.abs(level - n), 0) * wanted).any():
                scene += share * operator.visible(stationary_wiener(operator, recording, variance, rho))
        return scene

    with stage(0, 0.5 if enhances_edges else 1):
        scene = mixed(_RHO, np.ones(level.shape))
    if not enhances_edges:
        return scene
    near = cv2.GaussianBlur(cv2.dilate(local_canny(scene).astype(np.float32), np.ones((factor + 1,) * 2)), (0, 0), 1)
    with stage(0.5, 1):
        return (1 - near) * scene + mixed(_EDGE_RHO, near)


def local_canny(scene: Array) -> Mask:
    """Find edges with a threshold that follows the gradients of each block. In a smooth block there are none."""
    soft = cv2.GaussianBlur(scene, (0, 0), 1.2)
    slopes = [cv2.Sobel(soft, cv2.CV_32F, *order) for order in ((1, 0), (0, 1))]
    size = np.hypot(*slopes)
    rows, cols = (np.array_split(np.arange(side), -(-side // _BLOCK)) for side in size.shape)
    highs = np.array([[np.quantile(size[np.ix_(r, c)], 1 - _EDGE_SHARE) for c in cols] for r in rows], np.float32)
    high = cv2.resize(np.maximum(highs, 2 * np.median(size) + 1e-3), size.shape[::-1])
    across, down = (np.clip(1000 * slope / high, -20_000, 20_000).astype(np.int16) for slope in slopes)
    return cv2.Canny(across, down, 1000 * _LOW, 1000, L2gradient=True) > 0  # type: ignore[no-any-return]
