"""Which functions are offered, under which title, and what each result is. Docks and commands are built from this."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from pkgutil import resolve_name
from typing import Any

from napari_blurkit._core.errors import InputError


class Kind(Enum):
    """What a result's values mean, which decides how it is shown."""

    IMAGE = auto()
    """Intensities, in the source's units."""
    HEIGHT = auto()
    """Positions along the consumed axis."""
    FRACTION = auto()
    """From 0 to 1."""


@dataclass(frozen=True)
class Output:
    """One field of a function's result."""

    field: str
    title: str
    kind: Kind


@dataclass(frozen=True)
class Entry:
    """One function. Its options, defaults and help come from its signature and docstring."""

    name: str
    """As scripts reach it from the package."""
    command: str
    title: str
    consumes: str
    """The axis that the results no longer have."""
    outputs: tuple[Output, ...]
    """The main one first."""

    @property
    def function(self) -> Callable[..., Any]:
        """The function itself, imported only now."""
        return resolve_name(f"napari_blurkit:{self.name}")  # type: ignore[no-any-return]

    def results(self, array: Any, /, **options: Any) -> dict[str, Any]:
        """Call the function, and return its outputs by field."""
        result = self.function(array, **options)
        return {output.field: getattr(result, output.field) for output in self.outputs}


FUSE = Entry(
    "focus.fuse",
    command="fuse",
    title="Focus stack",
    consumes="Z",
    outputs=(
        Output("image", "fused", Kind.IMAGE),
        Output("height", "height", Kind.HEIGHT),
        Output("confidence", "confidence", Kind.FRACTION),
    ),
)

ENTRIES = (FUSE,)


def entry_for(function: Callable[..., Any]) -> Entry:
    """Find a function's entry."""
    for entry in ENTRIES:
        if entry.function is function:
            return entry
    offered = ", ".join(entry.name for entry in ENTRIES)
    raise InputError(f"{getattr(function, '__name__', function)} cannot be applied to a layer. These can: {offered}.")
