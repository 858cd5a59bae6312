"""Plots of motion blur."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from napari_blurkit._plots.plot import name_panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def psfs(figure: "Figure", grid: Any) -> None:
    """Show a grid of kernels side by side, each as bright as the others."""
    values = np.asarray(grid)
    panel, side = figure.subplots(), max(values.shape[2:])
    values = np.pad(values, [(0, 0), (0, 0), *(((side - n) // 2,) * 2 for n in values.shape[2:])])
    panel.imshow(np.block([list(row) for row in values / values.max((2, 3), keepdims=True)]), "magma")
    panel.set(xticks=[], yticks=[])
    name_panel(panel, "local PSFs", f"{side} px each")


def response(figure: "Figure", curve: pd.DataFrame) -> None:
    """Plot the light that each value stands for."""
    panel = figure.subplots()
    panel.plot(curve["value"], curve["light"])
    name_panel(panel, "light", "value")
