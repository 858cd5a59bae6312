"""The dock that every catalogue function gets: input, options, preview, Run, Save and Copy as script."""

from functools import partial
from html import escape
from pathlib import Path
from typing import Any

from napari.components import ViewerModel
from napari.layers import Image
from qtpy.QtWidgets import QApplication, QCheckBox, QFileDialog, QGridLayout, QMessageBox, QPushButton, QWidget

from napari_blurkit._catalogue import Entry
from napari_blurkit.io.formats import format_of, with_tag
from napari_blurkit.io.writing import write_all
from napari_blurkit.plugin.applying import unwrapped
from napari_blurkit.plugin.computing import Outcome, run
from napari_blurkit.plugin.docks.chooser import SourceChooser
from napari_blurkit.plugin.docks.form import OptionsForm, button, column_in, settling_timer
from napari_blurkit.plugin.docks.jobs import JobPanel
from napari_blurkit.plugin.notes import notes_in
from napari_blurkit.plugin.showing import show
from napari_blurkit.plugin.source import Source

_SETTLE_MILLISECONDS = 250


class FunctionDock(QWidget):
    """Runs one function on a layer."""

    def __init__(self, viewer: ViewerModel, entry: Entry) -> None:
        """Build the dock for `entry`."""
        super().__init__()
        self.viewer: ViewerModel = unwrapped(viewer)
        self.entry = entry
        self.outcome: Outcome | None = None
        self.results: list[Image] = []
        self._working_on: list[Image] = []
        self._previews: list[Image] = []
        self._previewed: object = None

        self.chooser, self.form = SourceChooser(self.viewer, entry.consumes), OptionsForm(entry.function)
        self.jobs = JobPanel()
        self.preview_box = QCheckBox("Preview the visible region")
        self.preview_box.setToolTip("Try settings quickly on what is on screen, up to 1024 × 1024 pixels of it.")
        self.run_button = button("Run", "Compute the result and put it on top of the layer.", self.run)
        self.save_button = button(
            "Save to file…", "Compute the whole result with these settings, into files.", self._ask_path
        )
        self.script_button = button("Copy as script", "Copy Python that repeats the last run.", self._copy_script)
        self._tools = QGridLayout()
        self._result_tools: list[QPushButton] = []
        self._tools.addWidget(self.save_button, 0, 0)
        self.add_result_tool(self.script_button)

        layout = column_in(self)
        for widget in (self.chooser, self.form, self.preview_box, self.run_button):
            layout.addWidget(widget)
        layout.addLayout(self._tools)
        layout.addWidget(self.jobs, 1)

        self._settle = settling_timer(self, _SETTLE_MILLISECONDS, lambda: self.jobs.attempt(self._preview))
        self.preview_box.toggled.connect(self._on_preview_toggled)
        self.chooser.changed.connect(self._on_source_changed)
        self.form.changed.connect(self._preview_soon)
        self.viewer.layers.events.removed.connect(self._on_removed)
        camera = self.viewer.scene.camera.events
        for event in (camera.center, camera.zoom, self.viewer.dims.events.point):
            event.connect(self._preview_soon)
        self._on_source_changed()

    def add_result_tool(self, tool: QPushButton) -> None:
        """Add a button that needs a result."""
        self._tools.addWidget(tool, *divmod(self._tools.count(), 2))
        self._result_tools.append(tool)
        tool.setEnabled(False)

    def run(self) -> None:
        """Compute the result with the current settings."""
        self.preview_box.setChecked(False)
        self.jobs.attempt(lambda: self._start("Working…", self.chooser.source()))

    def save(self, path: Path, overwrite: bool = False) -> None:
        """Compute the whole result into `path` and, where the format holds floats, the other outputs beside it."""
        self.preview_box.setChecked(False)
        self.jobs.attempt(partial(self._start_saving, path, overwrite))

    def on_result(self) -> None:
        """React to a new result, or to the loss of the old one."""
        for tool in self._result_tools:
            tool.setEnabled(self.outcome is not None)

    def _start(self, doing: str, source: Source) -> None:
        self._working_on = source.layers
        self.jobs.start(doing, partial(run, self.entry, source, self.form.values()), self._show)

    def _show(self, outcome: Outcome) -> str:
        self._working_on = []
        layers = show(self.viewer, outcome)
        if outcome.source.region:
            self._replace_previews(layers)
            return "This is a preview. Press Run for the whole image."
        self.outcome, self.results = outcome, layers
        self.on_result()
        others = " and ".join(output.title for output in self.entry.outputs[1:])
        done = "The rest is computed as you browse." if outcome.on_demand else "Done."
        return done + (f" For the {others}, click the eye beside each in the layer list." if others else "")

    def _on_source_changed(self) -> None:
        self.form.offer_channels(self.chooser.channel_names())
        self._preview_soon()

    def _on_removed(self, event: Any) -> None:
        if event.value in self._working_on:
            self._working_on = []
            self.jobs.cancel(f"Stopped, because the layer {event.value.name!r} was removed.")
        if self.outcome is not None and event.value in (*self.outcome.source.layers, self.results[0]):
            self.outcome, self.results = None, []
            self.on_result()

    def _on_preview_toggled(self, wanted: bool) -> None:
        if self._previewed is not None:
            self.jobs.cancel()
            self.jobs.say("")
        self._previewed = None
        self._replace_previews([])
        self._preview_soon()

    def _preview_soon(self, event: Any = None) -> None:
        if self.preview_box.isChecked():
            self._settle.start()

    def _preview(self) -> None:
        if self.preview_box.isChecked():
            source = self.chooser.source().in_view(self.entry.consumes)
            if (wanted := (source.layers, source.axes, source.region, self.form.values())) != self._previewed:
                self._previewed = wanted
                self._start("Previewing…", source)

    def _replace_previews(self, layers: list[Image]) -> None:
        for old in self._previews:
            if old not in layers and old in self.viewer.layers:
                self.viewer.layers.remove(old)
        self._previews = layers

    def _copy_script(self) -> None:
        if clipboard := QApplication.clipboard():
            clipboard.setText(notes_in(self.results[0].metadata)["script"])
            self.jobs.say("The script is on the clipboard.")

    def _ask_path(self) -> None:
        name = f"{self.entry.outputs[0].title}.ome.tif"
        chosen, _ = QFileDialog.getSaveFileName(self, "Save to file", name, "Images (*.tif *.zarr *.png *.mp4 *.mkv)")
        if chosen:
            path = Path(chosen if format_of(Path(chosen)) else f"{chosen}.ome.tif")
            # The dialog has asked about the name that it returns, but not about the files that go beside it.
            existing = [file for file in self._paths(path).values() if file.exists()]
            if unasked := ", ".join(file.name for file in existing if file != Path(chosen)):
                question = f"<p>Replace {escape(unasked)} as well?</p>"
                if QMessageBox.question(self, "Save to file", question) != QMessageBox.StandardButton.Yes:
                    return
            self.save(path, overwrite=bool(existing))

    def _paths(self, path: Path) -> dict[str, Path]:
        main, *others = self.entry.outputs
        holds_floats = (kind := format_of(path)) is not None and kind.name in ("TIFF", "OME-Zarr")
        return {main.field: path} | {output.field: with_tag(path, output.field) for output in others if holds_floats}

    def _start_saving(self, path: Path, overwrite: bool) -> None:
        source, options, paths = self.chooser.source(), self.form.values(), self._paths(path)

        def work() -> None:
            results = self.entry.results(source.array, **options)
            write_all([(file, results[field]) for field, file in paths.items()], overwrite=overwrite)

        self._working_on = source.layers
        self.jobs.start("Saving…", work, lambda _: f"Saved {', '.join(file.name for file in paths.values())}.")
