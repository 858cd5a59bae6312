"""From the names of a folder's files to its stacks, and to what the user should be told about them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

from napari_blurkit._core.errors import InputError
from napari_blurkit.io.naming.companions import find_companions
from napari_blurkit.io.naming.fields import ABSENT, STACK_ROLES, ParsedName, Role, list_briefly
from napari_blurkit.io.naming.grids import (
    AXIS_BY_ROLE,
    FileGrid,
    group_by,
    make_grid,
    places_of,
    split_by_extent,
    unfinished_time_point,
)
from napari_blurkit.io.naming.inference import in_natural_order
from napari_blurkit.io.naming.parsing import parse_names
from napari_blurkit.io.naming.patterns import parse_by_pattern

STRAYS = "their names are unlike the rest"

Stack = list[ParsedName]


@dataclass
class Layout:
    """How the files of a folder make stacks."""

    grids: list[FileGrid] = field(default_factory=list)
    joined: FileGrid | None = None
    """All the stacks along an axis P or I, if they are alike and are not the wells of a plate."""
    is_plate: bool = False
    left_out: dict[str, list[str]] = field(default_factory=dict)
    """The files that are in no stack, by the words that say why."""
    remarks: list[str] = field(default_factory=list)
    """Sentences about what was assumed."""


@lru_cache(maxsize=4)
def arrange(files: tuple[str, ...], pattern: str | None = None) -> Layout:
    """Sort files, given by their paths below a folder, into stacks. The result is shared, and must not be changed."""
    layout = Layout()
    parsed = _parse_freely(files, layout) if pattern is None else _parse_as_told(files, pattern, layout)
    stacks = group_by(parsed, STACK_ROLES)
    if pattern is None:
        stacks = _settle_single_files(stacks, layout)
    layout.is_plate = any(Role.WELL in stack[0].fields for stack in stacks)
    stacks = _drop_unfinished(stacks, layout, keeps_last=pattern is not None)
    layout.grids = _make_grids(stacks, layout)
    layout.joined = _join(stacks, layout)
    _remark_on_guessed_names(stacks, layout)
    return layout


def as_one_stack(files: Sequence[str]) -> Layout:
    """Put files along one axis, I, in natural order."""
    return Layout([make_grid("", in_natural_order(files))])


def _parse_as_told(files: Sequence[str], pattern: str, layout: Layout) -> list[ParsedName]:
    parsed = parse_by_pattern(files, pattern)
    if not parsed:
        raise InputError(f"No file fits the pattern {pattern!r}. The names are like {files[0]!r}.")
    fitting = {name.file for name in parsed}
    _leave_out(layout, "they do not fit the pattern", [file for file in files if file not in fitting])
    return parsed


def _parse_freely(files: Sequence[str], layout: Layout) -> list[ParsedName]:
    for kind, companions in find_companions(files).items():
        _leave_out(layout, f"they seem to be {kind}", companions)
    left_out = {file for companions in layout.left_out.values() for file in companions}
    parsed, doubts = parse_names([file for file in files if file not in left_out])
    for pattern, assumption in doubts.items():
        layout.remarks.append(f"{assumption}. {_how_to_overrule(pattern)}.")
    return parsed


def _how_to_overrule(pattern: str) -> str:
    return f"If that is wrong, change the fields in pattern={pattern!r}"


def _leave_out(layout: Layout, reason: str, files: Sequence[str]) -> None:
    if files:
        layout.left_out.setdefault(reason, []).extend(files)


def _settle_single_files(stacks: list[Stack], layout: Layout) -> list[Stack]:
    """A file that is alone in its stack is a stray, unless all are, as in a selection from several folders."""
    singles = [stack[0].file for stack in stacks if len(stack) == 1 and not stack[0].has_location]
    others = [stack for stack in stacks if len(stack) > 1 or stack[0].has_location]
    if not others:
        return [in_natural_order(singles)]
    _leave_out(layout, STRAYS, singles)
    return others


def _drop_unfinished(stacks: list[Stack], layout: Layout, *, keeps_last: bool) -> list[Stack]:
    """Leave out what an acquisition was working on when it was stopped: a time point, or else the last site."""
    reason = "the acquisition seems to have stopped before their stack was whole"
    whole = []
    for stack in stacks:
        unfinished = {name.file for name in unfinished_time_point(stack)}
        _leave_out(layout, reason, sorted(unfinished))
        whole.append([name for name in stack if name.file not in unfinished])
    if len(whole) < 2 or not all(stack[0].has_location for stack in whole):
        return whole

    *others, last = [places_of(stack, (Role.PAGE, Role.CHANNEL, Role.SLICE)) for stack in whole]
    # Of two sites, one may just be thinner. The stacks of a plate are all alike.
    is_regular = len(set(others)) == 1 and (len(others) > 1 or layout.is_plate)
    if is_regular and last < others[0] and not keeps_last:
        _leave_out(layout, reason, [name.file for name in whole.pop()])
    most = max(map(len, whole))
    short = [title for title, stack in zip(_titles(whole), whole, strict=True) if len(stack) < most]
    if short:
        layout.remarks.append(f"some stacks have fewer files, and may be unfinished: {list_briefly(short)}.")
    return whole


def _make_grids(stacks: Sequence[Stack], layout: Layout) -> list[FileGrid]:
    """Make the grid of each stack. Those of channels with fewer planes than the rest follow them all."""
    grids = []
    smaller = []
    for title, stack in zip(_titles(stacks), stacks, strict=True):
        main, *others = split_by_extent(stack)
        grids.append(make_grid(title, main))
        smaller += [_extra_grid(title, other) for other in others]
    if smaller:
        names = list_briefly(grid.name for grid in smaller)
        layout.remarks.append(f"some files have fewer planes than the rest, and are series of their own: {names}.")
    return _with_distinct_names(grids + smaller)


def _extra_grid(title: str, members: Stack) -> FileGrid:
    """Name the files that do not fit the rest of their stack for their first channel."""
    channel = min(name[Role.CHANNEL] for name in members)
    suffix = "other" if channel == ABSENT else channel.text or f"c{channel.number}"
    return replace(make_grid(f"{title}_{suffix}".lstrip("_"), members), is_extra=True)


def _with_distinct_names(grids: Sequence[FileGrid]) -> list[FileGrid]:
    """Results are named for their stacks, on file systems that may ignore letter case."""
    taken = set()
    renamed = []
    for number, grid in enumerate(grids):
        name = grid.name
        while name.casefold() in taken:
            name += f"_{number}"
        taken.add(name.casefold())
        renamed.append(replace(grid, name=name))
    return renamed


def _titles(stacks: Sequence[Stack]) -> list[str]:
    """Name each stack by what tells it from the others. In a plate, that is always its well and site."""
    firsts = [stack[0] for stack in stacks]
    roles = [role for role in STACK_ROLES if len({first[role] for first in firsts}) > 1]
    if roles and any(Role.WELL in first.fields for first in firsts):
        roles = [role for role in STACK_ROLES if role in roles or role is not Role.NAME]
    return ["_".join(filter(None, (first[role].text for role in roles))) for first in firsts]


def _join(stacks: Sequence[Stack], layout: Layout) -> FileGrid | None:
    members = [name for stack in stacks for name in stack]
    if len(stacks) < 2 or len(layout.grids) > len(stacks) or any(Role.PAGE in name.fields for name in members):
        return None
    has_one_name = len({name[Role.NAME] for name in members}) == 1
    is_plain = has_one_name or all(name.is_guess for name in members)
    if not is_plain or len({name[Role.WELL] for name in members}) > 1:
        return None
    joined = make_grid("", members, AXIS_BY_ROLE)
    return None if joined.problem else joined


def _remark_on_guessed_names(stacks: Sequence[Stack], layout: Layout) -> None:
    guessed = {stack[0][Role.NAME]: stack[0].pattern for stack in stacks if stack[0].is_guess}
    if len(guessed) < 2:
        return
    names = list_briefly(name.text or "one with no name" for name in guessed)
    pattern = next(iter(guessed.values()))
    remark = f"these were taken for separate stacks: {names}. {_how_to_overrule(pattern)}"
    if "{name}" in pattern:
        remark += ", such as {name} to {c} for channels"
    layout.remarks.append(f"{remark}.")
