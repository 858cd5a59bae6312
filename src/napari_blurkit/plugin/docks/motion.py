"""The Motion dock."""

from napari.components import ViewerModel

from napari_blurkit._catalogue.motion import MOTIONS
from napari_blurkit.plugin.docks.function import FunctionDock


class MotionDock(FunctionDock):
    """Undoes blur along a path, by whatever is known about it."""

    def __init__(self, viewer: ViewerModel) -> None:
        """Build the dock."""
        super().__init__(viewer, *MOTIONS, question="What do you know about the motion?")
