"""Cutting names into words and numbers, and lining up those of similar names in columns."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

from napari_blurkit.io.naming.fields import SEPARATORS, Role, Value
from napari_blurkit.io.naming.numbers import read_counter, read_numbers
from napari_blurkit.io.naming.vocabulary import DYE, DYE_WITH_DIGITS, LASER_LINE, ROLE_BY_LABEL

_DATE = r"(?:19|20)[0-9]{2}[-_.]?(?:0[1-9]|1[0-2])[-_.]?[0-3][0-9]"
_CLOCK = r"[0-2][0-9][-_.:h]?[0-5][0-9][-_.:m]?[0-5][0-9](?:\.[0-9]+)?"
_TOKEN = re.compile(
    rf"""
    {DYE_WITH_DIGITS}
    | (?P<stamp>{_DATE}(?:(?:[T_\ -]{{1,2}}|\ at\ )?{_CLOCK})? | (?=..[.:h]..[.:m]){_CLOCK})(?![0-9])
    | (?P<number>[-+]?(?:(?<![.,])[0-9]+[.,][0-9]+(?![.,]?[0-9]) | [0-9]+))
    """,
    re.IGNORECASE | re.VERBOSE,
)
_LABEL = re.compile(r"(?<![^\W\d_])(?:[Ww]ell(?=[A-P]\Z))?(?P<label>[A-Za-z]+)(?P<gap>[_= ]?)\Z")
_LASER_LINE = re.compile(LASER_LINE)
_MOST_WELL_COLUMNS = 48


class Token(NamedTuple):
    """A number, with all that stands between it and the number before."""

    text: str
    label: str
    """The letters that say what the number is, such as ``z_`` or a well's row, if there are any."""
    number: str
    is_stamp: bool = False

    @property
    def role(self) -> Role | None:
        """What its label says, unless that may be a well's row."""
        return None if _is_row(self.label) else ROLE_BY_LABEL.get(_bare(self.label))


@dataclass(frozen=True)
class SplitName:
    """A name without its ending, as tokens and the text after the last of them."""

    tokens: list[Token]
    tail: str

    @property
    def form(self) -> tuple[tuple[Role | None, bool], ...]:
        """What is equal in names that can be lined up."""
        return tuple((token.role, token.is_stamp) for token in self.tokens)


@dataclass(eq=False)
class Column:
    """The part that several names have at one place."""

    kind: Literal["text", "dye", "number", "stamp", "well"]
    texts: list[str]
    """As each name has it, so that a name is its columns' texts, joined."""
    values: list[Value]
    label: str = ""
    """What a number's text starts with in the first name."""

    @cached_property
    def count(self) -> int:
        """How many different values it has."""
        return len(set(self.values))

    @property
    def word(self) -> str:
        """The label, as the vocabulary spells it."""
        return _bare(self.label)


def split_name(stem: str, *, has_laser_line: bool) -> SplitName:
    """Cut a name at its numbers. A date and its time are one number, and the digits of a dye are none."""
    tokens = []
    end = 0
    for match in _TOKEN.finditer(stem):
        before = stem[end : match.start()]
        if match["stamp"]:
            tokens.append(Token(before, "", match[0], is_stamp=True))
        elif match["number"] and not (has_laser_line and _LASER_LINE.match(stem, match.end() - len("488"))):
            tokens.append(Token(*_split_label(before), match[0]))
        else:
            continue
        end = match.end()
    return SplitName(tokens, stem[end:])


def line_up(names: Sequence[SplitName]) -> list[Column]:
    """Make the columns of names that have the same form."""
    columns = []
    for tokens in zip(*(name.tokens for name in names), strict=True):
        columns += token_columns(tokens)
    return columns + _text_columns([name.tail for name in names])


def token_columns(tokens: Sequence[Token]) -> list[Column]:
    """Make the columns of the tokens at one place: some of text, and then one for the number."""
    labelled = [token.label + token.number for token in tokens]
    words = {_bare(token.label) for token in tokens}
    if len(words) > 1 and all(map(is_well, labelled)):
        wells = Column("well", labelled, [Value.of(text) for text in labelled])
        return [*_text_columns([token.text for token in tokens]), wells]

    has_one_label = len(words) == 1 or all(token.role for token in tokens)
    if not has_one_label:
        tokens = [token._replace(text=token.text + token.label, label="") for token in tokens]
    return [*_text_columns([token.text for token in tokens]), _number_column(tokens)]


