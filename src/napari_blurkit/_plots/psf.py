"""Plots of measured and modelled PSFs."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from napari_blurkit._core.typing import Array
from napari_blurkit._plots.plot import add_legend, label_panel
from napari_blurkit._plots.tables import HIGHLIGHT_COLOUR

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from napari_blurkit.deblur import Sharpening
    from napari_blurkit.psf import MTF, EdgeFit

_CHANNEL_COLOURS = {"red": "tab:red", "green": "tab:green", "blue": "tab:blue", "brightness": "tab:gray"}
_NYQUIST = 0.5
"""In cycles a pixel."""
_DECADES = 5
"""Of a log scale. More show more of the faint cone, and of the noise."""
_VISIBLE = 0.002
"""The least share of its peak that shows on a linear scale."""


def plot_edge_fit(figure: "Figure", fit: "EdgeFit") -> None:
    """Plot the pooled edge, the two plots that name its family, and how the edges differ by direction and place."""
    panels = figure.subplots(3, 2)
    used_edges = fit.edges[fit.edges["used"]]
    best_lambda = fit.correlation["lambda"][fit.correlation["correlation"].idxmax()]
    _plot_edge_profile(panels[0, 0], fit)
    _plot_ppcc(panels[0, 1], fit.correlation, best_lambda)
    _plot_quantiles(panels[1, 0], fit.profile.dropna(), best_lambda)
    _plot_sigma_by_direction(panels[1, 1], fit, used_edges)
    _plot_sigma_by_position(figure, panels[2, 0], used_edges)
    _show_kernel(panels[2, 1], np.asarray(fit.kernel), "kernel")


def plot_mtf(figure: "Figure", mtf: "MTF") -> None:
    """Plot each channel's MTF, above the edge spread and the line spread."""
    panels = figure.subplot_mosaic([["mtf", "mtf"], ["edge", "line"]])
    panel = panels["mtf"]
    for channel in mtf.curves.columns[1:]:
        colour = _CHANNEL_COLOURS.get(channel)
        panel.plot(mtf.frequency, mtf.curves[channel], color=colour, linewidth=1, label=channel)
    panel.plot([mtf.mtf50, mtf.mtf10], [0.5, 0.1], "o", color=HIGHLIGHT_COLOUR, fillstyle="none")
    panel.axvline(_NYQUIST, color="gray", linestyle=":", linewidth=1)
    add_legend(panel)
    label_panel(panel, "MTF", "cycles/px")

    max_distance = np.fmax(2 / mtf.mtf50, 4)
    near_edge = mtf.spread[mtf.spread["distance"].abs() < max_distance]
    for name in ("edge", "line"):
        panels[name].plot(near_edge["distance"], near_edge[name], linewidth=1)
        label_panel(panels[name], f"{name} spread", "px")


def plot_kernel(figure: "Figure", psf: xr.DataArray) -> None:
    """Show a kernel's first channel. Of a volume, show the middle plane, and a cut along Z on a log scale."""
    if "C" in psf.dims:
        psf = psf.isel(C=0)
    values = np.asarray(psf)
    if "Z" in psf.dims:
        lateral_panel, axial_panel = figure.subplots(1, 2)
        _show_kernel(lateral_panel, _bright_middle(values[len(values) // 2]), "YX")
        cut = values[:, values.shape[1] // 2]
        decades = np.log10(np.maximum(cut / (cut.max() or 1) * 10**_DECADES, 1))
        _show_kernel(axial_panel, decades, "ZX, log scale")
        axial_panel.set_aspect("auto")
    else:
        planes = values.reshape(-1, *values.shape[-2:])
        _show_kernel(figure.subplots(), np.hstack(list(planes)), "kernel")


def plot_filter_gain(figure: "Figure", sharpening: "Sharpening[Any]") -> None:
    """Plot how much a filter raises each frequency."""
    panel = figure.subplots()
    panel.plot(sharpening.profile["frequency"], sharpening.profile["gain"])
    panel.axhline(1, color="gray", linestyle=":", linewidth=1)
    label_panel(panel, "gain", "cycles/px")


def _plot_edge_profile(panel: "Axes", fit: "EdgeFit") -> None:
    profile = fit.profile
    panel.plot(profile["distance"], profile["measured"], ".", markersize=3)
    panel.plot(profile["distance"], profile["fitted"], color=HIGHLIGHT_COLOUR, linewidth=1)
    label_panel(panel, f"edge, {fit.family} fit", "px")


def _plot_ppcc(panel: "Axes", correlation: pd.DataFrame, best_lambda: float) -> None:
    panel.plot(correlation["lambda"], correlation["correlation"], linewidth=1)
    panel.axvline(best_lambda, color=HIGHLIGHT_COLOUR, linewidth=1)
    label_panel(panel, "correlation", "Tukey's λ")


def _plot_quantiles(panel: "Axes", profile: pd.DataFrame, best_lambda: float) -> None:
    """Draw the probability plot, with the straight line that fits it."""
    panel.plot(profile["distance"], profile["quantile"], ".", markersize=3)
    if len(profile) > 1:
        coefficients = np.polyfit(profile["distance"], profile["quantile"], 1)
        ends = profile["distance"].to_numpy()[[0, -1]]
        panel.plot(ends, np.polyval(coefficients, ends), color=HIGHLIGHT_COLOUR, linewidth=1)
    label_panel(panel, f"quantiles, λ = {best_lambda:.2f}", "px")


def _plot_sigma_by_direction(panel: "Axes", fit: "EdgeFit", edges: pd.DataFrame) -> None:
    panel.plot(edges["direction"] % 180, edges["sigma"], ".", markersize=3)
    major, minor = fit.sigmas
    directions = np.linspace(0, 180, 61)
    from_major_axis = np.radians(directions - fit.angle)
    fitted = np.hypot(major * np.cos(from_major_axis), minor * np.sin(from_major_axis))
    panel.plot(directions, fitted, color=HIGHLIGHT_COLOUR, linewidth=1)
    highest = max(major, edges["sigma"].max())
    panel.set(xticks=[0, 90, 180], ylim=(0, 1.3 * highest))
    label_panel(panel, "sigma, px", "direction, °")


def _plot_sigma_by_position(figure: "Figure", panel: "Axes", edges: pd.DataFrame) -> None:
    points = panel.scatter(edges["column"], edges["row"], s=9, c=edges["sigma"], cmap="turbo")
    figure.colorbar(points, ax=panel)
    panel.invert_yaxis()
    label_panel(panel, "sigma by place", "px")


def _bright_middle(plane: Array) -> Array:
    """Crop a plane about its centre to what shows of it. It may be as wide as the cone is far from focus."""
    middle = np.array(plane.shape) // 2
    radius = np.abs(np.argwhere(plane >= _VISIBLE * plane.max()) - middle).max() + 1
    top, left = np.maximum(middle - radius, 0)
    return plane[top : len(plane) - top, left : plane.shape[1] - left]


def _show_kernel(panel: "Axes", plane: Array, title: str) -> None:
    """Show a plane of a kernel, with its centre at 0."""
    half_height, half_width = np.array(plane.shape) / 2
    extent = (-half_width, half_width, half_height, -half_height)
    panel.imshow(plane, cmap="magma", extent=extent, interpolation="nearest", vmin=0)
    label_panel(panel, title, "px")
