"""The batch itself: skip what is finished, carry on past a bad file, and leave a table of what happened."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from napari_blurkit._batch.file_options import option_files, read_option_files
from napari_blurkit._batch.indexing import select_at
from napari_blurkit._batch.inputs import WHOLE_FOLDER, find_inputs
from napari_blurkit._catalogue.entry import Entry, Kind
from napari_blurkit._core.errors import CancelledError, explain
from napari_blurkit._core.options import check_options
from napari_blurkit._core.progress import Monitor, checkpoint, collecting_warnings, monitored, stage
from napari_blurkit._core.provenance import steps_of
from napari_blurkit.io.contents import Contents
from napari_blurkit.io.formats import find_image_writer, is_plain_folder
from napari_blurkit.io.naming.fields import list_briefly
from napari_blurkit.io.reading import imread, list_contents, with_source
from napari_blurkit.io.series import Series
from napari_blurkit.io.table import read_table
from napari_blurkit.io.writing import imwrite, write_all

SUMMARY_FILE = "summary.csv"

_FIXED_ENDINGS = {Kind.TABLE: ".csv", Kind.PLOT: ".png", Kind.MESH: ".ply"}


@dataclass(frozen=True)
class SummaryRow:
    """What happened to one image. The fields are the columns of the summary."""

    input: str
    series: int
    status: Literal["done", "skipped", "failed"]
    output: str = ""
    seconds: float = 0.0
    message: str = ""
    stack: str = ""
    """Its well, site or other name, where the input is a folder of several."""

    @property
    def title(self) -> str:
        """What to call it in a short list."""
        return self.stack or Path(self.input).name


@dataclass(frozen=True)
class Batch:
    """One function, with one set of options, on every series of many files."""

    entry: Entry
    source: str
    """A file, a folder, or a path with wildcards."""
    target: Path
    """The folder for the results."""
    options: dict[str, Any]
    fields: Sequence[str]
    """The outputs to write, the main one first."""
    suffix: str
    """The ending of the images, with or without its dot."""
    overwrite: bool
    selections: Sequence[str] = ()
    """The words of ``--at``, such as ``Z=3``."""
    pattern: str | None = None
    """How to read the names of the files in each folder."""
    _input_by_output: dict[str, Path] = field(default_factory=dict)
    """Which input each output so far belongs to, by its path in lower case."""
    _flagged_inputs: list[str] = field(default_factory=list)
    """The titles of those with a row in which the entry's `flag` is true."""

    def run(self, report: Callable[[SummaryRow], object]) -> list[SummaryRow]:
        """Work through the files, telling `report` about each. The summary is written even after Cancel."""
        # A wrong ending or option should fail once, not for every file.
        find_image_writer(Path(f"result{self._image_ending}"))
        check_options(self.entry.function, self._loaded_options)
        inputs = find_inputs(self.source, self.target, needs_stacks=self._needs_stacks, pattern=self.pattern)
        rows = []
        try:
            for n, (name, path) in enumerate(inputs.items()):
                with stage(n / len(inputs), (n + 1) / len(inputs)):
                    for row in self._run_input(name, path):
                        rows.append(row)
                        report(row)
        finally:
            if rows:
                # Under a monitor of its own, which has not been cancelled.
                with monitored(Monitor()):
                    imwrite(self.target / SUMMARY_FILE, pd.DataFrame(rows), overwrite=True)
                    self._join_tables(rows)
        return rows

    def summarize(self, rows: Sequence[SummaryRow]) -> str:
        """Sum up what `run` did, and name the inputs that it flagged."""
        counts = Counter(row.status for row in rows)
        summary = f"{counts['done']} done, {counts['skipped']} skipped, {counts['failed']} failed."
        if not self._flagged_inputs:
            return summary
        heading = self.entry.flag.replace("_", " ").capitalize()
        return f"{summary} {heading}, as listed in {self.entry.flag}.csv: {list_briefly(self._flagged_inputs)}."

    @property
    def _image_ending(self) -> str:
        return "." + self.suffix.lstrip(".")

    @property
    def _needs_stacks(self) -> bool:
        return bool(self.entry.consumes) and not self.options.get("axes")

    @cached_property
    def _loaded_options(self) -> dict[str, Any]:
        return read_option_files(self.entry.function, self.options)

    def _run_input(self, name: str, path: Path) -> Iterator[SummaryRow]:
        """Run the function on each series of one input, whose results are called `name`."""
        checkpoint(0)
        remarks: list[str] = []
        try:
            with collecting_warnings(remarks):
                contents = list_contents(path, self.pattern, "never" if name == WHOLE_FOLDER else "outside plates")
        except (ValueError, OSError) as error:
            yield SummaryRow(str(path), 0, "failed", message=explain(error))
            return
        count = len(contents.names)
        for number in range(count):
            with stage(number / count, (number + 1) / count):
                checkpoint(0)
                with collecting_warnings(remarks):
                    row = self._run_series(_result_name(name, contents, number), contents, number)
            sentences = dict.fromkeys([row.message, *remarks])
            stack = contents.names[number] if contents.has_stacks else ""
            yield replace(row, message=" ".join(filter(None, sentences)), stack=stack)
            remarks.clear()

    def _run_series(self, name: str, contents: Contents, number: int) -> SummaryRow:
        path = contents.path
        make_row = partial(SummaryRow, str(path), number)
        try:
            series = contents.open(number)
        except (ValueError, OSError) as error:
            return make_row("failed", message=explain(error))
        if number in contents.extras and self.entry.consumes and not {self.entry.consumes, "I"} & set(series.axes):
            return make_row("skipped", message=f"This channel has no {self.entry.consumes} axis.")

        files = {output_field: self._output_path(name, output_field) for output_field in self.fields}
        main_file = files[self.fields[0]]
        problem = self._claim_outputs(files, path) or self._find_mistake(main_file, path, series)
        if problem:
            return make_row("failed", message=problem)

        # A file under its final name is always whole.
        to_write = {output_field: file for output_field, file in files.items() if self.overwrite or not file.exists()}
        if not to_write:
            return make_row("skipped", str(main_file), message="Its results exist already.")

        start = time.perf_counter()
        try:
            verdict = self._compute_and_save(path, series, to_write)
        except CancelledError:
            raise
        except Exception as error:
            return make_row("failed", message=explain(error))
        seconds = round(time.perf_counter() - start, 2)
        return make_row("done", str(main_file), seconds, verdict)

    def _compute_and_save(self, path: Path, series: Series, files: dict[str, Path]) -> str:
        """Write the results of one series, and return what the function says of them."""
        image = select_at(with_source(series, path), self.selections)
        results = self.entry.results(image, **self._loaded_options)
        write_all(results.to_save(files), overwrite=self.overwrite, also_read=option_files(self.options))
        return results.verdict

    def _output_path(self, name: str, output_field: str) -> Path:
        """The main image has its input's name. Any other output adds its field to that."""
        kind = next(output.kind for output in self.entry.outputs if output.field == output_field)
        is_main_image = output_field == self.fields[0] and kind.is_layer
        stem = name if is_main_image else f"{name}_{output_field}"
        ending = _FIXED_ENDINGS.get(kind, self._image_ending)
        return self.target.expanduser() / f"{stem}{ending}"

    def _claim_outputs(self, files: dict[str, Path], path: Path) -> str | None:
        """Reserve `files` for the input `path`. Return a message if one of them belongs to another input."""
        for file in files.values():
            owner = self._input_by_output.setdefault(str(file).casefold(), path)
            if owner != path:
                return f"{file.name} is a result of {owner.name}. Rename one."
        return None

    def _find_mistake(self, main_file: Path, path: Path, series: Series) -> str | None:
        """Name the two mistakes that only a batch can make: a slice as the input, and another function's folder."""
        with suppress(ValueError, OSError):
            image = with_source(series, path)
            is_one_plane = set(image.dims).issubset("YXS")
            if self._needs_stacks and is_one_plane and not is_plain_folder(path):
                return "This is a single picture. If its folder is one stack, choose the folder above as the input."
            recorded_calls = steps_of(imread(main_file).attrs) if main_file.exists() else []
            # A result may have only the record that it inherits from its input.
            if recorded_calls and recorded_calls != steps_of(image.attrs):
                function = recorded_calls[-1].get("function")
                if function != self.entry.name:
                    return f"{main_file.name} was made by {function}. Choose another output folder."
        return None

    def _join_tables(self, rows: list[SummaryRow]) -> None:
        """Where the result is a table, put those of all inputs into one, to compare them in."""
        rows = [row for row in rows if row.output.endswith(".csv")]
        if not rows:
            return
        tables = {(row.input, row.series, row.stack): read_table(Path(row.output)) for row in rows}
        joined = pd.concat(tables, names=["input", "series", "stack", "row"]).droplevel("row")
        if not any(row.stack for row in rows):
            joined = joined.droplevel("stack")
        contents = [(self.target / f"{self.fields[0]}.csv", joined)]
        if self.entry.flag:
            flagged = joined[joined[self.entry.flag]]
            contents.append((self.target / f"{self.entry.flag}.csv", flagged))
            keys = {key[:2] for key in flagged.index}
            titles = {(row.input, row.stack): row.title for row in rows if (row.input, row.series) in keys}
            self._flagged_inputs[:] = titles.values()
        write_all(contents, overwrite=True, also_read=option_files(self.options))


def _result_name(input_name: str, contents: Contents, number: int) -> str:
    """The stacks of a folder are named for their wells and sites, and the series of a file are numbered."""
    if contents.has_stacks:
        return str(Path(input_name, contents.names[number] or contents.path.name))
    name = input_name or contents.path.resolve().name
    return f"{name}_series{number}" if len(contents.names) > 1 else name
