"""Plots of the columns of a table."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from napari_blurkit._arrays.tables import axes_in
from napari_blurkit._plots.plot import Rows, add_legend, set_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from napari_blurkit.metrics import Tuning

HIGHLIGHT_COLOUR = "#e8604c"
"""The colour of fits, choices and outliers."""

MAX_LEGEND_ENTRIES = 6
_AXIS_LABELS = {"T": "frame", "Z": "slice", "I": "page", "C": "channel"}


def plot_measures(figure: "Figure", table: pd.DataFrame) -> Rows:
    """Plot each measure along the longest axis, with a line for each place on the others. Ring the outliers."""
    keys = axes_in(table)
    if "region" in table:
        keys.append("region")
    # A column such as "T (s)" is a position, not a measure.
    measures = [name for name in table.select_dtypes("float") if name.split(" (")[0] not in keys]
    x_key = _choose_x_key(table, keys)
    line_keys = [key for key in keys if key != x_key]
    lines = split_by(table, line_keys)
    style = "o" if x_key in ("region", "C", "") else ".-"

    rows = {}
    panels = figure.subplots(len(measures), sharex=True, squeeze=False)[:, 0]
    for panel, measure in zip(panels, measures, strict=True):
        for part in lines:
            x = part[x_key] if x_key else [0]
            label = line_label(part, line_keys)
            (line,) = panel.plot(x, part[measure], style, linewidth=1, markersize=4, label=label)
            rows[line] = part.index.to_numpy()
        if "outlier" in table:
            outliers = table[table["outlier"]]
            _ring(panel, outliers[x_key], outliers[measure])
        set_title(panel, measure.replace("_", " "))

    panels[-1].set_xlabel(_AXIS_LABELS.get(x_key, x_key))
    panels[-1].locator_params("x", integer=True, min_n_ticks=1)
    if 1 < len(lines) <= MAX_LEGEND_ENTRIES:
        add_legend(panels[0])
    return rows


def plot_tuning(figure: "Figure", tuning: "Tuning[Any]") -> None:
    """Plot the content that each strength of a denoiser leaves, and mark the choice."""
    panel = figure.subplots()
    table = tuning.curve
    parameter = table.columns[-2]
    has_channels = "C" in table
    curves = table.groupby("C") if has_channels else [(None, table)]
    for channel, curve in curves:
        panel.semilogx(curve[parameter], curve["qpro"], ".-", label=f"channel {channel}")
        best = curve.loc[curve["qpro"].idxmax()]
        _ring(panel, best[parameter], best["qpro"])

    ticks = np.geomspace(table[parameter].min(), table[parameter].max(), 5)
    panel.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
    panel.minorticks_off()
    panel.set(xlabel=parameter, ylabel="Qpro")
    if has_channels:
        add_legend(panel)


def split_by(table: pd.DataFrame, keys: list[str]) -> list[pd.DataFrame]:
    """Split a table by its values in some columns. With no columns, it stays whole."""
    if not keys:
        return [table]
    return [part for _, part in table.groupby(keys)]


def _choose_x_key(table: pd.DataFrame, keys: list[str]) -> str:
    """Choose the key with the most values, preferring frames, slices and pages. It is "" if there are no keys."""

    def priority(key: str) -> tuple[bool, int]:
        count = table[key].nunique()
        is_sequence = key in ("T", "Z", "I") and count > 1
        return is_sequence, count

    return max(keys, key=priority, default="")


def line_label(part: pd.DataFrame, keys: list[str]) -> str:
    """Say where a line is on each of the other axes: by name if it has one, or else by index."""
    words = []
    for key in keys:
        name_column = f"{key} (name)"
        if name_column in part:
            words.append(str(part[name_column].iloc[0]))
        else:
            words.append(f"{key} {part[key].iloc[0]}")
    return ", ".join(words)


def _ring(panel: "Axes", x: "pd.Series | float", y: "pd.Series | float") -> None:
    panel.plot(x, y, "o", color=HIGHLIGHT_COLOUR, fillstyle="none", markersize=9)
