"""Filling the widefield model's form with what an image knows about its microscope."""

from napari_blurkit._arrays.calibration import physical_step
from napari_blurkit._arrays.optics import first_optics_of
from napari_blurkit._arrays.units import MICRON
from napari_blurkit._catalogue.psf import WIDEFIELD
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
        if (layer := self._dock.chooser.layer) is None or layer is self._filled_for:
            return
        try:
            array = self._dock.source_for(WIDEFIELD).array
        except InputError:
            return
        self._filled_for = layer
        known = first_optics_of(array) | {
            name: abs(physical_step(array, axis, MICRON) or 0) for name, axis in (("pixel_size", "X"), ("z_step", "Z"))
        }
        for name, control in self._dock.tasks.forms[WIDEFIELD.name].controls.items():
            control.value = known.get(name) or None
