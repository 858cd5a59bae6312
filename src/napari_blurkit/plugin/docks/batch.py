"""The Batch dock: a folder or wildcards in, a folder out."""

from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, ComboBox, Container, FileEdit, Table
from qtpy.QtCore import QTimer

from napari_blurkit._batch.run import SUMMARY_FILE, Batch, SummaryRow
from napari_blurkit._catalogue import ON_IMAGES
from napari_blurkit._core.errors import InputError
from napari_blurkit.plugin.docks.base import Dock, button, group, narrow
from napari_blurkit.plugin.docks.form import OptionsForm, Tasks
from napari_blurkit.plugin.option_widgets import ValueEdit

_POLL_MILLISECONDS = 200
_MOST_CHANNELS = 8
"""Offered as leads, since no file is open to say how many there are."""
_COLUMNS = ("Status", "File", "Message")


class BatchDock(Dock):
    """Runs a function on many files, none of which is opened in the viewer."""

    def __init__(self) -> None:
        """Build the dock."""
        super().__init__()
        self.input = _folder_edit("Input", "A folder of images or of folders of slices, or a path with * and **.")
        self.input.line_edit.native.setPlaceholderText("a folder, or folder/**/*.nd2")
        self.output = _folder_edit("Output", f"The folder for the results and {SUMMARY_FILE}.")
        self.suffix = ComboBox(choices=[".ome.tif", ".ome.zarr"], label="Format", tooltip="Of the images written.")
        self.axes = ValueEdit(
            value=None,
            kind=str,
            placeholder="as each file says",
            label="Axes",
            tooltip="One letter for each axis, such as ZYX, for files whose own labels are wrong.",
        )
        self.pattern = ValueEdit(
            value=None,
            kind=str,
            placeholder="worked out from the names",
            label="Pattern",
            tooltip="How to read the names of a folder's files, such as {well}_z{z}_{c}.tif.",
        )
        self.tasks = Tasks(ON_IMAGES, viewer=None)
        self.tasks.offer_channels(["" for _ in range(_MOST_CHANNELS)])
        self.all_outputs = CheckBox(
            value=True, text="Write every output", tooltip="Besides the main result, write others, such as the height."
        )
        self.overwrite = CheckBox(
            text="Redo finished results", tooltip="Replace results that exist, instead of skipping their inputs."
        )
        self.run_button = button("Run", "Work through the files. A bad one does not stop the rest.", self.run)
        self.table = Table(columns=_COLUMNS)
        self.table.read_only = True
        self.table.native.verticalHeader().hide()

        self._files = group([self.input, self.pattern, self.output, self.suffix, self.axes])
        self.column.extend([self._files, self.tasks, self.all_outputs, self.overwrite, self.run_button])
        self.column.extend([self.jobs, self.table])
        self.jobs.reword = lambda text: self.options.reword(text)
        self.task.changed.connect(self.line_up)

        self._reports: SimpleQueue[SummaryRow] = SimpleQueue()
        self._timer = QTimer(self.native)
        self._timer.timeout.connect(lambda: self._list_reports())

    @property
    def task(self) -> ComboBox:
        """The chooser of the function, whose values are names such as "focus.fuse"."""
        return self.tasks.choice

    @property
    def options(self) -> OptionsForm:  # type: ignore[override]
        """The chosen function's options, each a magicgui widget under its own name."""
        return self.tasks.form

    def run(self) -> None:
        """Start the batch."""
        self.jobs.attempt(self._start)

    def forms(self) -> list[Container[Any]]:
        """List the forms that are in view."""
        return [self._files, self.tasks.header, self.options]

    def _start(self) -> None:
        source = self.input.line_edit.value.strip()
        target = self.output.line_edit.value.strip()
        if not (source and target):
            raise InputError("Choose an input and an output folder first.")
        entry = self.tasks.entry
        outputs = entry.outputs if self.all_outputs.value else entry.outputs[:1]
        fields = [output.field for output in outputs]
        options = self.options.values() | {"axes": self.axes.value}
        batch = Batch(
            entry,
            source,
            Path(target),
            options,
            fields,
            self.suffix.value,
            self.overwrite.value,
            pattern=self.pattern.value,
        )
        self.table.native.setRowCount(0)
        self._reports = SimpleQueue()
        finish = partial(self._finish, batch)
        self.jobs.start("Working…", partial(batch.run, self._reports.put), finish, writes_files=True)
        self._timer.start(_POLL_MILLISECONDS)

    def _finish(self, batch: Batch, rows: list[SummaryRow]) -> str:
        self._list_reports()
        return f"{batch.summarize(rows)} The table is saved as {SUMMARY_FILE}."

    def _list_reports(self) -> None:
        table = self.table.native
        has_news = not self._reports.empty()
        while not self._reports.empty():
            row = self._reports.get()
            table.setRowCount(table.rowCount() + 1)
            self.table.data[table.rowCount() - 1] = [row.status, row.title, self.options.reword(row.message)]
        if has_news:
            table.resizeColumnsToContents()
        if not self.jobs.busy:
            self._timer.stop()


def _folder_edit(label: str, tooltip: str) -> FileEdit:
    return narrow(FileEdit(mode=FileDialogMode.EXISTING_DIRECTORY, nullable=True, label=label, tooltip=tooltip))
