"""Plots of the columns of a table."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from napari_blurkit._arrays.tables import axes_in
from napari_blurkit._plots.plot import Rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MARKED = "#e8604c"
_MOST_IN_LEGEND = 6


def series(figure: "Figure", table: pd.DataFrame) -> Rows:
    """Plot each measure along the longest axis, with a line for each place on the others. Ring the outliers."""
    keys = [*axes_in(table), *({"region"} & set(table))]
    measures = [name for name in table.select_dtypes("float") if name.split(" (")[0] not in keys]
    along = max(
        keys, key=lambda key: (key in ("T", "Z", "I") and table[key].nunique() > 1, table[key].nunique()), default=None
    )
    others = [key for key in keys if key != along]
    lines = list(table.groupby(others)) if others else [((), table)]
    rows, panels = {}, figure.subplots(len(measures), sharex=True, squeeze=False)[:, 0]
    for panel, name in zip(panels, measures, strict=True):
        for _, part in lines:
            x, style = part[along] if along else [0], ".-" if along not in ("region", "C", None) else "o"
            label = ", ".join(
                str(part[f"{key} (name)"].iloc[0]) if f"{key} (name)" in part else f"{key} {part[key].iloc[0]}"
                for key in others
            )
            rows[panel.plot(x, part[name], style, linewidth=1, markersize=4, label=label)[0]] = part.index.to_numpy()
        if "outlier" in table:
            odd = table[table["outlier"]]
            panel.plot(odd[along], odd[name], "o", color=MARKED, fillstyle="none", markersize=9)
        panel.set_title(name.replace("_", " "), loc="left", fontsize="medium", pad=3)
    panels[-1].set_xlabel({"T": "frame", "Z": "slice", "I": "page", "C": "channel"}.get(along or "", along))
    panels[-1].locator_params("x", integer=True, min_n_ticks=1)
    if 1 < len(lines) <= _MOST_IN_LEGEND:
        panels[0].legend(fontsize="small", frameon=False)
    return rows


def tuning(figure: "Figure", tuned: Any) -> None:
    """Plot the content that each strength of a denoiser leaves, and mark the choice."""
    panel, parameter = figure.subplots(), tuned.curve.columns[-2]
    for channel, curve in tuned.curve.groupby("C") if "C" in tuned.curve else [(None, tuned.curve)]:
        panel.semilogx(curve[parameter], curve["qpro"], ".-", label=f"channel {channel}")
        best = curve.loc[curve["qpro"].idxmax()]
        panel.plot(best[parameter], best["qpro"], "o", color=MARKED, fillstyle="none", markersize=9)
    ticks = np.geomspace(tuned.curve[parameter].min(), tuned.curve[parameter].max(), 5)
    panel.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
    panel.minorticks_off()
    panel.set(xlabel=parameter, ylabel="Qpro")
    if "C" in tuned.curve:
        panel.legend(fontsize="small", frameon=False)
