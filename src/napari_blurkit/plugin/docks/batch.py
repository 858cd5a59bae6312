"""The Batch dock: a folder or a pattern in, a folder out."""

from functools import partial
from pathlib import Path
from queue import SimpleQueue

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QCheckBox, QComboBox, QLineEdit, QTreeWidget, QTreeWidgetItem, QWidget

from napari_blurkit._batch.run import SUMMARY, Batch, Row, tally
from napari_blurkit._catalogue import ON_IMAGES
from napari_blurkit._core.errors import InputError
from napari_blurkit.plugin.docks.controls import FileChoice
from napari_blurkit.plugin.docks.form import Tasks, add_row, button, column_in, form_in
from napari_blurkit.plugin.docks.jobs import JobPanel
from napari_blurkit.plugin.docks.tabbing import Tabbed

_POLL_MILLISECONDS = 200
_MOST_CHANNELS = 8


class BatchDock(Tabbed):
    """Runs a function on many files, none of which is opened in the viewer."""

    def __init__(self) -> None:
        """Build the dock."""
        super().__init__()
        self._folders = source, target = FileChoice(folder=True), FileChoice(folder=True)
        self.source, self.target, self.suffix = source.edit, target.edit, QComboBox()
        self.axes, self.overwrite = QLineEdit(), QCheckBox("Redo finished results")
        self.all_outputs = QCheckBox("Write every output")
        self.source.setPlaceholderText("a folder, or folder/**/*.nd2")
        self.source.setToolTip("A folder of images or of folders of slices, or a pattern with * and **.")
        self.target.setToolTip(f"The folder for the results and {SUMMARY}.")
        self.suffix.addItems([".ome.tif", ".ome.zarr"])
        self.suffix.setToolTip("The format of the images written.")
        self.axes.setPlaceholderText("as each file says")
        self.axes.setToolTip("One letter for each axis, such as ZYX, for files whose own labels are wrong.")
        self.all_outputs.setToolTip("Besides the main result, write the others, such as the height.")
        self.all_outputs.setChecked(True)
        self.overwrite.setToolTip("Replace results that exist, instead of skipping their inputs.")
        self.tasks = Tasks(ON_IMAGES, viewer=None)
        self.run_button = button("Run", "Work through the files. A bad one does not stop the rest.", self.run)
        self.jobs, self.table = JobPanel(), QTreeWidget()
        self.table.setHeaderLabels(["Status", "File", "Message"])
        self.table.setRootIsDecorated(False)

        files = QWidget()
        form = form_in(files)
        rows = {"Input": source.native, "Output": target.native, "Format": self.suffix, "Axes": self.axes}
        for label, control in rows.items():
            add_row(form, label, control)
        layout = column_in(self)
        for widget in (files, self.tasks, self.all_outputs, self.overwrite, self.run_button, self.jobs):
            layout.addWidget(widget)
        layout.addWidget(self.table, 1)
        self.tasks.offer_channels([""] * _MOST_CHANNELS)

        self._reports: SimpleQueue[Row] = SimpleQueue()
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._list_reports)

    def run(self) -> None:
        """Start the batch."""
        self.jobs.attempt(self._start)

    def _start(self) -> None:
        if not (self.source.text().strip() and self.target.text().strip()):
            raise InputError("Choose an input and an output folder first.")
        entry, options = self.tasks.entry, self.tasks.form.values()
        fields = [output.field for output in entry.outputs[: None if self.all_outputs.isChecked() else 1]]
        options["axes"] = self.axes.text().strip() or None
        target, suffix = Path(self.target.text()), self.suffix.currentText()
        batch = Batch(entry, self.source.text(), target, options, fields, suffix, self.overwrite.isChecked())
        self.table.clear()
        self._reports = SimpleQueue()
        self.jobs.start("Working…", partial(batch.run, self._reports.put), self._finish)
        self._timer.start(_POLL_MILLISECONDS)

    def _finish(self, rows: list[Row]) -> str:
        self._list_reports()
        return f"{tally(rows)} The table is saved as {SUMMARY}."

    def _list_reports(self) -> None:
        while not self._reports.empty():
            row = self._reports.get()
            self.table.addTopLevelItem(QTreeWidgetItem([row.status, Path(row.input).name, row.message]))
            for column in range(self.table.columnCount()):
                self.table.resizeColumnToContents(column)
        if not self.jobs.busy:
            self._timer.stop()
