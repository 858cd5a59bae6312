"""The PSF dock: the common dock, which also refits while a shape is dragged."""

from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Layer, Shapes, Vectors
from qtpy.QtWidgets import QWidget

from napari_blurkit._catalogue.psf import PSFS
from napari_blurkit.plugin.docks.controls import Choice
from napari_blurkit.plugin.docks.form import add_row, form_in, settling_timer
from napari_blurkit.plugin.docks.function import FunctionDock
from napari_blurkit.plugin.docks.prefilling import Prefiller
from napari_blurkit.plugin.overlays import colour_limits

_REFIT_MILLISECONDS = 120


class PsfDock(FunctionDock):
    """Measures or models a PSF."""

    def __init__(self, viewer: ViewerModel) -> None:
        """Build the dock."""
        super().__init__(viewer, *PSFS)
        self._shapes: Shapes | None = None
        self._fitted: object = None
        self._refit = settling_timer(self, _REFIT_MILLISECONDS, self._refit_if_moved)
        self.colour = Choice([("sigma", "sigma"), ("Tukey's λ", "lambda"), ("length", "length"), ("misfit", "misfit")])
        self.colour.native.setToolTip("What the colour of each edge shows.")
        self._colour_row = QWidget()
        add_row(form_in(self._colour_row), "Colour by", self.colour.native)
        self.add_drawing("PSF shapes")
        self.add_row(self._colour_row)
        self._colour_row.hide()
        self.colour.changed.connect(self._colour_edges)
        for signal in (self.tasks.changed, self.tasks.switched):
            signal.connect(self._follow_shapes)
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
        control = self.form.controls.get("shapes")
        chosen: Any = control and control.value
        if chosen is not self._shapes:
            for layer, action in ((self._shapes, "disconnect"), (chosen, "connect")):
                for event in () if layer is None else (layer.events.data, layer.events.set_data):
                    getattr(event, action)(self._refit_soon)
            self._shapes = chosen

    def _refit_soon(self, event: Any = None) -> None:
        # Not restarted, or nothing would happen until the mouse came to rest.
        if not self._refit.isActive() and self._shapes is not None and self.entry.keeps is not None:
            self._refit.start()

    def _refit_if_moved(self) -> None:
        drawn = [] if self._shapes is None else [np.asarray(shape).tolist() for shape in self._shapes.data]
        if self.jobs.busy:
            self._refit.start()
        elif drawn and (wanted := (drawn, self.viewer.dims.point[:-2])) != self._fitted:
            self._fitted = wanted
            self.run(quietly=True)

    def _colour_edges(self) -> None:
        edges = next((layer for layer in self.results if isinstance(layer, Vectors)), None)
        self._colour_row.setVisible(edges is not None)
        if edges is not None:
            limits = colour_limits(edges.features[self.colour.value])
            edges.edge_color, edges.edge_contrast_limits = self.colour.value, limits
            edges.edge_color = self.colour.value  # New limits alone recolour nothing.
            self.colour.native.setToolTip(f"Blue is {limits[0]:.3g}, and red is {limits[1]:.3g}.")
