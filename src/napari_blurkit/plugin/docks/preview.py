"""A dock's preview, which follows the view and the controls."""

from functools import partial
from typing import TYPE_CHECKING

from magicgui.widgets import CheckBox
from napari.layers import Layer

from napari_blurkit._core.errors import InputError
from napari_blurkit.plugin.computing import Outcome, run
from napari_blurkit.plugin.display import show
from napari_blurkit.plugin.docks.base import settling_timer
from napari_blurkit.plugin.layer_arguments import read_layers
from napari_blurkit.plugin.layer_metadata import fingerprint_of
from napari_blurkit.plugin.layer_updates import remove_owned

if TYPE_CHECKING:
    from napari_blurkit.plugin.docks.function import FunctionDock

_SETTLE_MILLISECONDS = 250
"""Less follows the controls sooner, and starts more work that the next change will drop."""


class Preview:
    """Runs the dock's function on what is on screen, while its box is ticked."""

    def __init__(self, dock: "FunctionDock") -> None:
        """Start unticked."""
        self._dock = dock
        self._layers: list[Layer] = []
        self._settings: object = None
        self._timer = settling_timer(dock.native, _SETTLE_MILLISECONDS, lambda: dock.jobs.attempt(self._start))
        self.box = CheckBox(
            text="Preview the visible region",
            tooltip="Try settings quickly on what is on screen, up to 1024 × 1024 pixels of it.",
        )
        self.box.changed.connect(self._on_toggled)
        camera = dock.viewer.scene.camera.events
        for event in (camera.center, camera.zoom, dock.viewer.dims.events.point):
            event.connect(self.refresh_soon)

    def refresh_soon(self, event: object = None) -> None:
        """Preview again, once nothing has changed for a moment."""
        if self.box.value and self._dock.is_in_view:
            self._timer.start()

    def clear(self) -> None:
        """Remove what is shown."""
        remove_owned(self._dock.viewer, self._layers)
        self._layers = []

    def _on_toggled(self) -> None:
        if self._settings is not None:
            self._dock.jobs.cancel()
            self._dock.jobs.say("")
        self._settings = None
        self.clear()
        if self.box.value:
            self._timer.start()

    def _start(self) -> None:
        if not self.box.value:
            return
        dock = self._dock
        entry = dock.entry
        try:
            values = dock.options.values()
            source = dock.chooser.source()
            spanned = entry.consumes or entry.spans(read_layers(entry, values, source))
        except InputError:
            self._settings = None
            self.clear()
            raise
        source = source.in_view(spanned)
        given = [fingerprint_of(value) for value in values.values() if isinstance(value, Layer)]
        settings = (entry, source.fingerprints, source.axes, source.region, values, given)
        if settings != self._settings:
            self._settings = settings
            work = partial(run, entry, source, read_layers(entry, values, source))
            dock.start("Previewing…", source, work, self._show)

    def _show(self, outcome: Outcome) -> str:
        layers = show(self._dock.viewer, outcome)
        remove_owned(self._dock.viewer, [layer for layer in self._layers if layer not in layers])
        self._layers = layers
        return "This is a preview. Press Run for the whole image."
