"""The batch itself: skip what is finished, carry on past a bad file, and leave a table of what happened."""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from napari_blurkit._batch.inputs import find_inputs
from napari_blurkit._catalogue import Entry
from napari_blurkit._core.errors import CancelledError, explain
from napari_blurkit._core.progress import Monitor, checkpoint, monitored, stage
from napari_blurkit.io.reading import open_series, with_source
from napari_blurkit.io.series import Series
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
    _makers: dict[str, Path] = field(default_factory=dict)
    """Which input each output so far belongs to."""

    def run(self, report: Callable[[Row], object]) -> list[Row]:
        """Work through the files, telling `report` about each. The summary is written even after Cancel."""
        image_writer(Path(f"result{self._ending}"))  # A wrong ending should fail once, not for every file.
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
        return rows

    @property
    def _ending(self) -> str:
        return "." + self.suffix.lstrip(".")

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
        main, *others = self.fields
        stems = {main: name} | {part: f"{name}_{part}" for part in others}
        files = {part: self.target.expanduser() / f"{stem}{self._ending}" for part, stem in stems.items()}
        for file in files.values():
            if (maker := self._makers.setdefault(str(file).casefold(), path)) != path:
                return Row(str(path), number, "failed", message=f"{file.name} is a result of {maker.name}. Rename one.")
        # A file under its final name is always whole.
        wanted = {part: file for part, file in files.items() if self.overwrite or not file.exists()}
        if not wanted:
            return Row(str(path), number, "skipped", str(files[main]))
        start = time.perf_counter()
        try:
            results = self.entry.results(with_source(series, path), **self.options)
            write_all([(file, results[part]) for part, file in wanted.items()], overwrite=self.overwrite)
        except CancelledError:
            raise
        except Exception as error:
            return Row(str(path), number, "failed", message=explain(error))
        return Row(str(path), number, "done", str(files[main]), round(time.perf_counter() - start, 2))


def tally(rows: Sequence[Row]) -> str:
    """Sum a batch up in one sentence."""
    counts = Counter(row.status for row in rows)
    return f"{counts['done']} done, {counts['skipped']} skipped, {counts['failed']} failed."
