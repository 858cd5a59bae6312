"""`noise_gain`: how much least-squares decoding amplifies noise (Raskar, Agrawal and Tumblin, 2006).

If the matrix A smears a line of the object, white noise of variance 1 is decoded into noise of covariance (AᵀA)⁻¹. The
noise gain is the mean of that matrix's diagonal, in decibels.
"""

from typing import Annotated

import numpy as np
from scipy import linalg

from napari_blurkit._core.options import Range, Unset
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array
from napari_blurkit.coded.codes import FLUTTER, Code, parse_code, psf_taps

OBJECT_EXTENT = 300
"""The length of the object that codes are compared on, in pixels. It reproduces the published noise gains."""


@capability
def noise_gain(
    code: Code = FLUTTER,
    *,
    length: Annotated[float | None, Range(1, 5000), Unset("a pixel a chop")] = None,
    extent: Annotated[int, Range(1, 20_000)] = OBJECT_EXTENT,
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

    Returns
    -------
    gain : float
        In decibels. Each 20 dB multiplies the noise's standard deviation by 10.

    See Also
    --------
    find_code : Search for the code with the least gain.
    plan_exposure : Count the lost light too.

    Examples
    --------
    An open shutter leaves ten times as much noise as the default code of the same length:

    >>> import napari_blurkit as bk
    >>> round(bk.coded.noise_gain("1" * 52), 2)
    38.45
    >>> round(bk.coded.noise_gain(), 1)
    18.7
    """
    chops = parse_code(code)
    taps = psf_taps(chops, length or len(chops))
    return noise_gain_db(taps, extent)


def autocorrelation(taps: Array, lags: int) -> Array:
    """Return a PSF's autocorrelation at its first `lags` lags. This is the first column of AᵀA, which is Toeplitz."""
    from_lag_zero = np.correlate(taps, taps, "full")[len(taps) - 1 :]
    return np.pad(from_lag_zero, (0, lags))[:lags]


def noise_gain_db(taps: Array, extent: int = OBJECT_EXTENT) -> float:
    """Return the noise gain of a 1-D PSF, for an object of `extent` pixels.

    The Gohberg-Semencul formula gives the trace of (AᵀA)⁻¹ from its first column alone, so no matrix is formed.
    """
    impulse = np.eye(1, extent)[0]
    first_column = linalg.solve_toeplitz(autocorrelation(taps, extent), impulse)
    weights = extent - 2 * np.arange(extent)
    trace = weights @ np.square(first_column) / first_column[0]
    return float(10 * np.log10(trace / extent))
