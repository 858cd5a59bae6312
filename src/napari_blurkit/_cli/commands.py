"""A command for each catalogue entry, with flags made from the function's signature."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from cyclopts import Parameter

from napari_blurkit._batch.file_options import given_files, with_files_read
from napari_blurkit._batch.indexing import taken_at
from napari_blurkit._batch.run import SUMMARY, Batch, Row, tally
from napari_blurkit._catalogue.entry import Entry, Kind, Output
from napari_blurkit._cli.execution import session
from napari_blurkit._core.options import Given, Option, options_of
from napari_blurkit.io.reading import imread
from napari_blurkit.io.writing import write_all

R = TypeVar("R")
_At = Annotated[
    tuple[str, ...],
    Parameter(
        help="Use only one place on some axes, such as C=1 Z=4.", negative=(), consume_multiple=True, show_default=False
    ),
]
_Scheduler = Annotated[str | None, Parameter(help="The address of a dask scheduler, whose workers do the work.")]


def file_command(entry: Entry) -> Callable[..., None]:
    """Make ``blurkit COMMAND IN OUT``."""
    main, *others = entry.outputs
    ending = "It ends in .csv." if main.kind is Kind.TABLE else "Its ending chooses the format."

    def command(
        source: Annotated[Path, Parameter(name="IN", help="An image file, or a folder with a file for each slice.")],
        target: Annotated[Path, Parameter(name="OUT", help=f"The file for the {main.title}. {ending}")],
        /,
        *,
        series: Annotated[int, Parameter(help="Which image of IN to use, if it holds several.")] = 0,
        overwrite: Annotated[bool, Parameter(negative=(), help="Replace files that exist.")] = False,
        at: _At = (),
        scheduler: _Scheduler = None,
        **options: Any,
    ) -> None:
        targets = {main.field: target} | {output.field: options.pop(output.field, None) for output in others}
        with session(entry.title, scheduler):
            results = entry.results(taken_at(imread(source, series), at), **with_files_read(entry.function, options))
            write_all(results.to_save(targets), overwrite=overwrite, also_read=[source, *given_files(options)])
            verdict = results.verdict
        if verdict:
            print(verdict)

    return _with_flags(command, entry, _file_flags(others))


def plain_command(entry: Entry) -> Callable[..., None]:
    """Make ``blurkit COMMAND [OUT]``, for a function that takes no image."""
    main, *others = entry.outputs

    def command(
        target: Annotated[Path | None, Parameter(name="OUT", help=f"A CSV file for the {main.title}.")] = None,
        /,
        *,
        overwrite: Annotated[bool, Parameter(negative=(), help="Replace files that exist.")] = False,
        **options: Any,
    ) -> None:
        targets = {main.field: target} | {output.field: options.pop(output.field, None) for output in others}
        with session(entry.title, None):
            results = entry.results(None, **options)
            write_all(results.to_save(targets), overwrite=overwrite)
        if target is None:
            print(results[main.field].to_string(index=False))
        print(results.verdict)

    return _with_flags(command, entry, _file_flags(others))


def batch_command(entry: Entry) -> Callable[..., int]:
    """Make ``blurkit batch COMMAND IN OUT``."""
    main, *others = entry.outputs

    def command(
        source: Annotated[
            str, Parameter(name="IN", help="A folder of images, or a quoted pattern such as '**/*.nd2'.")
        ],
        target: Annotated[Path, Parameter(name="OUT", help="The folder for the results and summary.csv.")],
        /,
        *,
        suffix: Annotated[
            str, Parameter(help="The ending of the images written, which chooses their format.")
        ] = ".ome.tif",
        overwrite: Annotated[
            bool, Parameter(negative=(), help="Redo results that exist, instead of skipping them.")
        ] = False,
        at: _At = (),
        scheduler: _Scheduler = None,
        **options: Any,
    ) -> int:
        fields = [main.field, *(output.field for output in others if options.pop(output.field, False))]
        with session(entry.title, scheduler):
            rows = Batch(entry, source, target, options, fields, suffix, overwrite, at).run(_report)
        print(f"{tally(rows)} The table is in {target / SUMMARY}.")
        return int(any(row.status == "failed" for row in rows))

    outputs = [_flag(output.field, bool, False, f"Also write each {output.title}.") for output in others]
    return _with_flags(command, entry, outputs)


def _file_flags(outputs: list[Output]) -> list[inspect.Parameter]:
    return [
        _flag(output.field, Path | None, None, f"Also write the {output.title} to this file.") for output in outputs
    ]


def _report(row: Row) -> None:
    print(f"{row.status:8}{row.input}", row.message, sep="\n        " if row.message else "", flush=True)


def _flag(name: str, kind: Any, default: Any, text: str, many: bool = False) -> inspect.Parameter:
    settings = Parameter(help=text, negative=None if default is True else (), consume_multiple=many)
    annotation = Annotated[kind, settings]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _option_flag(option: Option) -> inspect.Parameter:
    if option.given:
        saved = f"A {option.given.name.title()} layer that napari saved as CSV."
        source = {Given.IMAGE: "An image file.", Given.LABELS: "An image file.", Given.TABLE: "A CSV file."}.get(
            option.given, saved
        )
        return _flag(
            option.name,
            Path if option.default is inspect.Parameter.empty else Path | None,
            option.default,
            f"{option.help} {source}",
        )
    limits = f" From {option.range.low:g} to {option.range.high:g}." if option.range else ""
    return _flag(
        option.name,
        option.type,
        option.default,
        option.help + limits,
        option.many or ... in get_args(option.plain_type),
    )


def _with_flags(command: Callable[..., R], entry: Entry, outputs: list[inspect.Parameter]) -> Callable[..., R]:
    """Spell out the ``**options`` of `command`, which is how cyclopts learns of them."""
    own = [p for p in inspect.signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
    options = [_option_flag(option) for option in options_of(entry.function).values()]
    count = sum(parameter.kind is parameter.POSITIONAL_ONLY for parameter in own)
    parameters = [*own[:count], *outputs, *options, *own[count:]]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    command.__doc__ = (entry.function.__doc__ or "").splitlines()[0]
    return command
