"""Plots of motion blur."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from napari_blurkit._core.typing import Kernel
from napari_blurkit._plots.plot import label_panel

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_psf_grid(figure: "Figure", grid: Kernel) -> None:
    """Show a (rows, columns, Y, X) grid of kernels side by side, each square and as bright as the others."""
    psfs = np.asarray(grid)
    height, width = psfs.shape[2:]
    side = max(height, width)
    pad_y = (side - height) // 2
    pad_x = (side - width) // 2
    psfs = np.pad(psfs, [(0, 0), (0, 0), (pad_y, pad_y), (pad_x, pad_x)])
    psfs = psfs / psfs.max((2, 3), keepdims=True)
    montage = np.block([list(row) for row in psfs])

    panel = figure.subplots()
    panel.imshow(montage, cmap="magma")
    panel.set(xticks=[], yticks=[])
    label_panel(panel, "local PSFs", f"{side} px each")


def plot_camera_response(figure: "Figure", curve: pd.DataFrame) -> None:
    """Plot the light that each value stands for."""
    panel = figure.subplots()
    panel.plot(curve["value"], curve["light"])
    label_panel(panel, "light", "value")
