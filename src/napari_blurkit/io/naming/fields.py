"""What a name says about its file, however that was found out."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from enum import StrEnum

from napari_blurkit.io.naming.numbers import SortKey, text_key

SEPARATORS = "_-. =,()[]*/"
_MOST_LISTED = 5


class Role(StrEnum):
    """The meaning of a part of a name. The values are the fields of a pattern."""

    NAME = "name"
    WELL = "well"
    SITE = "site"
    PAGE = "i"
    TIME = "t"
    CHANNEL = "c"
    SLICE = "z"


STACK_ROLES = (Role.NAME, Role.WELL, Role.SITE)
"""Those that tell one stack from another. The rest give a file's place within its stack."""
LABELLED_ROLES = (Role.TIME, Role.CHANNEL, Role.SLICE)
"""The axes that a name can spell out."""


@dataclass(frozen=True, order=True, slots=True)
class Value:
    """One part of one name. Values that differ only in letter case or leading zeros are equal."""

    key: SortKey
    text: str = field(default="", compare=False)
    """What the stack or the channel is called. A channel that has only a number has no text."""

    @classmethod
    def of(cls, text: str) -> "Value":
        """Make the value of some words."""
        return cls(text_key(text), text)

    @property
    def number(self) -> Decimal | None:
        """The number that it starts with, if it does."""
        if len(self.key) < 2 or self.key[0] or not isinstance(self.key[1], Decimal):
            return None
        return self.key[1]


ABSENT = Value(())
"""Stands for a role that a name does not have."""


@dataclass(frozen=True, slots=True)
class ParsedName:
    """A file, and what its name says."""

    file: str
    """Its path below the folder, with forward slashes."""
    fields: dict[Role, Value]
    pattern: str
    """The name with its fields in braces, such as ``{well}_z{z}.tif``."""
    is_guess: bool = False
    """Whether its `Role.NAME` is only what was left over, and might mean something else."""

    def __getitem__(self, role: Role) -> Value:
        return self.fields.get(role, ABSENT)

    @property
    def has_location(self) -> bool:
        """Whether it names a well or a site."""
        return Role.WELL in self.fields or Role.SITE in self.fields

    def values(self, roles: Iterable[Role]) -> tuple[Value, ...]:
        """Return its value for each of `roles`."""
        return tuple(self.fields.get(role, ABSENT) for role in roles)


def join_values(values: Iterable[Value]) -> Value:
    """Make one value of several parts with the same role, such as a tile's row and column."""
    key: SortKey = ()
    texts = []
    for value in values:
        # A key has text at its even places.
        key += (Decimal(0), *value.key) if len(key) % 2 else value.key
        texts.append(value.text)
    return Value(key, "_".join(filter(None, texts)))


def list_briefly(names: Iterable[str]) -> str:
    """List the first few names, and count the rest."""
    listed = list(names)
    text = ", ".join(listed[:_MOST_LISTED])
    if len(listed) > _MOST_LISTED:
        text += f" and {len(listed) - _MOST_LISTED} more"
    return text
