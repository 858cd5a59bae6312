"""The commands that are made from a catalogue entry: on one file, on no image, and on many files."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import xarray as xr
from cyclopts import Parameter

from napari_blurkit._batch.file_options import option_files, read_option_files
from napari_blurkit._batch.indexing import select_at
from napari_blurkit._batch.run import SUMMARY_FILE, Batch, SummaryRow
from napari_blurkit._catalogue.entry import Entry, Kind
from napari_blurkit._cli.execution import execution_context
from napari_blurkit._cli.flags import add_flags, as_flags, output_file_flags, output_switches
from napari_blurkit._cli.info import PATTERN_HELP
from napari_blurkit._core.progress import warn
from napari_blurkit.io.reading import list_contents, with_source
from napari_blurkit.io.writing import write_all

_InputFile = Annotated[Path, Parameter(name="IN", help="An image file, or a folder with a file for each slice.")]
_InputFolder = Annotated[str, Parameter(name="IN", help="A folder of images, or quoted wildcards such as '**/*.nd2'.")]
_OutputFolder = Annotated[Path, Parameter(name="OUT", help="The folder for the results and summary.csv.")]
_Series = Annotated[int, Parameter(help="Which image of IN to use, if it holds several.")]
_Pattern = Annotated[str | None, Parameter(help=PATTERN_HELP)]
_Suffix = Annotated[str, Parameter(help="The ending of the images written, which chooses their format.")]
_Overwrite = Annotated[bool, Parameter(negative=(), help="Replace files that exist.")]
_Redo = Annotated[bool, Parameter(negative=(), help="Redo results that exist, instead of skipping them.")]
_At = Annotated[
    tuple[str, ...],
    Parameter(
        help="Use only one place on some axes, such as C=1 Z=4.",
        negative=(),
        consume_multiple=True,
        show_default=False,
    ),
]
_Scheduler = Annotated[str | None, Parameter(help="The address of a dask scheduler, whose workers do the work.")]

_STATUS_WIDTH = 8
"""The column of a batch's report that says "done", "skipped" or "failed"."""


def make_file_command(entry: Entry) -> Callable[..., None]:
    """Make ``blurkit COMMAND IN OUT``."""
    main_output, *other_outputs = entry.outputs
    about_ending = "It ends in .csv." if main_output.kind is Kind.TABLE else "Its ending chooses the format."
    target_help = f"The file for the result ({main_output.title}). {about_ending}"

    def command(
        source: _InputFile,
        target: Annotated[Path, Parameter(name="OUT", help=target_help)],
        /,
        *,
        series: _Series = 0,
        pattern: _Pattern = None,
        overwrite: _Overwrite = False,
        at: _At = (),
        scheduler: _Scheduler = None,
        **options: Any,
    ) -> None:
        targets = _pop_targets(entry, target, options)
        with execution_context(entry.title, scheduler):
            image = select_at(_read_input(source, series, pattern), at)
            results = entry.results(image, **read_option_files(entry.function, options))
            inputs = [source, *option_files(options)]
            write_all(results.to_save(targets), overwrite=overwrite, also_read=inputs)
            verdict = results.verdict
        if verdict:
            print(verdict)

    return add_flags(command, entry, output_file_flags(other_outputs))


def make_table_command(entry: Entry) -> Callable[..., None]:
    """Make ``blurkit COMMAND [OUT]``, for a function that takes no image. Without OUT, it prints its table."""
    main_output, *other_outputs = entry.outputs
    target_help = f"A CSV file for the {main_output.title}."

    def command(
        target: Annotated[Path | None, Parameter(name="OUT", help=target_help)] = None,
        /,
        *,
        overwrite: _Overwrite = False,
        **options: Any,
    ) -> None:
        targets = _pop_targets(entry, target, options)
        with execution_context(entry.title, scheduler=None):
            results = entry.results(None, **options)
            write_all(results.to_save(targets), overwrite=overwrite)
        if target is None:
            print(results[main_output.field].to_string(index=False))
        print(results.verdict)

    return add_flags(command, entry, output_file_flags(other_outputs))


def make_batch_command(entry: Entry) -> Callable[..., int]:
    """Make ``blurkit batch COMMAND IN OUT``. Its exit status is 1 if any file failed."""
    main_output, *other_outputs = entry.outputs

    def command(
        source: _InputFolder,
        target: _OutputFolder,
        /,
        *,
        suffix: _Suffix = ".ome.tif",
        pattern: _Pattern = None,
        overwrite: _Redo = False,
        at: _At = (),
        scheduler: _Scheduler = None,
        **options: Any,
    ) -> int:
        fields = [main_output.field]
        for output in other_outputs:
            if options.pop(output.field, False):
                fields.append(output.field)
        batch = Batch(entry, source, target, options, fields, suffix, overwrite, at, pattern)
        with execution_context(entry.title, scheduler):
            rows = batch.run(_print_row)
        print(f"{batch.summarize(rows)} The table is in {target / SUMMARY_FILE}.")
        return int(any(row.status == "failed" for row in rows))

    return add_flags(command, entry, output_switches(other_outputs))


def _read_input(source: Path, series: int, pattern: str | None) -> xr.DataArray:
    contents = list_contents(source, pattern)
    if contents.has_stacks and series == 0:
        warn(
            f"{source} holds {len(contents.names)} stacks, of which this is the first, {contents.names[0]}. "
            "Choose another with --series, or do them all with blurkit batch."
        )
    return with_source(contents.open(series), source)


def _pop_targets(entry: Entry, main_target: Path | None, options: dict[str, Any]) -> dict[str, Path | None]:
    """Return the file for each output, by field. The flags that name them are taken out of `options`."""
    main_output, *other_outputs = entry.outputs
    targets = {main_output.field: main_target}
    for output in other_outputs:
        targets[output.field] = options.pop(output.field, None)
    return targets


def _print_row(row: SummaryRow) -> None:
    text = row.status.ljust(_STATUS_WIDTH) + row.input
    if row.stack:
        text += f": {row.stack}"
    if row.message:
        indent = " " * _STATUS_WIDTH
        text += f"\n{indent}{as_flags(row.message)}"
    print(text, flush=True)
