"""Reading names that follow no known convention."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal

from napari_blurkit.io.naming.columns import Column, SplitName, is_well, line_up, split_name, token_columns
from napari_blurkit.io.naming.fields import (
    LABELLED_ROLES,
    SEPARATORS,
    STACK_ROLES,
    ParsedName,
    Role,
    Value,
    join_values,
)
from napari_blurkit.io.naming.grids import group_by, places_of
from napari_blurkit.io.naming.numbers import natural_key
from napari_blurkit.io.naming.patterns import escape
from napari_blurkit.io.naming.roles import Roles, assign_roles
from napari_blurkit.io.naming.vocabulary import COUNTER_LABELS, DYE, ROLE_BY_LABEL, split_suffix


def infer_names(files: Sequence[str]) -> tuple[list[ParsedName], dict[str, str]]:
    """Read the names, and say what was assumed for each pattern that is in doubt."""
    stems = {file: split_suffix(file)[0] for file in files}
    # 488 is a channel where each name has one such number or dye. Elsewhere a counter may just pass it.
    has_laser_line = all(len(DYE.findall(stem)) == 1 for stem in stems.values())
    names = {file: split_name(stem, has_laser_line=has_laser_line) for file, stem in stems.items()}
    bracket = _parse_bracket(names)
    if bracket:
        return bracket, _doubt_of_bracket(bracket)

    forms: dict[object, dict[str, SplitName]] = defaultdict(dict)
    for file, name in names.items():
        forms[name.form][file] = name
    parsed: list[ParsedName] = []
    doubts = {}
    for form in forms.values():
        columns = line_up(list(form.values()))
        roles = assign_roles(columns) if columns else Roles([])
        parsed += _parse_form(list(form), roles)
        if roles.doubt:
            doubts[parsed[-1].pattern] = roles.doubt
    parsed = _drop_needless_names(parsed)
    return (in_natural_order(files), {}) if _lack_structure(parsed) else (parsed, doubts)


def in_natural_order(files: Sequence[str]) -> list[ParsedName]:
    """Make the files the pages of one stack."""
    ordered = sorted(files, key=lambda file: (natural_key(split_suffix(file)[0]), file))
    pattern = "{i}" + _suffix_of(files)
    return [ParsedName(file, {Role.PAGE: Value(("", Decimal(n)))}, pattern) for n, file in enumerate(ordered)]


def _lack_structure(parsed: Sequence[ParsedName]) -> bool:
    """Say whether most names would each be a stack of their own, and no labelled axis varies: near, mid2, far."""
    stacks = group_by(parsed, STACK_ROLES)
    if len(stacks) == 1 or any(name.has_location for name in parsed):
        return False
    if any(len(places_of(stack, LABELLED_ROLES)) > 1 for stack in stacks):
        return False
    return 2 * sum(len(stack) == 1 for stack in stacks) >= len(parsed)


def _parse_bracket(names: dict[str, SplitName]) -> list[ParsedName]:
    """Read names that agree up to a counter, whatever follows it: ``IMG_01``, ``IMG_02 (1)``, ``IMG_03-edit``."""
    splits = list(names.values())
    place = 0
    while len({name.tokens[place] if place < len(name.tokens) else None for name in splits}) == 1:
        if place == len(splits[0].tokens):
            return []
        place += 1
    if any(len(name.tokens) <= place or name.tokens[place].is_stamp for name in splits):
        return []
    *words, counter = token_columns([name.tokens[place] for name in splits])
    is_counter = counter.kind == "number" and counter.count == len(splits) and all(word.count == 1 for word in words)
    is_labelled = counter.word in ROLE_BY_LABEL and counter.word not in COUNTER_LABELS
    if not is_counter or is_labelled or _is_labelled_after(splits, place):
        return []

    prefix = "".join(token.text + token.label + token.number for token in splits[0].tokens[:place])
    prefix += "".join(word.texts[0] for word in words) + counter.label
    tails = {"*" if name.tokens[place + 1 :] else name.tail for name in splits}
    pattern = f"{escape(prefix)}{{i}}{escape(tails.pop()) if len(tails) == 1 else '*'}{_suffix_of(list(names))}"
    return [ParsedName(file, {Role.PAGE: page}, pattern) for file, page in zip(names, counter.values, strict=True)]


def _is_labelled_after(names: Sequence[SplitName], place: int) -> bool:
    """Say whether the names have more than a counter: a well before it, or a labelled number or a dye after it."""
    first = names[0].tokens[place]
    if ROLE_BY_LABEL.get(first.label.rstrip("_= ").lower()) and any(
        is_well(token.label + token.number) for token in names[0].tokens[:place]
    ):
        return True
    marks = set()
    for name in names:
        rest = name.tokens[place + 1 :]
        labelled = [(token.label, token.number) for token in rest if token.label]
        dyes = DYE.findall(" ".join([*(token.text for token in rest), name.tail]))
        marks.add((*labelled, *dyes))
    return len(marks) > 1 and () not in marks and len(set(map(len, marks))) == 1


def _doubt_of_bracket(bracket: Sequence[ParsedName]) -> dict[str, str]:
    first, *_ = counts = sorted(name[Role.PAGE].text for name in bracket)
    if all(is_well(count) and len(count) == len("A01") and count[0] in "ABDEGH" for count in counts):
        return {bracket[0].pattern: f"{first} was taken for a slice, and not for a well"}
    return {}


def _parse_form(files: Sequence[str], roles: Roles) -> list[ParsedName]:
    pattern = "".join(_pattern_piece(column, roles) for column in roles.columns) + _suffix_of(files)
    pattern = re.sub(r"(\{(?:name|i)\}|\*)(?:[-_. ]?\1)+", r"\1", pattern)
    # A stack is named by all of a name that is not its well, its site or a place within it.
    naming = [
        column
        for column in roles.columns
        if roles.by_column.get(column) is Role.NAME or (column.count == 1 and column not in roles.by_column)
    ]
    columns = {role: roles.having(role) for role in Role if role is not Role.NAME and roles.having(role)}
    is_guess = not any(ROLE_BY_LABEL.get(column.word) is Role.NAME for column in roles.columns)
    stack_names: dict[tuple[Value, ...], Value] = {}
    parsed = []
    for n, file in enumerate(files):
        fields = {role: join_values(column.values[n] for column in parts) for role, parts in columns.items()}
        key = tuple(column.values[n] for column in naming)
        if key not in stack_names:
            stack_names[key] = _stack_name("".join(column.texts[n] for column in naming))
        parsed.append(ParsedName(file, fields | {Role.NAME: stack_names[key]}, pattern, is_guess))
    return parsed


def _stack_name(text: str) -> Value:
    """Tidy the separators that are left where the fields were taken out."""
    return Value.of(re.sub(r"([-_ ])[-_ */]+", r"\1", text).replace("/", "_").strip(SEPARATORS))


def _pattern_piece(column: Column, roles: Roles) -> str:
    role = roles.by_column.get(column)
    if role is not None and (column.count > 1 or role in STACK_ROLES):
        return f"{escape(column.label)}{{{role}}}"
    return escape(column.texts[0]) if len(set(column.texts)) == 1 else "*"


def _suffix_of(files: Sequence[str]) -> str:
    suffixes = {split_suffix(file)[1].lower() for file in files}
    return escape(split_suffix(files[0])[1]) if len(suffixes) == 1 else ".*"


def _drop_needless_names(parsed: list[ParsedName]) -> list[ParsedName]:
    """Where the labelled numbers alone tell all the files apart, other differences are remarks: ``z3_retake2``."""
    common = [role for role in Role if role is not Role.NAME and all(role in name.fields for name in parsed)]
    is_labelled = (Role.SLICE in common or Role.TIME in common) and all(name.is_guess for name in parsed)
    if not is_labelled or len({name.values(common) for name in parsed}) < len(parsed):
        return parsed
    if len({name[Role.NAME] for name in parsed}) == 1:
        return parsed
    pattern = max((name.pattern for name in parsed), key=lambda pattern: pattern.count("{"))
    return [replace(name, fields={role: name[role] for role in common}, pattern=pattern) for name in parsed]
