"""Telling what each column of some names means: first from labels and known words, then from how the rest vary."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import product

from napari_blurkit.io.naming.columns import Column, is_well
from napari_blurkit.io.naming.fields import LABELLED_ROLES, Role, Value
from napari_blurkit.io.naming.vocabulary import COUNTER_LABELS, DYE, FRAME_LABELS, ROLE_BY_LABEL

_MOST_CHANNELS = 4
"""A higher number after a C, if it is the lowest, is a column of a plate."""
_MOST_CHANNEL_WORDS = 6
_FEWEST_SLICES = 4
"""A last number with fewer values than this may count channels or repeats, while an earlier one counts the slices."""


@dataclass
class Roles:
    """What the columns of some names mean. One that has no role is constant, or says nothing new."""

    columns: list[Column]
    by_column: dict[Column, Role] = field(default_factory=dict)
    doubt: str = ""
    """What was assumed, where the names could well mean something else."""

    def having(self, *roles: Role) -> list[Column]:
        """List the columns that have one of the roles."""
        return [column for column in self.columns if self.by_column.get(column) in roles]

    def varies(self, *roles: Role) -> bool:
        """Say whether the names differ in one of the roles."""
        return any(column.count > 1 for column in self.having(*roles))

    def free(self) -> list[Column]:
        """List the columns that vary and have no role yet."""
        return [column for column in self.columns if column.count > 1 and column not in self.by_column]

    def places(self, *more: Column) -> list[tuple[Value, ...]]:
        """Return what each name says in the columns that have a role, and in some `more`."""
        return _rows([*self.by_column, *more], len(self.columns[0].values))


def assign_roles(columns: list[Column]) -> Roles:
    """Give roles to the columns until they tell all the names apart."""
    roles = Roles(columns)
    _assign_wells(roles)
    _assign_labelled_axes(roles)
    _assign_channel_words(roles)
    _drop_time_stamp(roles)
    _assign_labelled_stacks(roles)
    if roles.varies(Role.SLICE):
        _assign_repeats(roles)
    elif _has_twins(roles.places()):
        _assign_counter(roles)
    return roles


def _assign_wells(roles: Roles) -> None:
    """A letter and a number are a well if the letter varies, or if they are written as on a plate."""
    candidates = [column for column in roles.columns if column.kind == "well"]
    candidates = candidates or [column for column in roles.columns if _is_plate_row(column, roles.columns)]
    if not candidates:
        return
    well = max(candidates, key=lambda column: column.count)
    well.values = [Value.of(text) for text in well.texts]
    well.label = ""
    roles.by_column[well] = Role.WELL
    if well.count > 1 and not roles.free():
        roles.doubt = f"{well.texts[0]} was taken for a well, so each file is an image of its own"


def _is_plate_row(column: Column, columns: Sequence[Column]) -> bool:
    others = [other for other in columns if other is not column]
    if not (column.label.isupper() and all(map(is_well, set(column.texts)))):
        return False
    if not any(other.count > 1 for other in others):
        return False
    role = ROLE_BY_LABEL.get(column.word)
    is_padded = all(len(text) == len("A01") for text in column.texts)
    if not is_padded:
        return role is None and column.count > 1
    if role is not Role.CHANNEL:
        return True
    has_rival = any(other.kind == "dye" or ROLE_BY_LABEL.get(other.word) is role for other in others)
    comes_first = all(other.count == 1 for other in columns[: columns.index(column)])
    return has_rival or (comes_first and int(min(column.texts)[1:]) > _MOST_CHANNELS)


def _assign_labelled_axes(roles: Roles) -> None:
    """Of several columns with the label of one axis, the last that varies has it."""
    for role in LABELLED_ROLES:
        labelled = [column for column in roles.columns if ROLE_BY_LABEL.get(column.word) is role]
        varying = [column for column in labelled if column.count > 1]
        if labelled:
            column = (varying or labelled)[-1]
            column.values = [Value(value.key) for value in column.values]
            roles.by_column[column] = role


def _assign_channel_words(roles: Roles) -> None:
    """Dyes are the channels, or the names of channels that have a number as well."""
    dyes = next((column for column in reversed(roles.free()) if _names_channels(column)), None)
    if dyes is None:
        return
    numbered = next(iter(roles.having(Role.CHANNEL)), None)
    if numbered is None or numbered.count == 1:
        roles.by_column = {column: role for column, role in roles.by_column.items() if column is not numbered}
        roles.by_column[dyes] = Role.CHANNEL
    elif len(set(zip(numbered.values, dyes.values, strict=True))) == numbered.count:
        numbered.values = [Value(n.key, dye.text) for n, dye in zip(numbered.values, dyes.values, strict=True)]


def _names_channels(column: Column) -> bool:
    values = set(column.values)
    return column.kind != "number" and 2 * sum(bool(DYE.fullmatch(value.text)) for value in values) >= len(values)


def _drop_time_stamp(roles: Roles) -> None:
    """A time that each slice or channel has to itself, as in ``z1_t0.5`` and ``z2_t1.0``, is no axis."""
    for time, other in product(roles.having(Role.TIME), roles.having(Role.SLICE, Role.CHANNEL)):
        if other.count > 1 and len(set(zip(time.values, other.values, strict=True))) == time.count:
            roles.by_column.pop(time, None)


def _assign_labelled_stacks(roles: Roles) -> None:
    """Find the sites, and the wells and series that are numbered."""
    for column in roles.columns:
        role = ROLE_BY_LABEL.get(column.word)
        if column in roles.by_column or role not in (Role.SITE, Role.WELL, Role.NAME):
            continue
        is_in_plate = bool(roles.having(Role.WELL))
        if column.word in FRAME_LABELS:
            is_sure = is_in_plate or roles.varies(Role.SLICE)
        elif column.word in COUNTER_LABELS or role is Role.NAME:
            is_sure = is_in_plate or _has_twins(column.values)
        else:
            is_sure = True
        if is_sure and (column.count > 1 or is_in_plate):
            roles.by_column[column] = role


def _assign_repeats(roles: Roles) -> None:
    """Beside numbered slices, whatever else is needed to tell the files apart names a stack."""
    for column in _needed(roles.free(), roles.places()):
        if _is_per_file(column):
            column.values = _split_into_runs(column, roles.places())
        if _may_name_channels(column, roles):
            roles.by_column[column] = Role.CHANNEL
            roles.doubt = f"the word {column.values[0].text} was taken for a channel, and not for a stack's name"
        else:
            roles.by_column[column] = _stack_role(column, roles)


def _stack_role(column: Column, roles: Roles) -> Role:
    """A number that tells stacks apart is a site if it follows a well."""
    earlier = roles.columns[: roles.columns.index(column)]
    follows_well = any(well in earlier for well in roles.having(Role.WELL))
    return Role.SITE if column.kind == "number" and follows_well else Role.NAME


def _may_name_channels(column: Column, roles: Roles) -> bool:
    """A stack's name comes first. A few words that follow a well, a site or a slice are more likely channels."""
    if column.kind != "text" or column.count > _MOST_CHANNEL_WORDS or roles.having(Role.CHANNEL):
        return False
    earlier = roles.columns[: roles.columns.index(column)]
    follows_place = any(other in earlier for other in roles.having(Role.WELL, Role.SITE, Role.SLICE))
    is_in_every_place = len(column.values) == column.count * len(set(roles.places()))
    return follows_place and is_in_every_place and all(value.text for value in column.values)


