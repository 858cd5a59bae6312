"""A command's flags, made from the signature and the docstring of its function."""

import inspect
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast, get_args

from cyclopts import Parameter

from napari_blurkit._catalogue.entry import Entry, Output
from napari_blurkit._core.options import Given, Option, options_of

R = TypeVar("R")


def add_flags(command: Callable[..., R], entry: Entry, output_flags: list[inspect.Parameter]) -> Callable[..., R]:
    """Spell out the ``**options`` of `command` in its signature, which is how cyclopts learns of them."""
    declared = inspect.signature(command).parameters.values()
    positional = [parameter for parameter in declared if parameter.kind is parameter.POSITIONAL_ONLY]
    common_flags = [parameter for parameter in declared if parameter.kind is parameter.KEYWORD_ONLY]
    option_flags = [_option_flag(option) for option in options_of(entry.function).values()]
    parameters = [*positional, *output_flags, *option_flags, *common_flags]

    cast("Any", command).__signature__ = inspect.Signature(parameters)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    docstring = entry.function.__doc__ or ""
    command.__doc__ = docstring.splitlines()[0]
    return command


def output_file_flags(outputs: Sequence[Output]) -> list[inspect.Parameter]:
    """Make a flag for each output that names its file, such as ``--height FILE``."""
    return [
        _make_flag(output.field, Path | None, None, f"Also write the {output.title} to this file.")
        for output in outputs
    ]


def output_switches(outputs: Sequence[Output]) -> list[inspect.Parameter]:
    """Make a flag for each output that asks a batch for it, such as ``--height``."""
    return [_make_flag(output.field, bool, False, f"Also write each {output.title}.") for output in outputs]


def as_flags(message: str) -> str:
    """Write the pattern that a message suggests as it is typed in the shell."""
    return re.sub(r" pattern=(?=['\"])", " --pattern ", message)


def _option_flag(option: Option) -> inspect.Parameter:
    """Make the flag for one of the function's options. What a dock takes from a layer, a command takes from a file."""
    if option.given:
        is_required = option.default is inspect.Parameter.empty
        path_type = Path if is_required else Path | None
        return _make_flag(option.name, path_type, option.default, f"{option.help} {_describe_file(option.given)}")
    help_text = option.help
    if option.range:
        help_text += f" From {option.range.low:g} to {option.range.high:g}."
    is_tuple_of_any_length = Ellipsis in get_args(option.plain_type)
    takes_several = option.many or is_tuple_of_any_length
    return _make_flag(option.name, option.type, option.default, help_text, takes_several)


def _describe_file(given: Given) -> str:
    if given in (Given.IMAGE, Given.LABELS):
        return "An image file."
    if given is Given.TABLE:
        return "A CSV file."
    return f"A {given.name.title()} layer that napari saved as CSV."


def _make_flag(
    name: str, value_type: Any, default: object, help_text: str, takes_several: bool = False
) -> inspect.Parameter:
    # Only a switch that is on by default needs a "--no-" form, which None leaves to cyclopts.
    negative = None if default is True else ()
    settings = Parameter(help=help_text, negative=negative, consume_multiple=takes_several)
    annotation = Annotated[value_type, settings]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
