"""What the names of a folder's files say about their order: ``cell_z03_c1_t2.tif``."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise, product
from typing import TypeAlias

_LABELS_BY_AXIS = {
    "T": ("t", "tp", "time"),
    "P": ("p", "s", "pos", "position", "xy"),
    "C": ("c", "ch", "w", "channel"),
    "Z": ("z", "slice", "plane"),
}
_AXIS_BY_LABEL = {label: axis for axis, labels in _LABELS_BY_AXIS.items() for label in labels}

_LABELLED_NUMBER = re.compile(
    rf"""
    (?<![^\W\d_])                   # Not after a letter:
    ({"|".join(_AXIS_BY_LABEL)})    # a label,
    [_=]?                           # perhaps a separator,
    (-?[0-9]+(?:\.[0-9]+)?)         # and a number.
    """,
    re.IGNORECASE | re.ASCII | re.VERBOSE,
)
_NUMBER = re.compile(r"((?:(?<=[_ ])-)?[0-9]+(?:\.[0-9]+)?(?=[uμnm]m)|[0-9]+)")
"""A sign and a decimal point count only in a length, such as ``-1.25um``. Elsewhere they are separators."""

_Position: TypeAlias = tuple[Fraction | int, ...]
"""A file's number on each axis."""


@dataclass(frozen=True)
class FileGrid:
    """An arrangement of files along some axes."""

    axes: str
    shape: tuple[int, ...]
    order: list[int]
    """Which of the names lies at each position of the grid, in C order."""
    gaps: str = ""
    """The axes whose numbering skips some values."""


class IncompleteGridError(ValueError):
    """The names describe a grid that has holes."""


def natural_key(name: str) -> tuple[list[str | Fraction], str]:
    """Sort numbers by their value and letters regardless of case, so that z2 comes before Z10."""
    # Text and numbers alternate, with text first.
    parts = _NUMBER.split(name.casefold())
    return [Fraction(part) if n % 2 else part for n, part in enumerate(parts)], name


def infer_grid(names: Sequence[str]) -> FileGrid:
    """Arrange names by their labelled numbers. Names without any make one axis, I, in natural order."""
    columns = _varying_numbers(names)
    axes = "".join(columns)
    # A lone "P" or "S" number is more likely a camera's counter than a stage position.
    if axes in ("", "P"):
        order = sorted(range(len(names)), key=lambda n: natural_key(names[n]))
        return FileGrid("I", (len(names),), order)

    gaps = "".join(axis for axis, numbers in columns.items() if _has_gaps(numbers))
    positions: list[_Position] = list(zip(*columns.values(), strict=True))
    if len(set(positions)) < len(names):
        # The numbers alone do not tell the files apart, so the rest of the name is one more axis.
        ranks = _rank_without_numbers(names)
        positions = [(rank, *position) for rank, position in zip(ranks, positions, strict=True)]
        axes = "I" + axes

    ticks = [sorted(set(numbers)) for numbers in zip(*positions, strict=True)]
    file_at = {position: n for n, position in enumerate(positions)}
    for n, position in enumerate(positions):
        if file_at[position] != n:
            raise IncompleteGridError(f"{names[n]} and {names[file_at[position]]} claim the same place")

    shape = tuple(map(len, ticks))
    order = []
    for position in product(*ticks):
        if position not in file_at:
            missing = _format_position(axes, position)
            raise IncompleteGridError(
                f"the names need {math.prod(shape)} files, not {len(names)}: one for {missing} is missing"
            )
        order.append(file_at[position])
    return FileGrid(axes, shape, order, gaps)


def _varying_numbers(names: Sequence[str]) -> dict[str, list[Fraction]]:
    """Return each name's number on every axis that all names have a label for, and that they do not all agree on."""
    parsed_names = [_parse_numbers(name) for name in names]
    columns = {}
    for axis in _LABELS_BY_AXIS:
        numbers = [parsed[axis] for parsed in parsed_names if axis in parsed]
        if len(numbers) < len(names) or len(set(numbers)) < 2:
            continue
        # Where every number has one, the dash is a separator, as in "z-01".
        if max(numbers) <= 0:
            numbers = [-number for number in numbers]
        columns[axis] = numbers
    return columns


def _parse_numbers(name: str) -> dict[str, Fraction]:
    return {_AXIS_BY_LABEL[label.lower()]: Fraction(number) for label, number in _LABELLED_NUMBER.findall(name)}


def _has_gaps(numbers: Sequence[Fraction]) -> bool:
    steps = {after - before for before, after in pairwise(sorted(set(numbers)))}
    return len(steps) > 1


def _rank_without_numbers(names: Sequence[str]) -> list[int]:
    """Rank the names in natural order, by what is left of each without its labelled numbers."""
    remainders = [_LABELLED_NUMBER.sub(r"\1", name).casefold() for name in names]
    distinct = sorted(set(remainders), key=natural_key)
    ranks = {remainder: rank for rank, remainder in enumerate(distinct)}
    return [ranks[remainder] for remainder in remainders]


def _format_position(axes: str, position: _Position) -> str:
    """Write a position as a name would have it, such as ``c1 z3``."""
    numbers = dict(zip(axes, position, strict=True))
    numbers.pop("I", None)
    return " ".join(f"{axis.lower()}{float(number):g}" for axis, number in numbers.items())