def _assign_counter(roles: Roles) -> None:
    """Where no label marks the slices, find the number that counts them, and what tells one bracket from another."""
    free = roles.free()
    counter = _find_counter(free)
    if counter is None:
        is_page = roles.varies(Role.CHANNEL) and not roles.varies(Role.TIME)
        for column in free:
            roles.by_column[column] = Role.PAGE if is_page else Role.NAME
        return

    others = [column for column in free if column is not counter]
    needed = _needed(others, roles.places(counter))
    if not _starts_again(counter, roles.places(*needed)):
        needed = []
    # A camera's counter runs on from one bracket to the next, so a word before it is never needed, but still counts.
    leading = [column for column in free[: free.index(counter)] if _is_word(column, roles) and not _is_per_file(column)]
    for column in [*needed, *leading]:
        if _is_per_file(column):
            column.values = _split_into_runs(column, roles.places(counter))
        roles.by_column[column] = _stack_role(column, roles)
    _count_pages(roles, counter)
    if roles.having(Role.WELL) and not roles.having(Role.SITE) and counter.kind == "number":
        roles.doubt = f"the number {counter.texts[0].lstrip('-')} was taken for a slice, and not for a site"


def _find_counter(free: Sequence[Column]) -> Column | None:
    numbers = [column for column in free if column.kind == "number"]
    stamps = [column for column in free if column.kind == "stamp"]
    letters = [column for column in free if all(len(value.text) == 1 for value in set(column.values))]
    candidates = [column for column in free if column in numbers or column in letters] if numbers else stamps
    long = [column for column in candidates if column.count >= _FEWEST_SLICES]
    return next(reversed(long or candidates), None)


