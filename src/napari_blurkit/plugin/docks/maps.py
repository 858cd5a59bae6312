"""The Blur map dock."""

from napari.components import ViewerModel

from napari_blurkit._catalogue import MAPS
from napari_blurkit.plugin.docks.function import FunctionDock


class MapsDock(FunctionDock):
    """Lays a map of blur over an image."""

    def __init__(self, viewer: ViewerModel) -> None:
        """Build the dock."""
        super().__init__(viewer, *MAPS)
