"""How much noise decoding brings, and a code's pulses."""

from typing import Annotated

import numpy as np
import pandas as pd
from scipy import linalg

from napari_blurkit._core.options import Range, Unset
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array
from napari_blurkit.coded.codes import FLUTTER, Code, chops_of, runs_of, taps_of

EXTENT = 300
Chop = Annotated[float, Range(1e-6, 1e4)]


@capability
def noise_gain(
    code: Code = FLUTTER,
    *,
    length: Annotated[float | None, Range(1, 5000), Unset("a pixel a chop")] = None,
    extent: Annotated[int, Range(1, 20_000)] = EXTENT,
) -> float:
    """Say how many decibels decoding adds to the noise. It does not count the light that closed chops lose.

    Parameters
    ----------
    code
        A 1 for each open chop and a 0 for each closed one.
    length
        How far the object moves during the code, in pixels. By default, one pixel for each chop.
    extent
        The object's length along the motion, in pixels.

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> round(bk.coded.noise_gain("1" * 52), 2)
    38.45
    """
    chops = chops_of(code)
    return decibels(taps_of(chops, length or len(chops)), extent)


@capability
def pulse_times(code: Code = FLUTTER, *, chop: Chop = 0.001) -> pd.DataFrame:
    """List when each pulse of a code starts and how long it lasts, for a light or a shutter to follow.

    Parameters
    ----------
    code
        A 1 for each open chop and a 0 for each closed one.
    chop
        The time of one chop, in seconds.
    """
    starts, lengths = runs_of(chops_of(code))
    return pd.DataFrame({"start (s)": (chop * starts).round(12), "duration (s)": (chop * lengths).round(12)})


def autocorrelation(taps: Array, count: int) -> Array:
    """Return the first column of the normal equations, which are Toeplitz."""
    return np.pad(np.correlate(taps, taps, "full")[len(taps) - 1 :], (0, count))[:count]


def decibels(taps: Array, extent: int = EXTENT) -> float:
    """Return the mean variance that least squares gives, from the inverse's first column (Gohberg and Semencul)."""
    first = linalg.solve_toeplitz(autocorrelation(taps, extent), np.eye(1, extent)[0])
    return float(10 * np.log10((extent - 2 * np.arange(extent)) @ np.square(first) / first[0] / extent))
