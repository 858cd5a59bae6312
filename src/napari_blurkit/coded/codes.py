"""Shutter codes: a 1 for each chop of time in which light is let in, and a 0 for each in which it is not."""

from typing import Annotated, Any

import numpy as np

from napari_blurkit._core.errors import InputError
from napari_blurkit._core.options import Text
from napari_blurkit._core.typing import Array

FLUTTER = "1010000111000001010000110011110111010111001001100111"
"""Raskar, Agrawal and Tumblin's."""
ESTIMABLE = "1111111111111000010011101000111"
"""Agrawal and Xu's, whose long first pulse leaves a smooth ramp."""

Code = Annotated[str, Text]


def chops_of(code: Any) -> Array:
    """Check a code, as text or as a list of 0 and 1."""
    if not isinstance(code, str) and (np.ndim(code) != 1 or np.asarray(code).dtype.kind not in "biuf"):
        raise InputError(f"The code must be text in quotes, or a list of 0 and 1, not this {type(code).__name__}.")
    signs = "".join(code.split()) if isinstance(code, str) else [f"{float(chop):g}" for chop in np.ravel(code)]
    if others := sorted(set(signs) - {"0", "1"}):
        raise InputError(
            f'A code has only 0 and 1, such as "11101000011", but this one has {", ".join(map(repr, others))}.'
        )
    if "1" not in signs:
        raise InputError('The code has no open chop, so it lets in no light. It needs a 1, such as "11101000011".')
    return np.array([sign == "1" for sign in signs], float)


def taps_of(chops: Array, length: float) -> Array:
    """Spread (..., chop) evenly over `length` pixels, with a sum of 1."""
    borders = np.arange(np.ceil(length - 1e-9) + 1) * chops.shape[-1] / length
    taps = chops @ np.diff(np.clip(borders - np.arange(chops.shape[-1])[:, np.newaxis], 0, 1))
    return taps / taps.sum(-1, keepdims=True)  # type: ignore[no-any-return]


def runs_of(chops: Array) -> tuple[Array, Array]:
    """Return the first chop and the length of each pulse."""
    starts, stops = np.flatnonzero(np.diff(chops, prepend=0, append=0)).reshape(-1, 2).T
    return starts, stops - starts


def power_of(chops: Array, length: float, frequencies: Array) -> Array:
    """Return the squared gain of a steady motion of `length` pixels, at frequencies in cycles a pixel."""
    per_chop = frequencies * length / len(chops)
    return np.square(np.abs(np.polyval(chops / chops.sum(), np.exp(2j * np.pi * per_chop))) * np.sinc(per_chop))
