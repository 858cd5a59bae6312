"""A function's options, read from its signature and docstring, which are the only place that holds them."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cache
from numbers import Integral, Real
from pkgutil import resolve_name
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import docstring_parser

from napari_blurkit._core.errors import InputError

M = TypeVar("M")

LIKE = "like"
"""The parameter through which a function that needs no image, such as a model, is given one for its calibration."""


class _Mark:
    """What may stand in ``Annotated[...]``. magicgui casts each to a dict, and these add nothing to it."""

    def __iter__(self) -> Iterator[tuple[str, object]]:
        return iter(())


@dataclass(frozen=True)
class _Flag(_Mark):
    name: str

    def __repr__(self) -> str:
        return self.name


Advanced = _Flag("Advanced")
"""In ``Annotated[...]``, marks an option that a dock folds away."""
Text = _Flag("Text")
"""In ``Annotated[...]``, marks an option that is typed."""
Pixelwise = _Flag("Pixelwise")
"""In ``Annotated[...]``, marks an image with a value for each of the main one's pixels, which a preview must crop."""


@dataclass(frozen=True)
class Range(_Mark):
    """In ``Annotated[...]``, the least and the greatest value of a number."""

    low: float
    high: float


@dataclass(frozen=True)
class Unset(_Mark):
    """In ``Annotated[...]``, what a dock calls None, if not "automatic"."""

    text: str


class Given(_Mark, Enum):
    """In ``Annotated[...]``, marks data that a dock takes from a layer, and the shell from a file."""

    IMAGE = auto()
    LABELS = auto()
    SHAPES = auto()
    POINTS = auto()
    VOXELS = auto()
    """Points with a coordinate on each axis of a stack, and not only on its plane."""
    TRACKS = auto()
    TABLE = auto()
    """A file in a dock too. The function reads it."""


Strength = Annotated[float, Range(0.01, 100)]
"""The option that every restoring function has: above 1 is sharper and noisier, and below it smoother."""


@dataclass(frozen=True)
class Option:
    """One parameter, other than the image that comes first."""

    name: str
    type: Any
    default: Any
    help: str
    advanced: bool = False
    range: Range | None = None
    given: Given | None = None
    unset: str = "automatic"
    pixelwise: bool = False

    @property
    def optional(self) -> bool:
        """Whether None is allowed."""
        return NoneType in get_args(self.type)

    @property
    def plain_type(self) -> Any:
        """The type without its ``| None``."""
        return get_args(self.type)[0] if get_origin(self.type) in (Union, UnionType) else self.type

    @property
    def many(self) -> bool:
        """Whether it takes a sequence of its choices."""
        return get_origin(self.type) is Sequence and bool(self.choices)

    @property
    def choices(self) -> tuple[Any, ...]:
        """The values allowed, where the type lists them."""
        kind = get_args(self.type)[0] if get_origin(self.type) is Sequence else self.type
        return get_args(kind) if get_origin(kind) is Literal else ()

    def check(self, value: Any) -> None:
        """Refuse a value that is not among the choices, or out of range."""
        chosen = value if self.many and not isinstance(value, str) else [value]
        for one in chosen:
            if self.choices and one not in self.choices:
                raise InputError(f"{self.name}={one!r} is unknown. Choose from {', '.join(map(repr, self.choices))}.")
        if self.range and not (value is None and self.optional):
            low, high = self.range.low, self.range.high
            is_whole = self.plain_type is int
            if not (isinstance(value, Integral if is_whole else Real) and low <= float(value) <= high):
                number = "whole number" if is_whole else "number"
                raise InputError(f"{self.name}={value!r} must be a {number} from {low:g} to {high:g}.")


@cache
def options_of(function: Callable[..., Any]) -> dict[str, Option]:
    """Describe each parameter of `function` that is keyword-only, or marked with a `Range`, as `Given` or as `Text`."""
    hints = get_type_hints(function, include_extras=True)
    helps = _parameter_helps(function)
    options = {}
    for name, parameter in inspect.signature(function).parameters.items():
        hint = hints[name]
        kind, *marks = get_args(hint) if get_origin(hint) is Annotated else (hint,)
        limits = _mark_of(Range, marks)
        given = _mark_of(Given, marks)
        unset = _mark_of(Unset, marks)
        is_option = parameter.kind is parameter.KEYWORD_ONLY or given or limits or Text in marks
        if is_option and name != LIKE:
            options[name] = Option(
                name=name,
                type=kind,
                default=parameter.default,
                help=helps[name],
                advanced=Advanced in marks,
                range=limits,
                given=given,
                unset=unset.text if unset else Option.unset,
                pixelwise=Pixelwise in marks,
            )
    return options


def _parameter_helps(function: Callable[..., Any]) -> dict[str, str]:
    """Return what the docstring says of each parameter, as one line of plain text."""
    docstring = docstring_parser.parse(inspect.getdoc(function) or "", docstring_parser.Style.NUMPYDOC)
    helps = {}
    for entry in docstring.params:
        text = (entry.description or "").replace("`", "")
        helps[entry.arg_name] = " ".join(text.split())
    return helps


def _mark_of(kind: type[M], marks: Sequence[object]) -> M | None:
    return next((mark for mark in marks if isinstance(mark, kind)), None)


def check_options(function: Callable[..., Any], values: Mapping[str, Any]) -> None:
    """Refuse any value that its option does not allow."""
    for name, option in options_of(function).items():
        if name in values:
            option.check(values[name])


def signature_for_widgets(function: Callable[..., Any]) -> inspect.Signature:
    """Mark each parameter with its widget, so that ``magicgui(function)`` builds a form that gives the same result.

    Left to itself, magicgui would turn None into 0, and round small numbers.
    """
    signature = inspect.signature(function)
    parameters = [
        parameter.replace(annotation=Annotated[parameter.annotation, _Widget(function, name)])
        for name, parameter in signature.parameters.items()
    ]
    return signature.replace(parameters=parameters)


@dataclass(frozen=True, eq=False)
class _Widget:
    """A parameter's widget options. The plugin, and with it napari, is imported only when magicgui asks for them."""

    function: Callable[..., Any]
    name: str

    def __iter__(self) -> Iterator[tuple[str, object]]:
        parameter_options = resolve_name("napari_blurkit.plugin.option_widgets:parameter_options")
        options: dict[str, object] = parameter_options(self.function, self.name)
        return iter(options.items())

    def __repr__(self) -> str:
        return "..."