def _count_pages(roles: Roles, counter: Column) -> None:
    """Order the files of each stack by all that is left, or by their rank if no two channels share a number."""
    rest = roles.free()
    is_running = not _has_twins(counter.values) and roles.varies(*LABELLED_ROLES)
    if is_running:
        counter.values = _rank_within(_rows(rest, len(counter.values)), roles.places())
        rest = [counter]
    elif roles.varies(*LABELLED_ROLES):
        rest = [counter, *_needed([column for column in rest if column is not counter], roles.places(counter))]
    for column in rest:
        roles.by_column[column] = Role.PAGE


def _needed(candidates: Sequence[Column], places: Sequence[Hashable]) -> list[Column]:
    """Choose columns until no two names have the same place, trying those with the fewest values first."""
    needed = []
    for column in sorted(candidates, key=lambda column: column.count):
        refined = list(zip(places, column.values, strict=True))
        if len(set(refined)) > len(set(places)):
            needed.append(column)
            places = refined
    return needed


def _starts_again(counter: Column, stacks: Sequence[Hashable]) -> bool:
    """Say whether a counter serves several stacks, rather than repeating a value by chance, as milliseconds do."""
    starts: dict[Hashable, Value] = {}
    for stack, value in zip(stacks, counter.values, strict=True):
        starts[stack] = min(value, starts.get(stack, value))
    return len(set(starts.values())) == 1 or 4 * counter.count <= 3 * len(counter.values)


def _is_word(column: Column, roles: Roles) -> bool:
    """Say whether a column is text, or a number that ends a word, as in ``stack2``."""
    if column.kind != "number":
        return column.kind != "stamp"
    index = roles.columns.index(column)
    before = roles.columns[index - 1].texts[0] if index else ""
    return (before + column.label)[-1:].isalpha() and column.texts[0][0] != "-"


def _is_per_file(column: Column) -> bool:
    return 2 * column.count > len(column.values) and column.kind in ("number", "stamp")


def _split_into_runs(column: Column, places: Sequence[Hashable]) -> list[Value]:
    """Go through the files in the order of their time stamps, and begin another stack when a place recurs."""
    runs = list(column.values)
    first = min(column.values)
    seen: set[Hashable] = set()
    for n in sorted(range(len(runs)), key=runs.__getitem__):
        if places[n] in seen:
            first = column.values[n]
            seen.clear()
        seen.add(places[n])
        runs[n] = first
    return runs


def _rank_within(order: Sequence[tuple[Value, ...]], groups: Sequence[Hashable]) -> list[Value]:
    ranks = [Value(())] * len(order)
    counts: dict[Hashable, int] = defaultdict(int)
    for n in sorted(range(len(order)), key=order.__getitem__):
        ranks[n] = Value(("", Decimal(counts[groups[n]])))
        counts[groups[n]] += 1
    return ranks


def _rows(columns: Sequence[Column], count: int) -> list[tuple[Value, ...]]:
    return list(zip(*(column.values for column in columns), strict=True)) or [()] * count


def _has_twins(values: Sequence[Hashable]) -> bool:
    return len(set(values)) < len(values)
