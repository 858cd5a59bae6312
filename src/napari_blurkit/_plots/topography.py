"""The plot of height profiles."""

from typing import TYPE_CHECKING

import pandas as pd

from napari_blurkit._arrays.tables import axes_in
from napari_blurkit._plots.plot import add_legend
from napari_blurkit._plots.tables import MAX_LEGEND_ENTRIES, line_label, split_by

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_profiles(figure: "Figure", table: pd.DataFrame) -> None:
    """Plot the height along each line of each map, with gaps where it was left out."""
    distance, height = table.columns[-3:-1]
    keys = [*axes_in(table), "line"]
    profiles = split_by(table, keys)
    panel = figure.subplots()
    for profile in profiles:
        panel.plot(profile[distance], profile[height], linewidth=1, label=line_label(profile, keys))
    panel.set(xlabel=distance, ylabel=height, xlim=(0, table[distance].max() or 1))
    panel.grid(alpha=0.2)
    if 1 < len(profiles) <= MAX_LEGEND_ENTRIES:
        add_legend(panel)
