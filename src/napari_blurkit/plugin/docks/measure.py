"""The Measure dock."""

from napari.components import ViewerModel

from napari_blurkit._catalogue import MEASURES
from napari_blurkit.plugin.docks.function import FunctionDock


class MeasureDock(FunctionDock):
    """Ranks planes, frames and regions, and tunes denoisers."""

    def __init__(self, viewer: ViewerModel) -> None:
        """Build the dock."""
        super().__init__(viewer, *MEASURES)

    def on_result(self) -> None:
        """Go to the best plane, if that was asked for."""
        super().on_result()
        if self.outcome is None or "planes" not in self.outcome.reports:
            return
        table = self.outcome.reports["planes"]
        place = self.outcome.source.place
        sliders = [axis for axis in place if axis in table and axis != self.outcome.consumed]
        matches = (table[sliders] == [place[axis] for axis in sliders]).sum(axis=1)
        self.go_to_row(int(matches.to_numpy().argmax()))
