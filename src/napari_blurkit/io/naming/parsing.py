"""Reading the names of files in several subfolders and formats, by a convention if there is one."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal

from napari_blurkit.io.formats import FORMATS, SUFFIXES
from napari_blurkit.io.naming.conventions import parse_by_convention
from napari_blurkit.io.naming.fields import ABSENT, STACK_ROLES, ParsedName, Role, Value, join_values
from napari_blurkit.io.naming.inference import infer_names
from napari_blurkit.io.naming.vocabulary import role_of_folder

_RAW_SUFFIXES = next(known.suffixes for known in FORMATS if ".dng" in known.suffixes)


def parse_names(files: Sequence[str]) -> tuple[list[ParsedName], dict[str, str]]:
    """Read every name, and say what was assumed for each pattern that is in doubt."""
    by_folder = defaultdict(list)
    for file in files:
        folder, name = _split_stack_folder(file)
        by_folder[folder].append(name)
    parsed = []
    doubts: dict[str, str] = {}
    for folder, names in by_folder.items():
        for copy, same_format in _split_copies(names).items():
            known = parse_by_convention(same_format)
            known_files = {name.file for name in known}
            unknown = [name for name in same_format if name not in known_files]
            inferred, new_doubts = infer_names(unknown) if unknown else ([], {})
            doubts |= new_doubts
            parsed += _add_folder(folder, copy, known + inferred)
    return _share_patterns(parsed) if len(by_folder) > 1 else parsed, doubts


def _split_stack_folder(file: str) -> tuple[str, str]:
    """Split a path before its first subfolder that stands for a time, a channel or a slice, or else before its name."""
    *folders, _ = parts = file.split("/")
    is_axis = [role_of_folder(folder) not in (None, *STACK_ROLES) for folder in folders]
    depth = [*is_axis, True].index(True)
    return "/".join(parts[:depth]), "/".join(parts[depth:])


def _split_copies(files: list[str]) -> dict[Value | None, list[str]]:
    """Separate the formats if a picture was saved in several, or a camera's RAW files lie among others."""
    by_suffix = defaultdict(list)
    stems = set()
    for file in files:
        stem, _, suffix = file.rpartition(".")
        by_suffix[suffix.lower()].append(file)
        stems.add(stem)
    is_mixed = len({f".{suffix}" in _RAW_SUFFIXES for suffix in by_suffix}) > 1
    if not is_mixed and len(stems) in (1, len(files)):
        return {None: files}
    ranks = {suffix.lstrip("."): Decimal(n) for n, suffix in enumerate(SUFFIXES)}
    return {Value(("", ranks.get(suffix, Decimal(-1))), suffix): names for suffix, names in by_suffix.items()}


def _share_patterns(parsed: Sequence[ParsedName]) -> list[ParsedName]:
    """Give subfolders one pattern where theirs differ only in numbers, which become stars."""
    alike = defaultdict(list)
    for pattern in {name.pattern for name in parsed}:
        pieces = re.split(r"([0-9]+)", pattern)
        alike[tuple(pieces[::2])].append(pieces)
    shared: dict[str, str] = {}
    for patterns in alike.values():
        common = "".join(pieces[0] if len(set(pieces)) == 1 else "*" for pieces in zip(*patterns, strict=True))
        shared |= {"".join(pieces): common for pieces in patterns}
    return [replace(name, pattern=shared[name.pattern]) for name in parsed]


def _add_folder(folder: str, copy: Value | None, names: list[ParsedName]) -> list[ParsedName]:
    """Add what some names' subfolders and format say. That takes the place of a name or site that they all share."""
    outer: dict[Role, list[Value]] = defaultdict(list)
    for part in filter(None, folder.split("/")):
        outer[role_of_folder(part) or Role.NAME].append(Value.of(part))
    if copy:
        outer[Role.NAME].append(copy)
    if not outer:
        return names

    shared = [role for role in {Role.NAME, *outer} if len({name[role] for name in names}) == 1]
    placed = []
    for name in names:
        fields = {role: value for role, value in name.fields.items() if role not in shared}
        for role, values in outer.items():
            fields[role] = join_values([*values, fields.get(role, ABSENT)])
        placed.append(ParsedName(f"{folder}/{name.file}".lstrip("/"), fields, name.pattern))
    return placed
