"""Plots of a video's frames."""

from typing import TYPE_CHECKING

import pandas as pd

from napari_blurkit._arrays.tables import axes_in
from napari_blurkit._plots.plot import Rows
from napari_blurkit._plots.tables import MARKED

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def frames(figure: "Figure", table: pd.DataFrame) -> Rows:
    """Plot each frame's quality, marking the used and the spoilt ones, above its drift."""
    (*others, along), (quality, drift) = axes_in(table), figure.subplots(2, sharex=True)
    rows, is_spoilt = {}, table["fault"] != ""
    # A blank frame's quality means nothing, and would flatten the rest.
    shown = table["quality"].clip(*table["quality"][~is_spoilt].agg(["min", "max"]))
    for name, chosen, style, colour in (
        ("used", table["used"], ".", "C0"),
        ("not used", ~table["used"] & ~is_spoilt, ".", "gray"),
        ("spoilt", is_spoilt, "x", MARKED),
    ):
        if chosen.any():
            line = quality.plot(table[along][chosen], shown[chosen], style, color=colour, label=name)[0]
            rows[line] = table.index[chosen].to_numpy()
    for n, (_, part) in enumerate(table.groupby(others) if others else [((), table)]):
        for axis, colour in (("Y", "C1"), ("X", "C2")):
            line = drift.plot(part[along], part[f"drift {axis} (px)"], color=colour, label=axis * (not n))[0]
            rows[line] = part.index.to_numpy()
    for panel, title in ((quality, "quality"), (drift, "drift, px")):
        panel.set_title(title, loc="left", fontsize="medium", pad=3)
        panel.legend(
            fontsize="small",
            frameon=False,
            ncols=3,
            loc="lower right",
            bbox_to_anchor=(1, 0.95),
            handletextpad=0.2,
            columnspacing=0.8,
            handlelength=1,
        )
    drift.set_xlabel("frame")
    drift.locator_params("x", integer=True, min_n_ticks=1)
    return rows