def is_well(text: str) -> bool:
    """Say whether some text could name a well. In lower case it must have two digits, or it is likely a label."""
    match = re.fullmatch(r"[A-P]([0-9]{1,2})|[a-p]([0-9]{2})", text)
    return match is not None and 1 <= int(match[1] or match[2]) <= _MOST_WELL_COLUMNS


def _number_column(tokens: Sequence[Token]) -> Column:
    first = tokens[0]
    texts = [token.label + token.number for token in tokens]
    numbers = [token.number for token in tokens]
    if first.is_stamp:
        stamps = [Value(("", _read_stamp(number)), number) for number in numbers]
        return Column("stamp", texts, stamps)

    is_signed = _has_signs(tokens)
    read = read_numbers if first.role else read_counter
    keys = read(numbers, is_signed=is_signed)
    dash = "-" if first.number.startswith("-") and not is_signed else ""
    values = [Value(key, text.strip(SEPARATORS)) for key, text in zip(keys, texts, strict=True)]
    return Column("number", texts, values, first.label + dash)


def _has_signs(tokens: Sequence[Token]) -> bool:
    """Tell a minus from a separator: it follows another separator, or some numbers in its place do without it."""
    dashed = {token.text[-1:] + token.label for token in tokens if token.number.startswith("-")}
    plain = {token.text[-1:] + token.label for token in tokens if not token.number.startswith("-")}
    return bool(dashed & plain) or any(lead.endswith(("_", " ", "=")) for lead in dashed)


def _read_stamp(text: str) -> Decimal:
    digits = re.sub(r"[^0-9]", "", text)
    return Decimal(f"0.{digits}")


def _text_columns(texts: list[str]) -> list[Column]:
    """Separate the words that vary from those that do not, and a dye from the rest."""
    distinct = set(texts)
    if len(distinct) == 1:
        return [_text_column(texts)] if texts[0] else []
    dyes = {text: matches[-1] for text in distinct if (matches := list(DYE.finditer(text)))}
    if len(dyes) < len(distinct):
        return _trim_common_words(texts)
    before = _trim_common_words([text[: dyes[text].start()] for text in texts])
    after = _trim_common_words([text[dyes[text].end() :] for text in texts])
    return [*before, _text_column([dyes[text][0] for text in texts], "dye"), *after]


def _trim_common_words(texts: list[str]) -> list[Column]:
    distinct = list(set(texts))
    if len(distinct) == 1:
        return [_text_column(texts)] if texts[0] else []
    start = len(_common_words(distinct))
    length = len(_common_words([text[start:][::-1] for text in distinct]))
    heads = [text[:start] for text in texts]
    middles = [text[start : len(text) - length] for text in texts]
    tails = [text[len(text) - length :] for text in texts]
    return [_text_column(part) for part in (heads, middles, tails) if any(part)]


def _common_words(texts: list[str]) -> str:
    """Return what all the texts start with, up to a separator."""
    prefix = os.path.commonprefix(texts)  # noqa: RUF071
    return prefix[: max(map(prefix.rfind, SEPARATORS)) + 1]


def _text_column(texts: list[str], kind: Literal["text", "dye"] = "text") -> Column:
    values = {text: Value.of(text.strip(SEPARATORS)) for text in set(texts)}
    return Column(kind, texts, [values[text] for text in texts])


@lru_cache(maxsize=1024)
def _split_label(text: str) -> tuple[str, str]:
    """Split the text before a number into the rest, and a known label or a well's row."""
    match = _LABEL.search(text)
    if match is None:
        return text, ""
    role = ROLE_BY_LABEL.get(match["label"].lower())
    # "Position 1" is a label, but "vitamin c 1" is not.
    allows_space = role not in (Role.SLICE, Role.TIME) and len(match["label"]) > 1
    is_label = role is not None and (match["gap"] != " " or allows_space)
    start = match.start("label")
    return (text[:start], text[start:]) if is_label or _is_row(text[start:]) else (text, "")


def _is_row(label: str) -> bool:
    return len(label) == 1 and "a" <= label.lower() <= "p"


def _bare(label: str) -> str:
    return label.rstrip("_= -").lower()
