"""The dock that every catalogue function gets: input, options, preview, Run, a report, Save and Copy as script."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from magicgui.widgets import ComboBox, Container, LineEdit, PushButton, Widget
from napari.components import ViewerModel
from napari.layers import Image, Layer
from napari.utils.events import Event
from qtpy.QtWidgets import QApplication

from napari_blurkit._arrays.tables import axes_in
from napari_blurkit._catalogue.entry import Entry, Kind
from napari_blurkit._core.errors import InputError
from napari_blurkit.io.mesh import Mesh
from napari_blurkit.plugin.computing import Calculation, Outcome, run
from napari_blurkit.plugin.display import show
from napari_blurkit.plugin.docks.base import Dock, button, group
from napari_blurkit.plugin.docks.chooser import SourceChooser
from napari_blurkit.plugin.docks.comparing import RESULT, Comparer
from napari_blurkit.plugin.docks.drawing import TOOLS, new_layer
from napari_blurkit.plugin.docks.form import OptionsForm, Tasks
from napari_blurkit.plugin.docks.preview import Preview
from napari_blurkit.plugin.docks.saving import Saving, ask_path
from napari_blurkit.plugin.layer_arguments import read_layers
from napari_blurkit.plugin.option_widgets import LayerChoice
from napari_blurkit.plugin.script import script_for, script_without_image
from napari_blurkit.plugin.source import Source, move_sliders, unwrapped

if TYPE_CHECKING:
    from napari_blurkit.plugin.docks.report import Report


class FunctionDock(Dock):
    """Runs one of a few functions on a layer.

    A script sets `layer`, `axes`, `task` and `options`, calls `run`, and gets the layers from `wait`.
    """

    def __init__(self, viewer: ViewerModel, *entries: Entry, question: str = "") -> None:
        """Build the dock for `entries`, whose titles may be the answers to a `question`."""
        super().__init__()
        self.viewer: ViewerModel = unwrapped(viewer)
        self.outcome: Outcome | None = None
        self.calculation: Calculation | None = None
        self.report: Report | None = None
        self._script = ""
        self._working_on: list[Image] = []

        self.chooser = SourceChooser(self.viewer, entries)
        self.tasks = Tasks(entries, self.viewer, question)
        self.preview = Preview(self)
        self.comparer = Comparer(self)
        self.run_button = button("Run", "Compute the result with these settings.", self.run)
        self.save_button = button("Save to file…", "Write the whole result into files.", self._ask_path)
        self.script_button = button("Copy as script", "Copy Python that repeats the last run.", self._copy_script)
        self.draw_button = button("Draw", "Start drawing what this task takes.", lambda: self.jobs.attempt(self._draw))
        self.view_controls = group()
        """Below the buttons: what changes how a result is shown."""
        self._tool_rows = group(labels=False)
        self._result_tools: list[PushButton] = []
        self._lay_out()
        self._connect()
        for layer in self.viewer.layers:
            self._watch(layer)
        self._on_source_changed()
        self._on_task_switched()

    def _lay_out(self) -> None:
        self.add_tool(self.save_button)
        self.add_result_tool(self.script_button)
        if any(_drawable_choices(form) for form in self.tasks.forms.values()):
            self.add_tool(self.draw_button)
        self.view_controls.append(self.comparer.choice)
        rows: list[Widget] = [self.chooser, self.tasks, self.preview.box, self.run_button, self._tool_rows]
        self.column.extend([*rows, self.view_controls, self.jobs])
        self.column.native.layout().addStretch(1)

    def _connect(self) -> None:
        self.jobs.reword = lambda text: self.options.reword(text)
        self.chooser.changed.connect(self._on_source_changed)
        self.tasks.changed.connect(self.preview.refresh_soon)
        self.tasks.choice.changed.connect(self._on_task_switched)
        events = self.viewer.layers.events
        for event in (events.inserted, events.removed, events.reordered, events.renamed):
            event.connect(self._on_layers_changed, position="first")
        events.removed.connect(self._on_removed)

    @property
    def layer(self) -> LayerChoice:
        """The chooser of the layer to work on."""
        return self.chooser.choice

    @property
    def axes(self) -> LineEdit:
        """The letters of that layer's axes."""
        return self.chooser.axes

    @property
    def task(self) -> ComboBox:
        """The chooser of the function, whose values are names such as "focus.fuse"."""
        return self.tasks.choice

    @property
    def options(self) -> OptionsForm:  # type: ignore[override]
        """The chosen function's options, each a magicgui widget under its own name."""
        return self.tasks.form

    @property
    def entry(self) -> Entry:
        """The chosen function."""
        return self.tasks.entry

    def run(self, quietly: bool = False) -> None:
        """Start computing with the current settings. `quietly` leaves the selection and the message as they are."""
        self.preview.box.value = False
        self.comparer.choice.value = RESULT
        if not quietly:
            self._forget_report()
        doing = self.jobs.message.value if quietly else "Working…"
        self.jobs.attempt(partial(self._run_on_layer, doing, quietly) if self.entry.takes_image else self._calculate)

    def save(self, path: Path, overwrite: bool = False) -> None:
        """Start writing the whole result into `path`, and the other outputs beside it."""
        self.preview.box.value = False
        self.jobs.attempt(partial(self._start_saving, Path(path), overwrite))

    def forms(self) -> list[Container[Any]]:
        """List the forms that are in view."""
        return [self.chooser, self.tasks.header, self.options, self.view_controls]

    def source_for(self, entry: Entry) -> Source:
        """Take a snapshot of as much of the chosen image as `entry` works on."""
        return self.chooser.source(siblings=_takes_channels(entry)).only(entry.keeps)

    def start(self, doing: str, source: Source, work: Callable[[], Any], then: Callable[[Any], str]) -> None:
        """Start a job, which stops if a layer of its `source` is removed or given other data."""

        def finish(result: Any) -> str:
            self._working_on = []
            return then(result)

        self.jobs.start(doing, work, finish, self._forget_report)
        self._working_on = source.layers

    def add_tool(self, tool: PushButton) -> None:
        """Add a button. There are two to a row."""
        rows: Any = self._tool_rows
        if not len(rows) or len(rows[-1]) == 2:
            rows.append(group(layout="horizontal", labels=False))
        rows[-1].append(tool)

    def add_result_tool(self, tool: PushButton) -> None:
        """Add a button that needs a result."""
        self.add_tool(tool)
        self._result_tools.append(tool)
        tool.enabled = False

    def new_drawing(self, kind: type[Layer], image: Image) -> Layer:
        """Add an empty layer to draw on `image` with."""
        return new_layer(self.viewer, kind, image)

    def drawing_tool(self, kind: type[Layer]) -> tuple[str, str]:
        """Return the layer's mode for this task, and what to do with it."""
        return TOOLS[kind]

    def summary(self, outcome: Outcome) -> str:
        """Say what a run has found, and where to look."""
        sentences = [outcome.verdict] if outcome.verdict else []
        if outcome.on_demand:
            sentences.append("The rest is computed as you browse.")
        sentences = sentences or ["Done."]
        if hidden := " and ".join(output.title for output in outcome.entry.outputs if output.hidden):
            sentences.append(f"For the {hidden}, click the eye beside each in the layer list.")
        return " ".join(sentences)

    def before_run(self) -> None:
        """Prepare whatever the options lack, before a run or a save reads them."""

    def on_result(self) -> None:
        """React to a new result, or to the loss of the old one."""
        for tool in self._result_tools:
            tool.enabled = bool(self.outcome or self.calculation)
        self.comparer.offer(self.outcome)
        reports: dict[str, Any] = {}
        if self.outcome is not None:
            reports = self.outcome.reports
        elif self.calculation is not None:
            reports = self.calculation.results
        reports = {name: report for name, report in reports.items() if not isinstance(report, Mesh)}
        if reports and self.report is None:
            from napari_blurkit.plugin.docks.report import Report  # matplotlib takes half a second to import.

            self.report = Report(self.viewer)
            self.report.chosen.connect(lambda number: self.go_to_row(number))
            layout = self.column.native.layout()
            layout.insertWidget(layout.count() - 1, self.report, 100)
        if self.report is not None:
            self.report.present(reports)

    def go_to_row(self, number: int) -> None:
        """Show the plane that a row of the report's table is about."""
        table = None if self.report is None else self.report.table
        if self.outcome is not None and table is not None:
            place = table[axes_in(table)].iloc[number].dropna().to_dict()
            move_sliders(self.viewer, self.outcome.source.layers[0], self.outcome.source.axes, place)

    def _run_on_layer(self, doing: str, quietly: bool) -> None:
        self.before_run()
        source = self.source_for(self.entry)
        options = read_layers(self.entry, self.options.values(), source)
        self.start(doing, source, partial(run, self.entry, source, options), partial(self._show, select=not quietly))

    def _show(self, outcome: Outcome, select: bool) -> str:
        self.results = show(self.viewer, outcome, select=select)
        self.outcome = outcome
        self.calculation = None
        self._script = script_for(outcome)
        self.on_result()
        return self.summary(outcome)

    def _calculate(self) -> None:
        def present(done: Calculation) -> str:
            self.results = []
            self.outcome = None
            self.calculation = done
            self._script = script_without_image(done)
            self.on_result()
            return done.results.verdict

        self._working_on = []
        work = partial(Calculation.of, self.entry, self.options.values())
        self.jobs.start("Working…", work, present, self._forget_report)

    def _forget_report(self) -> None:
        """After a failure, the last result's plot or preview must not pass for this one's."""
        self.preview.clear()
        if self.report is not None:
            self.report.present({})

    def _draw(self) -> str:
        image = self.chooser.layer
        if image is None:
            raise InputError("There is no image layer to draw on.")
        choice = _drawable_choices(self.options)[0]
        if choice.value is None:
            layer = self.new_drawing(choice.kind, image)
            # What is drawn for one task serves the dock's others too.
            for form in self.tasks.forms.values():
                for other in _drawable_choices(form):
                    if other.name == choice.name and other.value is None:
                        other.value = layer
        self.viewer.layers.selection = {choice.value}
        choice.value.mode, advice = self.drawing_tool(choice.kind)
        return advice

    def _on_task_switched(self) -> None:
        entry = self.entry
        self.comparer.choice.value = RESULT
        self.chooser.enabled = entry.takes_image
        self.chooser.all_channels.enabled = _takes_channels(entry)
        if entry.eager:
            self.preview.box.value = False
        self.preview.box.visible = not entry.eager
        self.draw_button.enabled = bool(_drawable_choices(self.options))
        self.comparer.choice.visible = entry.outputs[0].kind is Kind.IMAGE
        self.line_up()
        self.preview.refresh_soon()

    def _on_source_changed(self) -> None:
        self.tasks.offer_channels(self.chooser.channel_names())
        self.preview.refresh_soon()

    def _on_layers_changed(self, event: Event) -> None:
        added = event.value if event.type == "inserted" else None
        self.chooser.on_layers_changed(added)
        for form in self.tasks.forms.values():
            for choice in form.layer_choices():
                choice.reset_choices()
        if added is not None:
            self._watch(added)

    def _watch(self, layer: Layer) -> None:
        for form in self.tasks.forms.values():
            form.take_if_meant(layer)
        if isinstance(layer, Image):
            layer.events.data.connect(self._on_data_replaced)

    def _on_data_replaced(self, event: Event) -> None:
        layer = event.source
        if layer in self._working_on:
            self._stop_work(f"Stopped, because the layer {layer.name!r} was given other data.")
        if self.outcome is not None and layer in self.outcome.source.layers:
            self._lose_result()
        if layer in self.chooser.layers() or any(choice.value is layer for choice in self.options.layer_choices()):
            self.preview.refresh_soon()

    def _on_removed(self, event: Event) -> None:
        layer = event.value
        if layer in self._working_on:
            self._stop_work(f"Stopped, because the layer {layer.name!r} was removed.")
        if self.outcome is not None and layer in (*self.outcome.source.layers, *self.results[:1]):
            self._lose_result()

    def _stop_work(self, why: str) -> None:
        self._working_on = []
        self.jobs.cancel(why)

    def _lose_result(self) -> None:
        self.outcome = None
        self.results = []
        self.on_result()

    def _copy_script(self) -> None:
        if clipboard := QApplication.clipboard():
            clipboard.setText(self._script)
            message = "The script is on the clipboard."
            if "viewer = " in self._script:
                message += " It uses the viewer's layers, so paste it into napari's console."
            self.jobs.say(message)

    def _ask_path(self) -> None:
        if answer := ask_path(self.native, self.entry):
            self.save(*answer)

    def _start_saving(self, path: Path, overwrite: bool) -> None:
        self.before_run()
        source = self.source_for(self.entry) if self.entry.takes_image else None
        is_report_shown = self.report is not None and not self.report.isHidden()
        saving = Saving.of(self.entry, source, self.options.values(), self.outcome, is_report_shown)
        self.jobs.start("Saving…", partial(saving.write, path, overwrite), saving.message, writes_files=True)
        self._working_on = [] if source is None else source.layers


def _takes_channels(entry: Entry) -> bool:
    return entry.keeps is None or "C" in entry.keeps


def _drawable_choices(form: OptionsForm) -> list[LayerChoice]:
    return [choice for choice in form.layer_choices() if choice.kind in TOOLS]
