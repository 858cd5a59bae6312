"""Plots of measured and modelled PSFs."""

from typing import TYPE_CHECKING, Any

import numpy as np

from napari_blurkit._plots.plot import name_panel
from napari_blurkit._plots.tables import MARKED

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def edges(figure: "Figure", fit: Any) -> None:
    """Plot the pooled edge, the two plots that name its family, and how the edges differ by direction and place."""
    (profile, correlation), (probability, direction), (field, image) = figure.subplots(3, 2)
    curves, table = fit.profile, fit.edges[fit.edges["used"]]
    profile.plot(curves["distance"], curves["measured"], ".", markersize=3)
    profile.plot(curves["distance"], curves["fitted"], color=MARKED, linewidth=1)
    name_panel(profile, f"edge, {fit.family} fit", "px")

    correlation.plot(fit.correlation["lambda"], fit.correlation["correlation"], linewidth=1)
    best = fit.correlation["lambda"][fit.correlation["correlation"].idxmax()]
    correlation.axvline(best, color=MARKED, linewidth=1)
    name_panel(correlation, "correlation", "Tukey's λ")

    known = curves.dropna()
    probability.plot(known["distance"], known["quantile"], ".", markersize=3)
    if len(known) > 1:
        ends = known["distance"].to_numpy()[[0, -1]]
        line = np.polyval(np.polyfit(known["distance"], known["quantile"], 1), ends)
        probability.plot(ends, line, color=MARKED, linewidth=1)
    name_panel(probability, f"quantiles, λ = {best:.2f}", "px")

    turn, (wide, narrow) = np.linspace(0, 180, 61), fit.sigmas
    direction.plot(table["direction"] % 180, table["sigma"], ".", markersize=3)
    offset = np.radians(turn - fit.angle)
    direction.plot(turn, np.hypot(wide * np.cos(offset), narrow * np.sin(offset)), color=MARKED, linewidth=1)
    direction.set(xticks=[0, 90, 180], ylim=(0, 1.3 * max(wide, table["sigma"].max())))
    name_panel(direction, "sigma, px", "direction, °")

    figure.colorbar(field.scatter(table["column"], table["row"], 9, table["sigma"], cmap="turbo"), ax=field)
    field.invert_yaxis()
    name_panel(field, "sigma by place", "px")
    _picture(image, np.asarray(fit.kernel), "kernel")


def mtf(figure: "Figure", measured: Any) -> None:
    """Plot each channel's MTF, above the edge spread and the line spread."""
    panels = figure.subplot_mosaic("aa;bc")
    for name in measured.curves.columns[1:]:
        color = {"red": "tab:red", "green": "tab:green", "blue": "tab:blue", "brightness": "tab:gray"}.get(name)
        panels["a"].plot(measured.frequency, measured.curves[name], color=color, linewidth=1, label=name)
    panels["a"].plot([measured.mtf50, measured.mtf10], [0.5, 0.1], "o", color=MARKED, fillstyle="none")
    panels["a"].axvline(0.5, color="gray", linestyle=":", linewidth=1)
    panels["a"].legend(fontsize="small", frameon=False)
    name_panel(panels["a"], "MTF", "cycles/px")
    near = measured.spread[measured.spread["distance"].abs() < np.fmax(2 / measured.mtf50, 4)]
    for panel, name in ((panels["b"], "edge"), (panels["c"], "line")):
        panel.plot(near["distance"], near[name], linewidth=1)
        name_panel(panel, f"{name} spread", "px")


def kernel(figure: "Figure", psf: Any) -> None:
    """Show a kernel. Of a volume, show the middle plane and a cut along Z."""
    values = np.asarray(psf.isel(C=0) if "C" in psf.dims else psf)
    if "Z" not in psf.dims:
        _picture(figure.subplots(), np.hstack(list(values.reshape(-1, *values.shape[-2:]))), "kernel")
    else:
        above, beside = figure.subplots(1, 2)
        _picture(above, values[len(values) // 2], "YX")
        _picture(beside, values[:, values.shape[1] // 2], "ZX")
        beside.set_aspect("auto")


def filter_profile(figure: "Figure", sharpening: Any) -> None:
    """Plot how much a filter raises each frequency."""
    panel = figure.subplots()
    panel.plot(sharpening.profile["frequency"], sharpening.profile["gain"])
    panel.axhline(1, color="gray", linestyle=":", linewidth=1)
    name_panel(panel, "gain", "cycles/px")


def _picture(panel: "Axes", values: Any, title: str) -> None:
    rows, cols = np.array(values.shape) / 2
    panel.imshow(values, "magma", extent=(-cols, cols, rows, -rows), interpolation="nearest", vmin=0)
    name_panel(panel, title, "px")
