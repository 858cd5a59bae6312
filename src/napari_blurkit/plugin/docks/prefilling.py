"""Filling the microscope models' forms with what an image knows about its microscope."""

from napari_blurkit._arrays.calibration import physical_step
from napari_blurkit._arrays.optics import first_optics_of
from napari_blurkit._arrays.units import MICRON
from napari_blurkit._catalogue.psf import CONFOCAL, WIDEFIELD
from napari_blurkit._core.errors import InputError
from napari_blurkit.plugin.docks.function import FunctionDock


class Prefiller:
    """Does so whenever another layer is chosen."""

    def __init__(self, dock: FunctionDock) -> None:
        """Follow the chooser of `dock`."""
        self._dock = dock
        self._filled_for: object = None
        dock.chooser.changed.connect(self._fill)
        self._fill()

    def _fill(self) -> None:
        layer = self._dock.chooser.layer
        if layer is None or layer is self._filled_for:
            return
        try:
            array = self._dock.source_for(WIDEFIELD).array
        except InputError:
            return
        self._filled_for = layer
        known = first_optics_of(array)
        known["pixel_size"] = abs(physical_step(array, "X", MICRON) or 0)
        known["z_step"] = abs(physical_step(array, "Z", MICRON) or 0)
        for entry in (WIDEFIELD, CONFOCAL):
            for widget in self._dock.tasks.forms[entry.name]:
                if not widget.gui_only:
                    widget.value = known.get(widget.name) or None
