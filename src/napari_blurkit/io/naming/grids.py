"""Arranging the files of one stack along its axes, as far as they are whole."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import product
from typing import TypeAlias, TypeVar

from napari_blurkit.io.naming.fields import ABSENT, LABELLED_ROLES, ParsedName, Role, Value
from napari_blurkit.io.naming.numbers import steps_between

AXIS_BY_ROLE = {Role.NAME: "I", Role.PAGE: "I", Role.TIME: "T", Role.SITE: "P", Role.CHANNEL: "C", Role.SLICE: "Z"}
"""In the order of the axes."""
PLACE_ROLES = (Role.PAGE, Role.TIME, Role.CHANNEL, Role.SLICE)
_EXTENT_ROLES = (Role.PAGE, Role.TIME, Role.SLICE)

T = TypeVar("T")
Place: TypeAlias = tuple[Value, ...]


@dataclass(frozen=True)
class FileGrid:
    """The files of one stack."""

    name: str
    axes: str
    shape: tuple[int, ...]
    files: list[str]
    """In C order."""
    pattern: str
    channels: list[Value]
    """Along C. Where that is no axis, the one channel that the names may give."""
    increments: dict[str, set[Decimal]]
    """For T and Z, by how much the numbers in the names go up."""
    problem: str = ""
    """Why the files do not fill the grid, if they do not."""
    is_extra: bool = False
    """Whether these are channels that have fewer planes than the rest of their stack."""

    @property
    def gaps(self) -> str:
        """The axes that are unevenly numbered, by more than the rounding of decimals."""
        return "".join(axis for axis, steps in self.increments.items() if steps and 2 * max(steps) >= 3 * min(steps))

    def along(self, axis: str, items: Sequence[T]) -> Sequence[T]:
        """Of one item for each file, pick those along an axis, at the start of all the others."""
        if axis not in self.axes:
            return items[:1]
        index = self.axes.index(axis)
        stride = math.prod(self.shape[index + 1 :])
        return items[: stride * self.shape[index] : stride]


def make_grid(name: str, members: Sequence[ParsedName], roles: Iterable[Role] = PLACE_ROLES) -> FileGrid:
    """Make an axis of each role in which the files differ."""
    ticks = {role: sorted({member[role] for member in members}) for role in roles}
    channels = [channel for channel in ticks.get(Role.CHANNEL, []) if channel != ABSENT]
    ticks = {role: values for role, values in ticks.items() if len(values) > 1}
    ordered = sorted(members, key=lambda member: [member[role].key for role in ticks])
    numbered = [role for role in (Role.TIME, Role.SLICE) if role in ticks]
    return FileGrid(
        name,
        axes="".join(AXIS_BY_ROLE[role] for role in ticks),
        shape=tuple(map(len, ticks.values())),
        files=[member.file for member in ordered],
        pattern=ordered[-1].pattern,
        channels=channels,
        increments={AXIS_BY_ROLE[role]: steps_between(value.key for value in ticks[role]) for role in numbered},
        problem=_find_problem(ordered, ticks),
    )


def group_by(members: Iterable[ParsedName], roles: Sequence[Role]) -> list[list[ParsedName]]:
    """Group the files that agree in some roles, in the order of their values."""
    groups = defaultdict(list)
    for member in members:
        groups[member.values(roles)].append(member)
    return [groups[key] for key in sorted(groups)]


def places_of(members: Iterable[ParsedName], roles: Sequence[Role] = PLACE_ROLES) -> frozenset[Place]:
    """Return the places that the files fill."""
    return frozenset(member.values(roles) for member in members)


def unfinished_time_point(members: Sequence[ParsedName]) -> list[ParsedName]:
    """Return the files of the last time point, if it has only a part of what the one before it has."""
    time_points = group_by(members, [Role.TIME])
    if len(time_points) < 2:
        return []
    *earlier, last = [places_of(files, (Role.PAGE, Role.CHANNEL, Role.SLICE)) for files in time_points]
    return time_points[-1] if last < earlier[-1] and last not in earlier else []


def split_by_extent(members: Sequence[ParsedName]) -> list[list[ParsedName]]:
    """Separate the files that lack an axis, and channels that have other depths or times. The deepest come first."""
    by_axes = defaultdict(list)
    for member in members:
        by_axes[tuple(role in member.fields for role in LABELLED_ROLES)].append(member)
    parts = [part for alike in by_axes.values() for part in _split_channels(alike)]
    return sorted(parts, key=lambda part: (len(places_of(part, _EXTENT_ROLES)), len(part)), reverse=True)


def _split_channels(members: list[ParsedName]) -> list[list[ParsedName]]:
    parts: dict[frozenset[Place], list[ParsedName]] = defaultdict(list)
    for channel in group_by(members, [Role.CHANNEL]):
        parts[places_of(channel, _EXTENT_ROLES)] += channel
    everywhere = frozenset().union(*parts)
    if len(parts) > 1 and all(_is_block(places, everywhere) for places in parts):
        return list(parts.values())
    return [members]


def _is_block(places: frozenset[Place], everywhere: frozenset[Place]) -> bool:
    """Say whether some places fill a box without holes."""
    size = 1
    for own, every in zip(zip(*places, strict=True), zip(*everywhere, strict=True), strict=True):
        low, high = min(own), max(own)
        size *= sum(low <= value <= high for value in set(every))
    return size == len(places)


def _find_problem(ordered: Sequence[ParsedName], ticks: dict[Role, list[Value]]) -> str:
    file_at: dict[Place, str] = {}
    for member in ordered:
        owner = file_at.setdefault(member.values(ticks), member.file)
        if owner != member.file:
            return f"{owner} and {member.file} claim the same place"
    count = math.prod(map(len, ticks.values()))
    if count == len(ordered):
        return ""
    hole = next(place for place in product(*ticks.values()) if place not in file_at)
    missing = " ".join(_format_value(role, value) for role, value in zip(ticks, hole, strict=True))
    return f"the names need {count} files, not {len(ordered)}: one for {missing} is missing"


def _format_value(role: Role, value: Value) -> str:
    """Write a value as a name would have it, such as ``z3``."""
    return value.text or f"{role}{value.number}"
