"""A plot that is still to be drawn."""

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

_INCHES, _DOTS_PER_INCH = (7, 5.5), 130


@dataclass(frozen=True, eq=False)
class Plot:
    """What to draw, and how."""

    draw: Callable[["Figure", Any], Rows | None]
    subject: Any

    def onto(self, figure: "Figure") -> Rows:
        """Draw on an empty figure. Names are the user's, and a $ in one must not start a formula."""
        import matplotlib

        with matplotlib.rc_context({"text.parse_math": False}):
            return self.draw(figure, self.subject) or {}

    def picture(self) -> xr.DataArray:
        """Render it, to be saved as any image is."""
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        canvas = FigureCanvasAgg(Figure(_INCHES, _DOTS_PER_INCH, layout="constrained"))
        self.onto(canvas.figure)
        canvas.draw()
        return xr.DataArray(np.asarray(canvas.buffer_rgba())[..., :3], dims=tuple("YXS"))


def name_panel(panel: "Axes", title: str, unit: str) -> None:
    """Give a panel its title, and the label of its horizontal axis."""
    panel.set_title(title, loc="left", fontsize="medium", pad=3)
    panel.set_xlabel(unit, labelpad=1)
