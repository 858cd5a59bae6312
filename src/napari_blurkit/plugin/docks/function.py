"""The dock that every catalogue function gets: input, options, preview, Run, a report, Save and Copy as script."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari.components import ViewerModel
from napari.layers import Image, Layer
from qtpy.QtWidgets import QApplication, QCheckBox, QGridLayout, QPushButton, QWidget

from napari_blurkit._arrays.tables import axes_in
from napari_blurkit._catalogue.entry import Entry, Kind
from napari_blurkit._core.errors import InputError
from napari_blurkit.io.writing import write_all
from napari_blurkit.plugin.computing import Calculation, Outcome, run
from napari_blurkit.plugin.display import show
from napari_blurkit.plugin.docks.chooser import SourceChooser
from napari_blurkit.plugin.docks.controls import LayerChoice
from napari_blurkit.plugin.docks.drawing import TOOLS, new_layer
from napari_blurkit.plugin.docks.form import OptionsForm, Tasks, button, column_in, settling_timer
from napari_blurkit.plugin.docks.jobs import JobPanel
from napari_blurkit.plugin.docks.saving import ask_path, is_current, paths_for, shown_results
from napari_blurkit.plugin.docks.tabbing import Tabbed
from napari_blurkit.plugin.layer_arguments import with_layers_read
from napari_blurkit.plugin.script import script_for, script_without_image
from napari_blurkit.plugin.source import Source, move_sliders, unwrapped

if TYPE_CHECKING:
    from napari_blurkit.plugin.docks.report import Report

_SETTLE_MILLISECONDS = 250


class FunctionDock(Tabbed):
    """Runs one of a few functions on a layer."""

    def __init__(self, viewer: ViewerModel, *entries: Entry, question: str = "") -> None:
        """Build the dock for `entries`, whose titles may be the answers to a `question`."""
        super().__init__()
        self.viewer: ViewerModel = unwrapped(viewer)
        self.outcome: Outcome | None = None
        self.calculation: Calculation | None = None
        self.results: list[Layer] = []
        self.report: Report | None = None
        self._script = ""
        self._working_on: list[Image] = []
        self._previews: list[Layer] = []
        self._previewed: object = None

        self.chooser, self.tasks = SourceChooser(self.viewer, entries), Tasks(entries, self.viewer, question)
        self.jobs = JobPanel()
        self.preview_box = QCheckBox("Preview the visible region")
        self.preview_box.setToolTip("Try settings quickly on what is on screen, up to 1024 × 1024 pixels of it.")
        self.run_button = button("Run", "Compute the result with these settings.", self.run)
        self.save_button = button("", "Write the whole result, with these settings, into files.", self._ask_path)
        self.script_button = button("Copy as script", "Copy Python that repeats the last run.", self._copy_script)
        self._tools = QGridLayout()
        self._result_tools: list[QPushButton] = []
        self._tools.addWidget(self.save_button, 0, 0)
        self.add_result_tool(self.script_button)

        self._column = column_in(self)
        for widget in (self.chooser, self.tasks, self.preview_box, self.run_button):
            self._column.addWidget(widget)
        self._column.addLayout(self._tools)
        self._column.addWidget(self.jobs)
        self._column.addStretch(1)

        self._settle = settling_timer(self, _SETTLE_MILLISECONDS, lambda: self.jobs.attempt(self._preview))
        self.preview_box.toggled.connect(self._on_preview_toggled)
        self.chooser.changed.connect(self._on_source_changed)
        self.tasks.changed.connect(self._preview_soon)
        self.tasks.switched.connect(self._on_task_switched)
        self.viewer.layers.events.removed.connect(self._on_removed)
        camera = self.viewer.scene.camera.events
        for event in (camera.center, camera.zoom, self.viewer.dims.events.point):
            event.connect(self._preview_soon)
        self._on_source_changed()
        self._on_task_switched()

    @property
    def entry(self) -> Entry:
        """The chosen function."""
        return self.tasks.entry

    @property
    def form(self) -> OptionsForm:
        """Its options."""
        return self.tasks.form

    def source_for(self, entry: Entry) -> Source:
        """Take a snapshot of as much of the chosen image as `entry` works on."""
        return self.chooser.source(siblings=_takes_channels(entry)).only(entry.keeps)

    def add_row(self, row: QWidget) -> None:
        """Add a control below the buttons."""
        self._column.insertWidget(self._column.indexOf(self.jobs), row)

    def add_tool(self, tool: QPushButton) -> None:
        """Add a button."""
        self._tools.addWidget(tool, *divmod(self._tools.count(), 2))

    def add_result_tool(self, tool: QPushButton) -> None:
        """Add a button that needs a result."""
        self.add_tool(tool)
        self._result_tools.append(tool)
        tool.setEnabled(False)

    def add_drawing(self, name: str) -> None:
        """Add a button that starts drawing on the layer that the task takes. A new Shapes layer gets this `name`."""
        self.draw_button = button(
            "Draw", "Start drawing what this task takes.", lambda: self.jobs.attempt(partial(self._draw, name))
        )
        self.add_tool(self.draw_button)
        self.tasks.switched.connect(lambda: self.draw_button.setEnabled(bool(self._drawables())))
        self.draw_button.setEnabled(bool(self._drawables()))

    def drawing_tool(self, kind: type[Layer]) -> tuple[str, str]:
        """Return the layer's mode for this task, and what to do with it."""
        return TOOLS[kind]

    def run(self, quietly: bool = False) -> None:
        """Compute the result with the current settings. `quietly` leaves the selection and the message as they are."""
        self.preview_box.setChecked(False)
        if not quietly:
            self._forget_report()
        doing = self.jobs.message.text() if quietly else "Working…"
        if self.entry.takes_image:
            self.jobs.attempt(lambda: self._start(doing, self.source_for(self.entry), quietly))
        else:
            self.jobs.attempt(self._calculate)

    def save(self, path: Path, overwrite: bool = False) -> None:
        """Write the whole result into `path`, and the other outputs beside it."""
        self.preview_box.setChecked(False)
        self.jobs.attempt(partial(self._start_saving, path, overwrite))

    def on_result(self) -> None:
        """React to a new result, or to the loss of the old one."""
        for tool in self._result_tools:
            tool.setEnabled(bool(self.outcome or self.calculation))
        reports = self.outcome.reports if self.outcome else self.calculation.results if self.calculation else {}
        if reports and self.report is None:
            from napari_blurkit.plugin.docks.report import Report  # matplotlib takes half a second to import.

            self.report = Report(self.viewer)
            self.report.chosen.connect(self.go_to_row)
            self._column.insertWidget(self._column.count() - 1, self.report, 100)
        if self.report is not None:
            self.report.present(reports)

    def go_to_row(self, number: int) -> None:
        """Show the plane that a row of the report's table is about."""
        if self.outcome is not None and self.report is not None and (table := self.report.table) is not None:
            place = table[axes_in(table)].iloc[number].dropna().to_dict()
            move_sliders(self.viewer, self.outcome.source.layers[0], self.outcome.source.axes, place)

    def _drawables(self) -> list[LayerChoice]:
        return [one for one in self.form.controls.values() if isinstance(one, LayerChoice) and one.kind in TOOLS]

    def _draw(self, name: str) -> str:
        if (image := self.chooser.layer) is None:
            raise InputError("There is no image layer to draw on.")
        control = self._drawables()[0]
        layer = control.value or new_layer(self.viewer, control.kind, image, name)
        self.viewer.layers.selection = {layer}
        layer.mode, advice = self.drawing_tool(control.kind)
        return advice

    def _start(self, doing: str, source: Source, quietly: bool = False) -> None:
        self._working_on = source.layers
        options = with_layers_read(self.form.values(), source)
        self.jobs.start(
            doing,
            partial(run, self.entry, source, options),
            partial(self._show, select=not quietly),
            self._forget_report,
        )

    def _show(self, outcome: Outcome, select: bool) -> str:
        self._working_on = []
        layers = show(self.viewer, outcome, select=select)
        if outcome.source.region:
            self._replace_previews(layers)
            return "This is a preview. Press Run for the whole image."
        self.calculation = None
        self.outcome, self.results, self._script = outcome, layers, script_for(outcome)
        self.on_result()
        hidden = " and ".join(out.title for out in outcome.entry.outputs if out.hidden)
        browsing = "The rest is computed as you browse." * outcome.on_demand
        hint = hidden and f"For the {hidden}, click the eye beside each in the layer list."
        return " ".join(filter(None, (outcome.verdict or "Done." * (not browsing), browsing, hint)))

    def _calculate(self) -> None:
        def present(done: Calculation) -> str:
            self.calculation, self.outcome, self.results, self._script = done, None, [], script_without_image(done)
            self.on_result()
            return done.results.verdict

        self._working_on = []
        self.jobs.start(
            "Working…", partial(Calculation.of, self.entry, self.form.values()), present, self._forget_report
        )

    def _forget_report(self) -> None:
        """After a failure, the last result's plot or preview must not pass for this one's."""
        self._replace_previews([])
        if self.report is not None:
            self.report.present({})

    def _on_task_switched(self) -> None:
        self.chooser.setEnabled(self.entry.takes_image)
        self.chooser.offer_siblings(_takes_channels(self.entry))
        self.preview_box.setChecked(self.preview_box.isChecked() and not self.entry.at_once)
        self.preview_box.setVisible(not self.entry.at_once)
        self.save_button.setText("Export CSV…" if self.entry.outputs[0].kind is Kind.TABLE else "Save to file…")
        self._preview_soon()

    def _on_source_changed(self) -> None:
        self.tasks.offer_channels(self.chooser.channel_names())
        self._preview_soon()

    def _on_removed(self, event: Any) -> None:
        if event.value in self._working_on:
            self._working_on = []
            self.jobs.cancel(f"Stopped, because the layer {event.value.name!r} was removed.")
        if self.outcome is not None and event.value in (*self.outcome.source.layers, *self.results[:1]):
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
            try:
                source = self.chooser.source()
                whole = self.entry.consumes or self.entry.spans(with_layers_read(self.form.values(), source))
            except InputError:
                self._previewed = None
                self._replace_previews([])
                raise
            source = source.in_view(whole)
            if (
                wanted := (self.entry, source.layers, source.axes, source.region, self.form.values())
            ) != self._previewed:
                self._previewed = wanted
                self._start("Previewing…", source)

    def _replace_previews(self, layers: list[Layer]) -> None:
        for old in self._previews:
            if old not in layers and old in self.viewer.layers:
                self.viewer.layers.remove(old)
        self._previews = layers

    def _copy_script(self) -> None:
        if clipboard := QApplication.clipboard():
            clipboard.setText(self._script)
            console = " It uses the viewer's layers, so paste it into napari's console." * ("viewer = " in self._script)
            self.jobs.say(f"The script is on the clipboard.{console}")

    def _ask_path(self) -> None:
        if answer := ask_path(self, self.entry):
            self.save(*answer)

    def _start_saving(self, path: Path, overwrite: bool) -> None:
        entry, paths, options, array = self.entry, paths_for(self.entry, path), self.form.values(), None
        shown, outcome = None, self.outcome if self.outcome and self.outcome.entry is entry else None
        if entry.takes_image:
            source = self.source_for(entry)
            options, array, self._working_on = with_layers_read(options, source), source.array, source.layers
            # A table or a kernel is saved as it is shown, whatever has been set since.
            is_report = entry.outputs[0].kind in (Kind.TABLE, Kind.KERNEL)
            is_shown = is_report and self.report and not self.report.isHidden()
            if outcome and (is_shown or is_current(outcome, source, options)):
                shown = shown_results(outcome)
        is_lost = bool(outcome and outcome.tools and not shown)
        lost = " The settings have changed, so the retouching is left out." * is_lost

        def work() -> list[Path]:
            outputs = (shown or entry.results(array, **options)).to_save(paths)
            write_all(outputs, overwrite=overwrite)
            return [file for file, _ in outputs]

        self.jobs.start("Saving…", work, lambda files: f"Saved {', '.join(file.name for file in files)}.{lost}")


def _takes_channels(entry: Entry) -> bool:
    return entry.keeps is None or "C" in entry.keeps
