"""Plots of shutter codes, and of plans for an exposure."""

from typing import TYPE_CHECKING

import numpy as np

from napari_blurkit._plots.plot import add_legend, label_panel
from napari_blurkit._plots.tables import HIGHLIGHT_COLOUR
from napari_blurkit.coded.codes import parse_code, squared_mtf

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from napari_blurkit.coded import Plan

_METHOD_COLOURS = {"parabolic sweep": "C1", "fluttered shutter": "C0", "short exposure": "C2", "open shutter": "gray"}
_BOUND_COLUMNS = {"parabolic sweep": "sweep bound", "fluttered shutter": "flutter bound"}


def plot_spectrum(figure: "Figure", code_and_length: tuple[str, float | None]) -> None:
    """Show a code, above its MTF and an open shutter's. Without a length, the blur has one pixel for each chop."""
    code, length = code_and_length
    chops = parse_code(code)
    code_panel, mtf_panel = figure.subplots(2, height_ratios=(1, 5))
    code_panel.stairs(chops, fill=True)
    code_panel.set(yticks=[], xlim=(0, len(chops)))
    label_panel(code_panel, "code", "")

    frequencies = np.linspace(0, 0.5, 2001)
    open_shutter = np.ones(len(chops))
    for label, shutter, colour in (("open shutter", open_shutter, "gray"), ("code", chops, "C0")):
        mtf = np.sqrt(squared_mtf(shutter, length or len(chops), frequencies))
        mtf_panel.semilogy(frequencies, mtf, color=colour, linewidth=1, label=label)
    mtf_panel.set(ylim=(1e-3, 1), xlim=(0, 0.5))
    add_legend(mtf_panel, ncols=2, loc="upper right")
    label_panel(mtf_panel, "contrast kept", "cycles/px")


def plot_plan(figure: "Figure", plan: "Plan") -> None:
    """Plot each method's gain by the amount of light, under its bound, and mark the amount at hand."""
    panel = figure.subplots()
    electrons = plan.curves["electrons"]
    for method, colour in _METHOD_COLOURS.items():
        panel.loglog(electrons, plan.curves[method], color=colour, label=method)
        if method in _BOUND_COLUMNS:
            panel.loglog(electrons, plan.curves[_BOUND_COLUMNS[method]], ":", color=colour, linewidth=1)
    panel.axvline(plan.electrons, color=HIGHLIGHT_COLOUR, linewidth=1)
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    add_legend(panel)
    label_panel(panel, "SNR over a short exposure's (dotted: bounds)", "electrons in the short exposure")
