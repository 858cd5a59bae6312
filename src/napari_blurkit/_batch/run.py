"""The batch itself: skip what is finished, carry on past a bad file, and leave a table of what happened."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from napari_blurkit._batch.file_options import given_files, with_files_read
from napari_blurkit._batch.indexing import taken_at
from napari_blurkit._batch.inputs import find_inputs
from napari_blurkit._catalogue.entry import Entry, Kind
from napari_blurkit._core.errors import CancelledError, explain
from napari_blurkit._core.options import check_options
from napari_blurkit._core.progress import Monitor, checkpoint, collecting_warnings, monitored, stage
from napari_blurkit._core.provenance import steps_of
from napari_blurkit.io.reading import imread, open_series, with_source
from napari_blurkit.io.series import Series
from napari_blurkit.io.table import read_table
from napari_blurkit.io.writing import image_writer, imwrite, write_all

SUMMARY = "summary.csv"


@dataclass(frozen=True)
class Row:
    """What happened to one image."""

    input: str
    series: int
    status: Literal["done", "skipped", "failed"]
    output: str = ""
    seconds: float = 0.0
    message: str = ""


@dataclass(frozen=True)
class Batch:
    """One function, with one set of options, on every series of many files."""

    entry: Entry
    source: str
    target: Path
    options: dict[str, Any]
    fields: Sequence[str]
    """The outputs to write, the main one first."""
    suffix: str
    overwrite: bool
    places: Sequence[str] = ()
    _makers: dict[str, Path] = field(default_factory=dict)
    """Which input each output so far belongs to."""

    def run(self, report: Callable[[Row], object]) -> list[Row]:
        """Work through the files, telling `report` about each. The summary is written even after Cancel."""
        image_writer(Path(f"result{self._ending}"))  # A wrong ending should fail once, not for every file.
        check_options(self.entry.function, self._read_options)
        inputs, rows = find_inputs(self.source, self.target), []
        try:
            for n, (name, path) in enumerate(inputs.items()):
                with stage(n / len(inputs), (n + 1) / len(inputs)):
                    for row in self._file(name, path):
                        rows.append(row)
                        report(row)
        finally:
            if rows:
                with monitored(Monitor()):
                    imwrite(self.target / SUMMARY, pd.DataFrame(rows), overwrite=True)
                    self._join_tables(rows)
        return rows

    @property
    def _ending(self) -> str:
        return "." + self.suffix.lstrip(".")

    @cached_property
    def _read_options(self) -> dict[str, Any]:
        return with_files_read(self.entry.function, self.options)

    def _path(self, name: str, field: str) -> Path:
        kind = next(output.kind for output in self.entry.outputs if output.field == field)
        ending = {Kind.TABLE: ".csv", Kind.PLOT: ".png"}.get(kind, self._ending)
        return (
            self.target.expanduser()
            / f"{name}{'' if field == self.fields[0] and kind.is_layer else '_' + field}{ending}"
        )

    def _join_tables(self, rows: list[Row]) -> None:
        """Where the result is a table, put those of all inputs into one, to compare them in."""
        made = [row for row in rows if row.output.endswith(".csv")]
        if tables := {(row.input, row.series): read_table(Path(row.output)) for row in made}:
            joined = pd.concat(tables, names=["input", "series", "row"]).droplevel("row")
            path = self.target / f"{self.fields[0]}.csv"
            write_all([(path, joined)], overwrite=True, also_read=given_files(self.options))

    def _file(self, name: str, path: Path) -> Iterator[Row]:
        checkpoint(0)
        try:
            found = open_series(path)
        except (ValueError, OSError) as error:
            yield Row(str(path), 0, "failed", message=explain(error))
            return
        for n, series in enumerate(found):
            with stage(n / len(found), (n + 1) / len(found)):
                row = self._series(f"{name}_series{n}" if len(found) > 1 else name, path, n, series)
            yield row

    def _series(self, name: str, path: Path, number: int, series: Series) -> Row:
        main, files = self.fields[0], {part: self._path(name, part) for part in self.fields}
        for file in files.values():
            if (maker := self._makers.setdefault(str(file).casefold(), path)) != path:
                return Row(str(path), number, "failed", message=f"{file.name} is a result of {maker.name}. Rename one.")
        if problem := self._obstacle(files[main], path, series):
            return Row(str(path), number, "failed", message=problem)
        # A file under its final name is always whole.
        wanted = {part: file for part, file in files.items() if self.overwrite or not file.exists()}
        if not wanted:
            return Row(str(path), number, "skipped", str(files[main]), message="Its results exist already.")
        start, warnings = time.perf_counter(), list[str]()
        try:
            with collecting_warnings(warnings):
                results = self.entry.results(taken_at(with_source(series, path), self.places), **self._read_options)
                write_all(results.to_save(wanted), overwrite=self.overwrite, also_read=given_files(self.options))
                verdict = results.verdict
        except CancelledError:
            raise
        except Exception as error:
            return Row(str(path), number, "failed", message=explain(error))
        message = " ".join(filter(None, (verdict, *dict.fromkeys(warnings))))
        return Row(str(path), number, "done", str(files[main]), round(time.perf_counter() - start, 2), message)

    def _obstacle(self, file: Path, path: Path, series: Series) -> str:
        """Name the two mistakes that only a batch can make."""
        with suppress(ValueError, OSError):
            image = with_source(series, path)
            if self.entry.consumes and set(image.dims) <= set("YXS") and not self.options.get("axes"):
                return "This is a single picture. If its folder is one stack, choose the folder above as the input."
            steps = steps_of(imread(file).attrs) if file.exists() else []
            if steps and steps != steps_of(image.attrs) and steps[-1].get("function") != self.entry.name:
                return f"{file.name} was made by {steps[-1].get('function')}. Choose another output folder."
        return ""


def tally(rows: Sequence[Row]) -> str:
    """Sum a batch up in one sentence."""
    counts = Counter(row.status for row in rows)
    return f"{counts['done']} done, {counts['skipped']} skipped, {counts['failed']} failed."
