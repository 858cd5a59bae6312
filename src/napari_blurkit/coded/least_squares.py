"""Least squares along each line of a smear, in banded form, so that time and memory grow only with its length."""

import numpy as np
from scipy import linalg, signal

from napari_blurkit._core.typing import Array
from napari_blurkit.coded.noise import autocorrelation


def contained(smears: Array, taps: Array) -> Array:
    """Decode (line, pixel), each of which holds the whole smear of its object."""
    count = smears.shape[1] - len(taps) + 1
    bands = np.repeat(autocorrelation(taps, min(len(taps), count))[:, np.newaxis], count, 1)
    return _solved(bands, signal.oaconvolve(smears, taps[np.newaxis, ::-1], "valid", axes=1))


def passing(smears: Array, taps: Array, damping: float) -> Array:
    """Decode lines whose scene goes on beyond them. Of all that fit about equally well, this is the smoothest."""
    back, count = np.append(taps[::-1], 0), smears.shape[1]
    running = np.pad(back * linalg.hankel(back), ((0, 0), (0, count - 2))).cumsum(1)
    bands = running - np.pad(running[:, :-count], ((0, 0), (count, 0)))
    stiffness = damping * np.square(taps).sum()
    bands[:2] += stiffness * np.array([[2], [-1]])
    bands[0, [0, -1]] -= stiffness
    return _solved(bands, signal.oaconvolve(smears, back[np.newaxis, :-1], axes=1))[:, len(taps) // 2 :][:, :count]


def _solved(bands: Array, sides: Array) -> Array:
    return linalg.solveh_banded(bands, sides.T, lower=True, check_finite=False).T  # type: ignore[no-any-return]
