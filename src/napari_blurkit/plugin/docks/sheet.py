"""The Sheet dock: the common dock, which outlines the surface on each slice and follows clicked points."""

from contextlib import suppress

import numpy as np
import xarray as xr
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer, Points
from napari.utils.colormaps import DirectLabelColormap

from napari_blurkit._arrays.calibration import physical_step
from napari_blurkit._arrays.units import MICRON
from napari_blurkit._catalogue.sheets import FIND_SURFACE, PROJECT_SURFACE
from napari_blurkit._core.errors import InputError
from napari_blurkit.plugin.computing import Outcome
from napari_blurkit.plugin.display import by_channel, place_on
from napari_blurkit.plugin.docks.base import settling_timer
from napari_blurkit.plugin.docks.function import FunctionDock
from napari_blurkit.plugin.layer_updates import add_or_update, remove_owned
from napari_blurkit.plugin.source import transform_of

_OUTLINE_COLOURS = {None: "transparent", 0: "transparent", 1: "yellow"}
_OUTLINE_PIXELS = 1
_POINT_SIZE = 1 / 60
"""As a share of the image's width."""
_RERUN_MILLISECONDS = 200


class SheetDock(FunctionDock):
    """Finds a sheet in a z-stack, and projects a slab around it."""

    def __init__(self, viewer: ViewerModel) -> None:
        """Build the dock."""
        super().__init__(viewer, FIND_SURFACE, PROJECT_SURFACE)
        self._outlines: list[Layer] = []
        self._points: Points | None = None
        self._rerun = settling_timer(self.native, _RERUN_MILLISECONDS, lambda: self._find_again())
        self.draw_button.text = "Click points"
        self.draw_button.tooltip = "Correct the surface, by clicking places that it must pass through."
        self.task.changed.connect(self._preview_projection)
        self.tasks.changed.connect(self._follow_points)
        self.chooser.changed.connect(self._label_units)
        self._label_units()

    def new_drawing(self, kind: type[Layer], image: Image) -> Layer:
        """A point belongs to the slice, and the time point, that it was clicked in."""
        size = _POINT_SIZE * image.level_shapes[0][image.ndim - 1]
        placing = transform_of(image)
        return self.viewer.add_points(name="sheet points", ndim=image.ndim, face_color="magenta", size=size, **placing)

    def drawing_tool(self, kind: type[Layer]) -> tuple[str, str]:
        """Say how to correct the surface."""
        return "add", "Go to a slice where the right sheet is sharp, and click on it. The surface follows each click."

    def summary(self, outcome: Outcome) -> str:
        """Say how to check a surface."""
        if outcome.entry is not FIND_SURFACE:
            return super().summary(outcome)
        return "The yellow outline marks where the surface lies in this slice. Move the Z slider to check it."

    def on_result(self) -> None:
        """Outline a new surface, and offer it for projecting."""
        super().on_result()
        outcome = self.outcome
        if outcome is None or outcome.entry is not FIND_SURFACE:
            return
        old = self._outlines
        self._outlines = _show_outlines(self.viewer, outcome)
        remove_owned(self.viewer, [layer for layer in old if layer not in self._outlines])
        channels = outcome.source.layers[: len(self.results)]
        chosen = channels.index(self.chooser.layer) if self.chooser.layer in channels else 0
        self.tasks.forms[PROJECT_SURFACE.name]["height"].value = self.results[chosen]

    def _label_units(self) -> None:
        """Lengths are in the stack's own units, so the labels follow the chosen layer."""
        with suppress(InputError):  # Run says what is wrong with the choice.
            array = self.chooser.source(siblings=False).array
            is_calibrated = {axis: physical_step(array, axis, MICRON) is not None for axis in "ZX"}
            depth_unit = MICRON if is_calibrated["Z"] else "slices"
            finding, projecting = self.tasks.forms.values()
            finding["stiffness"].label = f"Stiffness, {MICRON if is_calibrated['X'] else 'px'}"
            projecting["offset"].label = f"Offset, {depth_unit}"
            projecting["thickness"].label = f"Thickness, {depth_unit}"
            self.line_up()

    def _preview_projection(self) -> None:
        if self.entry is PROJECT_SURFACE and self.options["height"].value is not None:
            self.preview.box.value = True

    def _follow_points(self) -> None:
        chosen = self.tasks.forms[FIND_SURFACE.name]["points"].value
        if chosen is self._points:
            return
        if self._points is not None:
            self._points.events.data.disconnect(self._find_soon)
        self._points = chosen
        if chosen is not None:
            chosen.events.data.connect(self._find_soon)

    def _find_soon(self, event: object = None) -> None:
        self._rerun.start()

    def _find_again(self) -> None:
        if self.entry is FIND_SURFACE and self.is_in_view:
            self.run(quietly=True)


def _show_outlines(viewer: ViewerModel, outcome: Outcome) -> list[Layer]:
    """Outline, on each slice, the parts of the surface that lie in it."""
    source = outcome.source
    selection = set(viewer.layers.selection)
    levels = [_crossings(results["height"], outcome) for results in outcome.levels]
    layers = []
    for _, parent, own_levels in by_channel(levels, source):
        data, options = place_on(parent, own_levels, source, {})
        options |= {"name": f"{parent.name} sheet outline", "visible": True, "opacity": 0.8}
        options["colormap"] = DirectLabelColormap(color_dict=_OUTLINE_COLOURS)
        role = f"sheet outline {parent.unique_id}"
        layer = add_or_update(viewer, role, Labels, data, options, on_demand=outcome.on_demand)
        layer.contour = _OUTLINE_PIXELS
        layer.editable = False
        layers.append(layer)
    viewer.layers.selection = selection
    return layers


def _crossings(height: xr.DataArray, outcome: Outcome) -> xr.DataArray:
    """Mark, lazily, the slice that is nearest to each height."""
    positions = outcome.positions
    order = np.argsort(positions)
    borders = np.concatenate([[-np.inf], (positions[order][1:] + positions[order][:-1]) / 2, [np.inf]])
    ranks = np.argsort(order)
    low, high = (xr.DataArray(borders[ranks + n], dims=outcome.consumed).chunk(1) for n in (0, 1))
    crossings: xr.DataArray = ((low <= height) & (height < high)).astype(np.uint8)
    return crossings
