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
        if self.outcome is not None and (table := self.outcome.reports.get("planes")) is not None:
            here = {axis: at for axis, at in self.outcome.source.place.items() if axis != self.outcome.consumed}
            is_here = table[[axis for axis in here if axis in table]].apply(lambda column: column == here[column.name])
            self.go_to_row(int(is_here.sum(axis=1).to_numpy().argmax()))
