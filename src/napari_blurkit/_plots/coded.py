"""Plots of codes and of plans."""

from typing import TYPE_CHECKING, Any

import numpy as np

from napari_blurkit._plots.plot import name_panel
from napari_blurkit._plots.tables import MARKED
from napari_blurkit.coded.codes import chops_of, power_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def spectrum(figure: "Figure", subject: tuple[str, float | None]) -> None:
    """Show a code, above what it keeps of each frequency at a blur's length, beside an open shutter."""
    chops, frequencies = chops_of(subject[0]), np.linspace(0, 0.5, 2001)
    pulses, panel = figure.subplots(2, height_ratios=(1, 5))
    pulses.stairs(chops, fill=True)
    pulses.set(yticks=[], xlim=(0, len(chops)))
    name_panel(pulses, "code", "")
    for name, one, colour in (("open shutter", np.ones(len(chops)), "gray"), ("code", chops, "C0")):
        gains = np.sqrt(power_of(one, subject[1] or len(chops), frequencies))
        panel.semilogy(frequencies, gains, color=colour, linewidth=1, label=name)
    panel.set(ylim=(1e-3, 1), xlim=(0, 0.5))
    panel.legend(fontsize="small", frameon=False, ncols=2, loc="upper right")
    name_panel(panel, "contrast kept", "cycles/px")


def plan(figure: "Figure", planned: Any) -> None:
    """Plot each method's gain by the amount of light, under its bound, and mark the amount at hand."""
    panel, curves = figure.subplots(), planned.curves
    for name, colour, bound in (
        ("parabolic sweep", "C1", "sweep bound"),
        ("fluttered shutter", "C0", "flutter bound"),
        ("short exposure", "C2", ""),
        ("open shutter", "gray", ""),
    ):
        panel.loglog(curves["electrons"], curves[name], color=colour, label=name)
        if bound:
            panel.loglog(curves["electrons"], curves[bound], ":", color=colour, linewidth=1)
    panel.axvline(planned.electrons, color=MARKED, linewidth=1)
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    panel.legend(fontsize="small", frameon=False)
    name_panel(panel, "SNR over a short exposure's (dotted: bounds)", "electrons in the short exposure")
