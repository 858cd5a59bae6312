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
        self._prefiller = Prefiller(self)
        self.options.psf.changed.connect(self.chooser.avoid)

    def on_result(self) -> None:
        """Go on to deconvolve with a model that has just been made."""
        super().on_result()
        if self.outcome is not None and self.outcome.entry in MODELS:
            self.task.value = DEBLURS[0].name
            self.options.psf.value = self.results[0]
