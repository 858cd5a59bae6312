"""The Video dock."""

from napari.components import ViewerModel
from napari.layers import Vectors

from napari_blurkit._catalogue.video import TURBULENCE, VIDEOS
from napari_blurkit.plugin.docks.base import button
from napari_blurkit.plugin.docks.function import FunctionDock
from napari_blurkit.plugin.layer_updates import add_or_update
from napari_blurkit.plugin.overlays import arrows_layer


class VideoDock(FunctionDock):
    """Restores and steadies video, and shows how the air moved."""

    def __init__(self, viewer: ViewerModel) -> None:
        """Build the dock."""
        super().__init__(viewer, *VIDEOS)
        self.arrows_button = button(
            "Show displacement",
            "Draw arrows from each place to where a frame shows it, after Remove turbulence.",
            lambda: self.jobs.attempt(self._show_arrows),
        )
        self.add_result_tool(self.arrows_button)

    def on_result(self) -> None:
        """Offer arrows only where there are any."""
        super().on_result()
        self.arrows_button.enabled = self.outcome is not None and self.outcome.entry is TURBULENCE

    def _show_arrows(self) -> str | None:
        outcome = self.outcome
        if outcome is None:
            return None
        parent = outcome.source.layers[0]
        corner = [outcome.grid[axis][0] for axis in "YX"]
        data, options = arrows_layer(outcome.reports["displacement"], outcome.source, corner)
        options["name"] = f"{parent.name} displacement"
        role = f"displacement {parent.unique_id}"
        add_or_update(self.viewer, role, Vectors, data, options, renewed=("visible", "length"))
        return f"The arrows follow the slider, and are drawn {options['length']} times as long as they are."
