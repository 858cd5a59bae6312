"""The PSF dock: the common dock, which also refits while a shape is dragged."""

import numpy as np
from magicgui.widgets import ComboBox
from napari.components import ViewerModel
from napari.layers import Layer, Shapes, Vectors
from napari.utils.events import EventEmitter

from napari_blurkit._catalogue.psf import PSFS
from napari_blurkit.plugin.docks.base import settling_timer
from napari_blurkit.plugin.docks.function import FunctionDock
from napari_blurkit.plugin.docks.prefilling import Prefiller
from napari_blurkit.plugin.overlays import colour_limits

_REFIT_MILLISECONDS = 120
"""Less follows the mouse more closely, and makes it less smooth."""
_EDGE_COLUMNS = [("sigma", "sigma"), ("Tukey's λ", "lambda"), ("length", "length"), ("misfit", "misfit")]


class PsfDock(FunctionDock):
    """Measures or models a PSF. While it is in view, the fit follows the shapes that it was given."""

    def __init__(self, viewer: ViewerModel) -> None:
        """Build the dock."""
        super().__init__(viewer, *PSFS)
        self._shapes: Shapes | None = None
        self._fitted: object = None
        self._refit = settling_timer(self.native, _REFIT_MILLISECONDS, lambda: self._refit_if_moved())
        self.colour = ComboBox(choices=_EDGE_COLUMNS, label="Colour by", tooltip="What the colour of each edge shows.")
        self.view_controls.append(self.colour)
        self.colour.visible = False
        self.colour.changed.connect(self._colour_edges)
        self.tasks.changed.connect(self._follow_shapes)
        self.viewer.dims.events.point.connect(self._refit_soon)
        self._follow_shapes()
        self._prefiller = Prefiller(self)

    def on_result(self) -> None:
        """Colour the new edges as the old ones were."""
        super().on_result()
        self._colour_edges()

    def drawing_tool(self, kind: type[Layer]) -> tuple[str, str]:
        """Edges are measured along lines, and all else in boxes."""
        if self.entry.name in ("psf.from_edges", "psf.by_frame"):
            return "add_line", "Drag a line across an edge."
        return "add_rectangle", "Drag a box around what is to be measured. The fit follows as you drag."

    def _follow_shapes(self) -> None:
        chosen = next((choice.value for choice in self.options.layer_choices() if choice.kind is Shapes), None)
        if chosen is self._shapes:
            return
        for event in _drawing_events(self._shapes):
            event.disconnect(self._refit_soon)
        self._shapes = chosen
        for event in _drawing_events(chosen):
            event.connect(self._refit_soon)

    def _refit_soon(self, event: object = None) -> None:
        is_following = self._shapes is not None and self.entry.keeps is not None and self.is_in_view
        # Not restarted, or nothing would happen until the mouse came to rest.
        if is_following and not self._refit.isActive():
            self._refit.start()

    def _refit_if_moved(self) -> None:
        if self._shapes is None or not self.is_in_view:
            return
        if self.jobs.busy:
            self._refit.start()
            return
        drawn = [np.asarray(shape).tolist() for shape in self._shapes.data]
        wanted = (drawn, self.viewer.dims.point[:-2])
        if drawn and wanted != self._fitted:
            self._fitted = wanted
            self.run(quietly=True)

    def _colour_edges(self) -> None:
        edges = next((layer for layer in self.results if isinstance(layer, Vectors)), None)
        self.colour.visible = edges is not None
        if edges is None:
            return
        column = self.colour.value
        low, high = colour_limits(edges.features[column])
        edges.edge_color = column
        edges.edge_contrast_limits = (low, high)
        edges.edge_color = column  # New limits alone recolour nothing.
        self.colour.tooltip = f"Blue is {low:.3g}, and red is {high:.3g}."


def _drawing_events(shapes: Shapes | None) -> list[EventEmitter]:
    return [] if shapes is None else [shapes.events.data, shapes.events.set_data]
