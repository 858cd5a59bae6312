"""Naming the transfer curve that a file states, by an ICC profile or by the codes of ITU-T H.273."""

import struct

import numpy as np

from napari_blurkit._arrays.photo import BT709, HLG, LINEAR, PQ, SRGB, gamma_curve
from napari_blurkit._arrays.tone_curves import PARAMETERS
from napari_blurkit._core.typing import Array

CODES = {BT709: 1, gamma_curve(2.2): 4, gamma_curve(2.8): 5, LINEAR: 8, SRGB: 13, PQ: 16, HLG: 18}
"""H.273's number for each curve, as video and PNG's cICP chunk give it."""
CURVES_BY_CODE = {code: curve for curve, code in CODES.items()} | dict.fromkeys((6, 7, 11, 12, 14, 15), BT709)

_TAG_TABLE = 128
"""Where a profile lists its tags, in bytes."""
_PARAMETER_COUNTS = (1, 3, 4, 5, 7)
"""For each of ICC's five kinds of parametric curve."""
_VALUES = np.linspace(0.02, 0.98, 49)
"""Where curves are compared."""


def curve_of_profile(profile: bytes) -> str | None:
    """Name the known curve, or the power law, that is nearest to a profile's. One of look-up tables alone has none."""
    try:
        tags = _tags(profile)
        if b"cicp" in tags:
            return CURVES_BY_CODE.get(tags[b"cicp"][9])
        with np.errstate(all="ignore"):
            light = _light(tags.get(b"gTRC") or tags[b"kTRC"])
    except (IndexError, KeyError, ValueError, struct.error):
        return None
    return _nearest_curve(light)


def _tags(profile: bytes) -> dict[bytes, memoryview]:
    (count,) = struct.unpack_from(">I", profile, _TAG_TABLE)
    table = profile[_TAG_TABLE + 4 :][: 12 * count]
    view = memoryview(profile)
    return {name: view[start : start + size] for name, start, size in struct.iter_unpack(">4sII", table)}


def _light(tag: memoryview) -> Array:
    """Evaluate a tone curve, which is a formula, an exponent or a table."""
    if bytes(tag[:4]) == b"para":
        (kind,) = struct.unpack_from(">H", tag, 8)
        parameters = np.frombuffer(tag, ">i4", _PARAMETER_COUNTS[kind], 12) / 2**16
        if kind == 2:
            return _parametric(*parameters[:3]) + float(parameters[3])
        return _parametric(*parameters)
    (count,) = struct.unpack_from(">I", tag, 8)
    table = np.frombuffer(tag, ">u2", count, 12)
    if count < 2:
        return _parametric(table[0] / 2**8 if count else 1)
    light: Array = np.interp(_VALUES, np.linspace(0, 1, count), table / 65535)
    return light


def _parametric(g: float, a: float = 1, b: float = 0, c: float = 0, d: float = 0, e: float = 0, f: float = 0) -> Array:
    power_law = np.maximum(a * _VALUES + b, 0) ** g + e
    return np.where(d <= _VALUES, power_law, c * _VALUES + f)


def _nearest_curve(light: Array) -> str | None:
    is_lit = (light > 0) & (light < 1)
    if not is_lit.any() or not np.isfinite(light).all():
        return None
    gamma = float(np.median(np.log(light[is_lit]) / np.log(_VALUES[is_lit])))
    candidates = {gamma_curve(gamma): (gamma,), **PARAMETERS}
    return min(candidates, key=lambda curve: np.abs(_parametric(*candidates[curve]) - light).max())
