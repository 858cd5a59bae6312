"""The transfer curves by which cameras encode light, and their inverses. Values and light both run from 0 to 1."""

import numpy as np

from napari_blurkit._arrays.photo import BT709, HLG, PQ, SRGB, gamma_of
from napari_blurkit._core.typing import Floats

PARAMETERS = {
    SRGB: (2.4, 1 / 1.055, 0.055 / 1.055, 1 / 12.92, 0.04045),
    BT709: (1 / 0.45, 1 / 1.099, 0.099 / 1.099, 1 / 4.5, 0.081),
}
"""ICC's g, a, b, c and d: the light of a value x is (a x + b)^g, or c x below d."""

NEAREST_GAMMA = {SRGB: 2.2, BT709: 2.0, HLG: 3.0, PQ: 5.0}
"""A power law that resembles each curve, for values whose white is not known."""

_HLG = (0.17883277, 0.28466892, 0.55991073)
"""The a, b and c of ITU-R BT.2100."""
_PQ_EXPONENTS = (2610 / 16384, 2523 / 32)
_PQ_COEFFICIENTS = (3424 / 4096, 2413 / 128, 2392 / 128)
"""Its m1 and m2, and its c1, c2 and c3."""


def to_light(curve: str, values: Floats) -> Floats:
    """Undo a curve. Values below black have no light."""
    x = np.maximum(values, 0)
    light: Floats
    if curve in PARAMETERS:
        g, a, b, c, d = PARAMETERS[curve]
        light = np.where(x < d, c * x, (a * x + b) ** g)
    elif curve == HLG:
        a, b, c = _HLG
        light = np.where(x < 1 / 2, x**2 / 3, (np.exp((x - c) / a) + b) / 12)
    elif curve == PQ:
        m1, m2 = _PQ_EXPONENTS
        c1, c2, c3 = _PQ_COEFFICIENTS
        power = np.minimum(x, 1, dtype=float) ** (1 / m2)  # Single precision is too coarse for this root.
        light = ((np.maximum(power - c1, 0) / (c2 - c3 * power)) ** (1 / m1)).astype(np.float32)
    else:
        light = x ** np.float32(_exponent(curve))
    return light


def from_light(curve: str, light: Floats) -> Floats:
    """Apply a curve."""
    y = np.maximum(light, 0)
    values: Floats
    if curve in PARAMETERS:
        g, a, b, c, d = PARAMETERS[curve]
        values = np.where(y < c * d, y / c, (y ** (1 / g) - b) / a)
    elif curve == HLG:
        a, b, c = _HLG
        values = np.where(y < 1 / 12, np.sqrt(3 * y), a * np.log(np.maximum(12 * y, 1) - b) + c)
    elif curve == PQ:
        m1, m2 = _PQ_EXPONENTS
        c1, c2, c3 = _PQ_COEFFICIENTS
        power = y.astype(float) ** m1
        values = (((c1 + c2 * power) / (1 + c3 * power)) ** m2).astype(np.float32)
    else:
        values = y ** np.float32(1 / _exponent(curve))
    return values


def _exponent(curve: str) -> float:
    return gamma_of(curve) or 1.0
