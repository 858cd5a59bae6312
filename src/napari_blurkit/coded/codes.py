"""Binary shutter codes, and the blur that they give (Raskar, Agrawal and Tumblin, 2006).

The exposure is divided into equal intervals, called chops. A code has a 1 for each chop in which light is let in, and
a 0 for each in which it is not. A run of open chops is a pulse.

The catalogue imports this module at start-up, so it must need nothing heavier than NumPy.
"""

from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Text
from napari_blurkit._core.typing import Array

FLUTTER = "1010000111000001010000110011110111010111001001100111"
"""Raskar, Agrawal and Tumblin's code of 52 chops, whose spectrum has no deep dip."""
ESTIMABLE = "1111111111111000010011101000111"
"""Agrawal and Xu's code of 31 chops, whose long first pulse leaves a smooth ramp that the motion can be read from."""

Code = Annotated[str, Text]


def parse_code(code: ArrayLike) -> Array:
    """Check a code, given as text or as a list of 0 and 1, and return it as floats."""
    if isinstance(code, str):
        digits = list("".join(code.split()))
    elif np.ndim(code) == 1 and np.asarray(code).dtype.kind in "biuf":
        digits = [f"{float(chop):g}" for chop in np.ravel(code)]
    else:
        raise InputError(f"The code must be text in quotes, or a list of 0 and 1, not this {type(code).__name__}.")

    invalid = sorted(set(digits) - {"0", "1"})
    if invalid:
        listed = ", ".join(map(repr, invalid))
        raise InputError(f'A code has only 0 and 1, such as "11101000011", but this one has {listed}.')
    if "1" not in digits:
        raise InputError('The code has no open chop, so it lets in no light. It needs a 1, such as "11101000011".')
    return np.array([digit == "1" for digit in digits], float)


def psf_taps(chops: Array, length: float) -> Array:
    """Return the 1-D PSF of a steady motion of `length` pixels, with a sum of 1. `chops` is (..., chop)."""
    n_chops = chops.shape[-1]
    n_pixels = np.ceil(length - 1e-9)  # A rounding error must not add a pixel.
    pixel_edges = np.arange(n_pixels + 1) * n_chops / length  # In chops.
    chop_starts = np.arange(n_chops)[:, np.newaxis]
    # The share of each chop (row) that falls in each pixel (column).
    overlap = np.diff(np.clip(pixel_edges - chop_starts, 0, 1))
    light = chops @ overlap
    taps: Array = light / light.sum(-1, keepdims=True)
    return taps


def find_pulses(chops: Array) -> tuple[Array, Array]:
    """Return the first chop of each pulse, and its length in chops."""
    transitions = np.flatnonzero(np.diff(chops, prepend=0, append=0))
    starts = transitions[0::2]
    stops = transitions[1::2]
    return starts, stops - starts


def squared_mtf(chops: Array, length: float, frequencies: Array) -> Array:
    """Return the squared MTF of a steady motion of `length` pixels, at frequencies in cycles per pixel."""
    cycles_per_chop = frequencies * length / len(chops)
    # The PSF is a train of impulses, one for each open chop, convolved with a box that is one chop wide.
    impulses = np.polyval(chops / chops.sum(), np.exp(2j * np.pi * cycles_per_chop))
    box = np.sinc(cycles_per_chop)
    return np.square(np.abs(impulses) * box)
