"""`plan_exposure`: whether coding pays, beside simply exposing for less time (the book's chapter 13)."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd

from napari_blurkit._core.options import Range
from napari_blurkit._core.provenance import capability
from napari_blurkit._core.typing import Array
from napari_blurkit.coded.codes import FLUTTER, Code, chops_of, taps_of
from napari_blurkit.coded.noise import decibels
from napari_blurkit.coded.sweep import parabola

_WORTHWHILE = 1.2
"""The least gain in signal to noise that is worth a strobe or a sweep."""
_OVERTAKING = 2
"""A sweep's top speed over the object's. With less, the PSF depends on that."""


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
        In electrons.
    speed
        The object's, in pixels a second. The short exposure, and each chop, is the time for one pixel.
    code
        A 1 for each open chop and a 0 for each closed one.

    Returns
    -------
    Plan

    Examples
    --------
    >>> import napari_blurkit as bk
    >>> bk.coded.plan_exposure(signal=31_250, read_noise=4, speed=1000).table["bound"].round(3).tolist()
    [1.0, 1.23, 1.23, 1.739]
    """
    chops, electrons = chops_of(code), signal / speed
    count, extent = len(chops), _OVERTAKING * len(chops) / 4
    # The sweep is judged at the worst of some speeds, and of where within a pixel it turns.
    swept = [
        np.bincount((parabola(extent, travel) + at).astype(int)) for travel in (0, count / 2, count) for at in (0, 0.5)
    ]
    # The light that each collects, and how many times decoding raises its noise.
    methods = {
        "short exposure": (1, 0.0),
        "open shutter": (count, decibels(np.full(count, 1 / count))),
        "fluttered shutter": (chops.sum(), decibels(taps_of(chops, count))),
        "parabolic sweep": (count, max(decibels(taps / taps.sum()) for taps in swept)),
    }

    def gains(short: Array) -> dict[str, Array]:
        found = {
            name: light * 10 ** (-noise / 20) * np.sqrt((short + read_noise**2) / (light * short + read_noise**2))
            for name, (light, noise) in methods.items()
        }
        return found | {
            "flutter bound": (bound := np.sqrt(1 + read_noise**2 / short)),
            "sweep bound": np.sqrt(2) * bound,
        }

    here, levels = gains(np.array(electrons)), np.geomspace(min(0.1, electrons / 2), max(1000, 2 * electrons), 81)
    table = pd.DataFrame(
        {
            "method": list(methods),
            "exposure (s)": np.array([1, count, count, count]) / speed,
            "SNR": [here[name] * electrons / np.sqrt(electrons + read_noise**2) for name in methods],
            "gain": [float(here[name]) for name in methods],
            "bound": [1, *(float(here[f"{name} bound"]) for name in ("flutter", "flutter", "sweep"))],
        }
    )
    return Plan(
        table,
        pd.DataFrame({"electrons": levels} | gains(levels)),
        electrons,
        _advice(table.set_index("method"), extent),
    )


def _advice(table: pd.DataFrame, extent: float) -> str:
    _, _, flutter, sweep = table["gain"]
    brief, long = table["exposure (s)"].iloc[[0, -1]]
    swept = f"a parabolic sweep of {extent:g} px in {long:.3g} s"
    if flutter >= _WORTHWHILE:
        more = f", and {swept} would give {sweep:.2g}" * bool(sweep > _WORTHWHILE * flutter)
        return f"Pulse the light in chops of {brief:.3g} s, for {flutter:.2g} times a short exposure's SNR{more}."
    if sweep >= _WORTHWHILE:
        return f"Pulsing does not pay, but {swept} gives {sweep:.2g} times the SNR of exposing for {brief:.3g} s."
    return f"Simply expose for {brief:.3g} s: pulsing gives {flutter:.2g} times that SNR, and a sweep {sweep:.2g}."
