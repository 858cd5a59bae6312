"""The PSF dock: the common dock, which also refits while a shape is dragged."""

from magicgui.widgets import ComboBox
from napari.components import ViewerModel
from napari.layers import Layer, Vectors

from napari_blurkit._catalogue.psf import PSFS
from napari_blurkit.plugin.docks.following import ShapeFollower
from napari_blurkit.plugin.docks.function import FunctionDock
from napari_blurkit.plugin.docks.prefilling import Prefiller
from napari_blurkit.plugin.overlays import colour_limits

_EDGE_COLUMNS = [("sigma", "sigma"), ("Tukey's λ", "lambda"), ("length", "length"), ("misfit", "misfit")]


class PsfDock(FunctionDock):
    """Measures or models a PSF. While it is in view, the fit follows the shapes that it was given."""

    def __init__(self, viewer: ViewerModel) -> None:
        """Build the dock."""
        super().__init__(viewer, *PSFS)
        self.colour = ComboBox(choices=_EDGE_COLUMNS, label="Colour by", tooltip="What the colour of each edge shows.")
        self.view_controls.append(self.colour)
        self.colour.visible = False
        self.colour.changed.connect(self._colour_edges)
        self._follower = ShapeFollower(self)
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
