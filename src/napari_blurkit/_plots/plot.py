"""A plot that is still to be drawn, and what all plots have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from napari_blurkit._core.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Rows = dict[Any, Array]
"""For each line that can be clicked, the rows of the result's table that its points stand for."""

_FIGURE_INCHES = (7, 5.5)
_DOTS_PER_INCH = 130


@dataclass(frozen=True, eq=False)
class Plot:
    """A function that draws on a figure, and the `subject` to call it with."""

    draw: Callable[["Figure", Any], Rows | None]
    subject: Any

    def draw_on(self, figure: "Figure") -> Rows:
        """Draw on an empty figure."""
        import matplotlib

        # Names are the user's, and a $ in one must not start a formula.
        with matplotlib.rc_context({"text.parse_math": False}):
            return self.draw(figure, self.subject) or {}

    def render(self) -> xr.DataArray:
        """Render it in RGB, to be saved as any image is."""
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        figure = Figure(figsize=_FIGURE_INCHES, dpi=_DOTS_PER_INCH, layout="constrained")
        canvas = FigureCanvasAgg(figure)
        self.draw_on(figure)
        canvas.draw()
        rgba = np.asarray(canvas.buffer_rgba())
        return xr.DataArray(rgba[..., :3], dims=("Y", "X", "S"))


def set_title(panel: "Axes", title: str) -> None:
    """Give a panel a title that takes little room."""
    panel.set_title(title, loc="left", fontsize="medium", pad=3)


def label_panel(panel: "Axes", title: str, xlabel: str) -> None:
    """Give a panel its title, and the label of its horizontal axis."""
    set_title(panel, title)
    panel.set_xlabel(xlabel, labelpad=1)


def add_legend(panel: "Axes", **layout: Any) -> None:
    """Give a panel a small legend without a frame. `layout` is passed on to matplotlib."""
    panel.legend(fontsize="small", frameon=False, **layout)
