"""Reading names by a pattern, such as ``{well}_z{z}_{c}.tif``."""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache

from napari_blurkit._core.errors import InputError
from napari_blurkit.io.naming.fields import ParsedName, Role, Value, join_values
from napari_blurkit.io.naming.numbers import read_counter, text_key
from napari_blurkit.io.naming.vocabulary import GUID

_PIECE = re.compile(r"(\{\{|\}\}|\{[^{}]*\}|\*+|[{}])")
_NUMBER = r"[-+]?[0-9]+(?:[.,][0-9]+)?"
_ALIASES = {"time": "t", "channel": "c", "slice": "z", "plane": "z", "position": "site", "field": "site", "p": "site"}
_MOST_WILDCARDS = 12
"""The time that a name takes to be refused grows steeply with their number."""


def parse_by_pattern(files: Sequence[str], pattern: str) -> list[ParsedName]:
    """Read those of the names that fit. The folders above what the pattern covers are part of a stack's name."""
    _, roles = _compile(pattern)
    matches = {file: match for file in files if (match := match_pattern(pattern, file))}
    if not matches:
        return []
    columns = defaultdict(list)
    for group, role in enumerate(roles, start=1):
        columns[role].append(read_group(list(matches.values()), group, role))
    return [
        ParsedName(file, {role: join_values(part[n] for part in parts) for role, parts in columns.items()}, pattern)
        for n, file in enumerate(matches)
    ]


def match_pattern(pattern: str, file: str) -> re.Match[str] | None:
    """Match a file's path, but for any GUID, whose digits would run into the number before it."""
    regex, _ = _compile(pattern)
    return regex.fullmatch(GUID.sub("", file))


@lru_cache(maxsize=16)
def _compile(pattern: str) -> tuple[re.Pattern[str], list[Role]]:
    """Return the regular expression of a pattern, and the role of each of its groups."""
    parts = [r"(?:(.*)/)?"]
    roles = [Role.NAME]
    pieces = _PIECE.split(pattern.replace("\\", "/"))
    for n, piece in enumerate(pieces):
        if n % 2 == 0:
            parts.append(re.escape(piece))
        elif piece in ("{{", "}}"):
            parts.append(re.escape(piece[0]))
        elif piece.startswith("*"):
            parts.append("[^/]*?")
        else:
            roles.append(_role_of_field(piece, pattern))
            parts.append(_field_regex(piece, roles[-1]))
    if len(roles) == 1:
        raise InputError(f"The pattern {pattern!r} has no field. Write one such as '{{well}}_z{{z}}_{{c}}.tif'.")
    if sum("[^/]" in part for part in parts) > _MOST_WILDCARDS:
        raise InputError(f"The pattern {pattern!r} has more than {_MOST_WILDCARDS} fields and stars. Join some.")
    parts.append(r"(?:(?:\.ome)?\.[^./]+)??")  # The ending may be left out.
    return re.compile("".join(parts), re.IGNORECASE | re.DOTALL), roles


def read_group(matches: Sequence[re.Match[str]], group: int | str, role: Role) -> list[Value]:
    """Return the value of one group in each match."""
    texts = [match[group] or "" for match in matches]
    if not all(re.fullmatch(_NUMBER, text) for text in set(texts)):
        return [Value.of(text) for text in texts]
    if role in (Role.NAME, Role.WELL, Role.SITE):
        return [Value.of(_label_before(match, group) + text) for match, text in zip(matches, texts, strict=True)]
    if role is Role.CHANNEL:
        return [Value(text_key(text)) for text in texts]
    return [Value(key) for key in read_counter(texts, is_signed=True)]


def escape(text: str) -> str:
    """Write text so that a pattern takes it as it is."""
    return text.replace("{", "{{").replace("}", "}}")


def _role_of_field(field: str, pattern: str) -> Role:
    word = field.strip("{}").partition(":")[0].strip().lower()
    try:
        return Role(_ALIASES.get(word, word))
    except ValueError:
        fields = " ".join(f"{{{role}}}" for role in Role)
        raise InputError(f"The pattern {pattern!r} has {field}, which is no field. These are: {fields}.") from None


def _field_regex(field: str, role: Role) -> str:
    """A width, as in ``{z:3}``, separates numbers that touch. Without one, a field takes a whole number if it can."""
    if width := re.search(r":0?([1-9])d?\}", field):
        return f"([0-9]{{{width[1]},}}?)"
    return f"({_NUMBER})" if role in (Role.SLICE, Role.TIME) else "([0-9]+(?![0-9])|[^/]+?)"


def _label_before(match: re.Match[str], group: int | str) -> str:
    """Return the letters before a number, without which the site ``s2`` would be called just 2."""
    label = re.search(r"[A-Za-z]+ ?\Z", match.string[: match.start(group)])
    return label[0] if label else ""
