"""Plots of a video's frames."""

from typing import TYPE_CHECKING

import pandas as pd

from napari_blurkit._arrays.tables import axes_in
from napari_blurkit._plots.plot import Rows, add_legend, set_title
from napari_blurkit._plots.tables import HIGHLIGHT_COLOUR, split_by

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DRIFT_LINES = {"drift Y (px)": ("Y", "C1"), "drift X (px)": ("X", "C2"), "drift Z (slices)": ("Z, slices", "C4")}
_LEGEND_BESIDE_TITLE = {
    "ncols": 3,
    "loc": "lower right",
    "bbox_to_anchor": (1, 0.95),
    "handletextpad": 0.2,
    "columnspacing": 0.8,
    "handlelength": 1,
}


def plot_frames(figure: "Figure", table: pd.DataFrame) -> Rows:
    """Plot each frame's quality, marking the used and the spoilt ones, above its drift."""
    *other_axes, time_axis = axes_in(table)
    quality_panel, drift_panel = figure.subplots(2, sharex=True)
    rows = _plot_quality(quality_panel, table, time_axis)
    rows |= _plot_drift(drift_panel, split_by(table, other_axes), time_axis)
    for panel, title in ((quality_panel, "quality"), (drift_panel, "drift, px")):
        set_title(panel, title)
        add_legend(panel, **_LEGEND_BESIDE_TITLE)
    drift_panel.set_xlabel("frame")
    drift_panel.locator_params("x", integer=True, min_n_ticks=1)
    return rows


def _plot_quality(panel: "Axes", table: pd.DataFrame, time_axis: str) -> Rows:
    is_spoilt = table["fault"] != ""
    # A blank frame's quality means nothing, and would flatten the rest.
    sound_quality = table["quality"][~is_spoilt]
    quality = table["quality"].clip(sound_quality.min(), sound_quality.max())
    groups = (
        ("used", table["used"], ".", "C0"),
        ("not used", ~table["used"] & ~is_spoilt, ".", "gray"),
        ("spoilt", is_spoilt, "x", HIGHLIGHT_COLOUR),
    )
    rows = {}
    for label, is_member, marker, colour in groups:
        if is_member.any():
            (line,) = panel.plot(table[time_axis][is_member], quality[is_member], marker, color=colour, label=label)
            rows[line] = table.index[is_member].to_numpy()
    return rows


def _plot_drift(panel: "Axes", videos: list[pd.DataFrame], time_axis: str) -> Rows:
    rows = {}
    for index, video in enumerate(videos):
        for column in video.columns.intersection(list(_DRIFT_LINES)):
            name, colour = _DRIFT_LINES[column]
            label = name if index == 0 else ""  # The legend names each colour once.
            (line,) = panel.plot(video[time_axis], video[column], color=colour, label=label)
            rows[line] = video.index.to_numpy()
    return rows
