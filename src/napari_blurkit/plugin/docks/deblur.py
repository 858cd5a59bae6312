"""The Deblur dock."""

from typing import Any

from magicgui.widgets import Container
from napari.components import ViewerModel

from napari_blurkit._catalogue.deblur import DEBLURS
from napari_blurkit._catalogue.psf import MODELS
from napari_blurkit.plugin.docks.function import FunctionDock
from napari_blurkit.plugin.docks.optics import MissingOptics
from napari_blurkit.plugin.docks.prefilling import Prefiller

_DECONVOLVE = DEBLURS[0]


class DeblurDock(FunctionDock):
    """Restores an image, and makes a PSF for that from a model."""

    optics: MissingOptics | None = None

    def __init__(self, viewer: ViewerModel) -> None:
        """Build the dock."""
        super().__init__(viewer, *DEBLURS, *MODELS)
        self._prefiller = Prefiller(self)
        self._psf = self.options.psf
        self._psf.changed.connect(self.chooser.avoid)
        self.optics = MissingOptics(self)
        self.column.insert(self.column.index(self.tasks) + 1, self.optics)
        for signal in (self._psf.changed, self.chooser.changed, self.task.changed):
            signal.connect(self._ask_for_optics)
        self._ask_for_optics()

    def forms(self) -> list[Container[Any]]:
        """List the forms that are in view."""
        return super().forms() if self.optics is None else [*super().forms(), self.optics]

    def before_run(self) -> None:
        """Model the PSF first, if the user has had to fill in some of the optics."""
        if self.optics is not None and (psf := self.optics.add_psf()) is not None:
            self._psf.value = psf

    def on_result(self) -> None:
        """Go on to deconvolve with a model that has just been made."""
        super().on_result()
        if self.outcome is not None and self.outcome.entry in MODELS:
            self.task.value = _DECONVOLVE.name
            self._psf.value = self.results[0]

    def _ask_for_optics(self) -> None:
        if self.optics is not None:
            self.optics.ask(self.entry is _DECONVOLVE and self._psf.value is None)
