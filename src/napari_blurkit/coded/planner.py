"""`plan_exposure`: whether coding pays, beside simply exposing for less time (Rajagopalan and Chellappa, 2014, ch. 13).

Let a short exposure, which just freezes the motion, collect J electrons in a pixel, with a read noise of r. A method
that collects C times as much light, and whose decoding multiplies the noise by f, has G times its signal-to-noise
ratio (SNR):

    G = (C / f) √((J + r²) / (C J + r²))

No code can give more than √(1 + r² / J), and no sweep more than √2 times that. So both pay only in dim light.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd

from napari_blurkit._core.options import Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array
from napari_blurkit.coded.codes import FLUTTER, Code, parse_code, psf_taps
from napari_blurkit.coded.noise import noise_gain_db
from napari_blurkit.coded.sweep import sweep_positions

_WORTHWHILE_GAIN = 1.2
"""The least gain in SNR that is worth a strobe or a sweep."""
_SWEEP_SPEED_RATIO = 2
"""A sweep's top speed over the object's. With less, the PSF depends on the object's speed."""
_CURVE_POINTS = 81


@dataclass(frozen=True)
class Plan:
    """What `plan_exposure` returns. Printing it gives the recommendation.

    Attributes
    ----------
    table
        For each ``method``: its ``exposure (s)``, its ``SNR`` after least squares, its ``gain`` over the short
        exposure, and the ``bound`` on that for any code or sweep.
    curves
        The gains and the bounds, by the ``electrons`` that a pixel would get in the short exposure.
    electrons
        That number here.
    recommendation
        In one sentence.
    """

    table: pd.DataFrame
    curves: pd.DataFrame
    electrons: float
    recommendation: str

    def __str__(self) -> str:
        return self.recommendation


class _Exposure(NamedTuple):
    """One way to expose."""

    light: float
    """C: how many times more light it collects than the short exposure."""
    noise_gain: float
    """f, in decibels."""


@capability
def plan_exposure(
    *,
    signal: Annotated[float, Range(1e-3, 1e12)] = 30_000.0,
    read_noise: Annotated[float, Range(0, 1000)] = 4.0,
    speed: Annotated[float, Range(1e-3, 1e6)] = 1000.0,
    code: Code = FLUTTER,
) -> Plan:
    """Compare a short exposure with an open shutter, a fluttered one and a parabolic sweep, each as long as the code.

    Parameters
    ----------
    signal
        The electrons that a pixel of the object collects in a second, with the light on.
    read_noise
        The camera's read noise, in electrons.
    speed
        The object's speed, in pixels a second. The short exposure, and each chop, is the time for one pixel.
    code
        A 1 for each open chop and a 0 for each closed one.

    Returns
    -------
    plan : Plan
        A ``table`` of the four methods' signal-to-noise ratios, their ``curves`` by signal, and a ``recommendation``.

    References
    ----------
    .. [1] Rajagopalan and Chellappa (eds.), *Motion Deblurring*, Cambridge University Press, 2014, chapter 13.

    Examples
    --------
    With 31 electrons in the short exposure, no code can gain more than 23%:

    >>> import napari_blurkit as bk
    >>> bk.coded.plan_exposure(signal=31_250, read_noise=4, speed=1000).table["bound"].round(3).tolist()
    [1.0, 1.23, 1.23, 1.739]
    """
    chops = parse_code(code)
    n_chops = len(chops)
    electrons = signal / speed
    # A sweep's top speed is 4 extents per exposure, and the object's is a pixel per chop.
    sweep_extent = _SWEEP_SPEED_RATIO * n_chops / 4
    exposures = {
        "short exposure": _Exposure(1, 0.0),
        "open shutter": _Exposure(n_chops, noise_gain_db(np.full(n_chops, 1 / n_chops))),
        "fluttered shutter": _Exposure(chops.sum(), noise_gain_db(psf_taps(chops, n_chops))),
        "parabolic sweep": _Exposure(n_chops, _worst_sweep_noise_gain(sweep_extent, n_chops)),
    }

    gains = _snr_gains(exposures, np.array(electrons), read_noise)
    short_exposure_noise = np.sqrt(electrons + read_noise**2)
    flutter_bound = float(gains["flutter bound"])
    table = pd.DataFrame(
        {
            "method": list(exposures),
            "exposure (s)": np.array([1, n_chops, n_chops, n_chops]) / speed,
            "SNR": [gains[name] * electrons / short_exposure_noise for name in exposures],
            "gain": [float(gains[name]) for name in exposures],
            "bound": [1, flutter_bound, flutter_bound, float(gains["sweep bound"])],
        }
    )

    levels = np.geomspace(min(0.1, electrons / 2), max(1000, 2 * electrons), _CURVE_POINTS)
    curves = pd.DataFrame({"electrons": levels} | _snr_gains(exposures, levels, read_noise))
    return Plan(table, curves, electrons, _recommend(table, sweep_extent))


def _worst_sweep_noise_gain(extent: float, max_travel: float) -> float:
    """Judge a sweep at the worst of some speeds of the object, and of where within a pixel it turns."""
    noise_gains = []
    for travel in (0, max_travel / 2, max_travel):
        for subpixel_offset in (0, 0.5):
            positions = sweep_positions(extent, travel) + subpixel_offset
            histogram = np.bincount(positions.astype(int))
            noise_gains.append(noise_gain_db(histogram / histogram.sum()))
    return max(noise_gains)


def _snr_gains(exposures: dict[str, _Exposure], electrons: Array, read_noise: float) -> dict[str, Array]:
    """Return G for each way to expose, and its two bounds. `electrons` is J."""
    read_variance = read_noise**2
    gains = {}
    for name, (light, noise_gain) in exposures.items():
        variance_ratio = (electrons + read_variance) / (light * electrons + read_variance)
        gains[name] = light * 10 ** (-noise_gain / 20) * np.sqrt(variance_ratio)
    gains["flutter bound"] = np.sqrt(1 + read_variance / electrons)
    gains["sweep bound"] = np.sqrt(2) * gains["flutter bound"]
    return gains


def _recommend(table: pd.DataFrame, sweep_extent: float) -> str:
    """Choose the simplest method that is worthwhile."""
    _, _, flutter_gain, sweep_gain = table["gain"]
    short_time, _, _, sweep_time = table["exposure (s)"]
    sweep = f"a parabolic sweep of {sweep_extent:g} px in {sweep_time:.3g} s"
    if flutter_gain >= _WORTHWHILE_GAIN:
        advice = f"Pulse the light in chops of {short_time:.3g} s, for {flutter_gain:.2g} times a short exposure's SNR"
        if sweep_gain > _WORTHWHILE_GAIN * flutter_gain:
            advice += f", and {sweep} would give {sweep_gain:.2g}"
        return f"{advice}."
    if sweep_gain >= _WORTHWHILE_GAIN:
        return (
            f"Pulsing does not pay, but {sweep} gives {sweep_gain:.2g} times the SNR "
            f"of exposing for {short_time:.3g} s."
        )
    return (
        f"Simply expose for {short_time:.3g} s: "
        f"pulsing gives {flutter_gain:.2g} times that SNR, and a sweep {sweep_gain:.2g}."
    )
