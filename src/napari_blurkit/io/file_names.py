"""What the names of a folder's files say about their order: ``cell_z03_c1_t2.tif``."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise, product

_AXES = {
    "T": ("t", "tp", "time"),
    "P": ("p", "s", "pos", "position", "xy"),
    "C": ("c", "ch", "w", "channel"),
    "Z": ("z", "slice", "plane"),
}
_AXIS_OF = {word: axis for axis, words in _AXES.items() for word in words}
_FIELD = re.compile(rf"(?<![^\W\d_])({'|'.join(_AXIS_OF)})[_=]?(-?[0-9]+(?:\.[0-9]+)?)", re.IGNORECASE | re.ASCII)
_NUMBER = re.compile(r"((?:(?<=[_ ])-)?[0-9]+(?:\.[0-9]+)?(?=[uμnm]m)|[0-9]+)")
"""A sign and a decimal point count only in a length, such as ``-1.25um``. Elsewhere they are separators."""


@dataclass(frozen=True)
class Grid:
    """An arrangement of files."""

    axes: str
    shape: tuple[int, ...]
    order: list[int]
    """Which of the names lies at each place of the grid, in C order."""
    gaps: str = ""
    """The axes whose numbering skips some values."""


class IncompleteGridError(ValueError):
    """The names describe a grid that has holes."""


def natural_key(name: str) -> tuple[list[str | Fraction], str]:
    """Sort numbers by their value and letters regardless of case, so that z2 comes before Z10."""
    parts = _NUMBER.split(name.casefold())
    return [Fraction(part) if n % 2 else part for n, part in enumerate(parts)], name


def arrange(names: Sequence[str]) -> Grid:
    """Arrange names by their labelled numbers. Names without any make one axis, I, in natural order."""
    fields = [{_AXIS_OF[word.lower()]: Fraction(number) for word, number in _FIELD.findall(name)} for name in names]
    axes = "".join(axis for axis in _AXES if all(axis in f for f in fields) and len({f[axis] for f in fields}) > 1)
    # A lone "P" or "S" number is more likely a camera's counter than a stage position.
    if axes in ("", "P"):
        return Grid("I", (len(names),), sorted(range(len(names)), key=lambda n: natural_key(names[n])))

    # Where every number has one, the dash is a separator, as in "z-01".
    signs = {axis: -1 if all(f[axis] <= 0 for f in fields) else 1 for axis in axes}
    places: list[tuple[Fraction | int, ...]] = [tuple(signs[axis] * f[axis] for axis in axes) for f in fields]
    values = [sorted(set(column)) for column in zip(*places, strict=True)]
    steps = [{b - a for a, b in pairwise(numbers)} for numbers in values]
    gaps = "".join(axis for axis, sizes in zip(axes, steps, strict=True) if len(sizes) > 1)
    if len(set(places)) < len(names):
        # The numbers alone do not tell the files apart, so the rest of the name is one more axis.
        rests = [_FIELD.sub(r"\1", name).casefold() for name in names]
        ranks = {rest: n for n, rest in enumerate(sorted(set(rests), key=natural_key))}
        places = [(ranks[rest], *place) for rest, place in zip(rests, places, strict=True)]
        axes, values = "I" + axes, [list(ranks.values()), *values]

    index, shape = {place: n for n, place in enumerate(places)}, tuple(map(len, values))
    if len(index) < len(names):
        twin = next(n for n, place in enumerate(places) if index[place] != n)
        raise IncompleteGridError(f"{names[twin]} and {names[index[places[twin]]]} claim the same place")
    if len(index) < math.prod(shape):
        hole = next(place for place in product(*values) if place not in index)
        where = " ".join(
            f"{axis.lower()}{float(number):g}" for axis, number in zip(axes, hole, strict=True) if axis != "I"
        )
        raise IncompleteGridError(
            f"the names need {math.prod(shape)} files, not {len(names)}: one for {where} is missing"
        )
    return Grid(axes, shape, [index[place] for place in product(*values)], gaps)
