"""A function's options, read from its signature and docstring, which are the only place that holds them."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, Literal, get_args, get_origin, get_type_hints

import docstring_parser

from napari_blurkit._core.errors import InputError


class Advanced:
    """In ``Annotated[...]``, marks an option that a dock folds away."""


@dataclass(frozen=True)
class Option:
    """One keyword-only parameter."""

    name: str
    type: Any
    default: Any
    help: str
    advanced: bool

    @property
    def choices(self) -> tuple[Any, ...]:
        """The values allowed, where the type lists them."""
        return get_args(self.type) if get_origin(self.type) is Literal else ()


@cache
def options_of(function: Callable[..., Any]) -> dict[str, Option]:
    """Describe each keyword-only parameter of `function`."""
    hints = get_type_hints(function, include_extras=True)
    docstring = docstring_parser.parse(inspect.getdoc(function) or "", docstring_parser.Style.NUMPYDOC)
    helps = {
        entry.arg_name: " ".join((entry.description or "").replace("``", "").split()) for entry in docstring.params
    }
    options = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY:
            kind, *marks = get_args(hints[name]) if get_origin(hints[name]) is Annotated else (hints[name],)
            options[name] = Option(name, kind, parameter.default, helps[name], Advanced in marks)
    return options


def check_choices(function: Callable[..., Any], values: Mapping[str, Any]) -> None:
    """Refuse a value that is not among its option's choices."""
    for name, option in options_of(function).items():
        if option.choices and name in values and values[name] not in option.choices:
            raise InputError(f"{name}={values[name]!r} is unknown. Choose from {', '.join(map(repr, option.choices))}.")
