"""The Deblur dock."""

from napari.components import ViewerModel

from napari_blurkit._catalogue.deblur import DEBLURS
from napari_blurkit._catalogue.psf import MODELS
from napari_blurkit.plugin.docks.function import FunctionDock
from napari_blurkit.plugin.docks.prefilling import Prefiller


class DeblurDock(FunctionDock):
    """Restores an image, and makes a PSF for that from a model."""

    def __init__(self, viewer: ViewerModel) -> None:
        """Build the dock."""
        super().__init__(viewer, *DEBLURS, *MODELS)
        self.add_drawing("region")
        self._prefiller = Prefiller(self)
        psf = self.form.controls["psf"]
        psf.changed.connect(lambda: self.chooser.avoid(psf.value))

    def on_result(self) -> None:
        """Go on to deconvolve with a model that has just been made."""
        super().on_result()
        if self.outcome is not None and self.outcome.entry in MODELS:
            self.tasks.choice.value = DEBLURS[0]
            self.form.controls["psf"].value = self.results[0]
