"""Telling blurs apart by decoding a few lines with each."""

import cv2
import numpy as np

from napari_blurkit._core.progress import checkpoint
from napari_blurkit._core.typing import Array, Floats
from napari_blurkit._image.homographies import centre_of, rotation_matrices
from napari_blurkit._register.warp import to_opencv_matrix
from napari_blurkit.coded.codes import taps_of
from napari_blurkit.coded.least_squares import passing

_LINES, _DAMPING = 24, 0.02
_SHORTEST, _LONGEST = 3, 200
_BINARY = 0.85
"""The least share of the variance that two levels must explain. They explain 0.64 of noise."""


def is_backward(unit: Floats, taps: Array, angle: float) -> bool:
    """Say whether the motion ran against `angle`, which no spectrum can. The wrong way, each edge leaves echoes."""
    lines = _lines_along(unit, angle)
    slopes = np.diff(_both_ways(lines, taps))
    forward, backward = (np.abs(one).mean() / (one.std() + 1e-12) for one in slopes)
    return bool(backward < forward)


def most_binary(unit: Floats, chops: Array, angle: float | None) -> tuple[float, float]:
    """Return the length that decodes to the clearest two levels, or 0. By default, the motion is across the bars."""
    if angle is None:
        down, across = np.gradient(cv2.GaussianBlur(unit, (0, 0), 1))
        angle = float(np.angle(np.square(across - 1j * down).sum(), deg=True) / 2)
    lines = _lines_along(unit, angle)

    def clarity(length: float) -> float:
        checkpoint()
        margin = int(length) // 4 + 1
        return max(map(_separation, _both_ways(lines, taps_of(chops, length))[..., margin:-margin]))

    rough = max(np.arange(_SHORTEST, max(min(lines.shape[1] / 3, _LONGEST), _SHORTEST + 1)), key=clarity)
    length = max(rough + np.arange(-0.6, 0.61, 0.1), key=clarity)
    return float(length) * (clarity(length) > _BINARY), angle


def _both_ways(lines: Array, taps: Array) -> Array:
    return passing(np.concatenate([lines, lines[:, ::-1]]), taps, _DAMPING).reshape(2, *lines.shape)


def _lines_along(unit: Floats, angle: float) -> Array:
    """Turn the image so that the motion is along X, and take the busiest rows."""
    side, flags = max(unit.shape), cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    motion = rotation_matrices(angle, centre_of(unit.shape))
    motion[:2, 2] += motion[:2, :2] @ (np.subtract(unit.shape, side) // 2)
    turned = cv2.warpAffine(unit, to_opencv_matrix(motion), (side, side), None, flags, cv2.BORDER_CONSTANT, (np.nan,))
    known = np.isfinite(turned)
    wide = known[:, known[side // 2 - 2 : side // 2 + 2].all(0)]
    columns = np.flatnonzero(known[side // 2 - 2 : side // 2 + 2].all(0))
    columns = columns if wide.all(1).sum() > side // 8 else columns[len(columns) // 8 : -len(columns) // 8]
    rows = turned[:, columns][known[:, columns].all(1)].astype(float)
    return np.array([part[np.argmax(part.std(1))] for part in np.array_split(rows, min(_LINES, len(rows)))])


def _separation(values: Array) -> float:
    """Return the share of the variance that lies between the values above and below their middle."""
    is_high = values > np.mean(np.quantile(values, (0.05, 0.95)))
    return float(np.corrcoef(values.ravel(), is_high.ravel())[0, 1] ** 2) if is_high.any() else 0.0
