"""The numbers in file names: their order, their signs and decimals, and counters that roll over."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import lru_cache
from itertools import pairwise
from typing import TypeAlias

SortKey: TypeAlias = tuple[str | Decimal, ...]
"""Text and numbers in turn, with text first."""

_NUMBER = re.compile(r"((?:(?<=[_ ])-)?[0-9]+(?:\.[0-9]+)?(?=[uμnm]m)|[0-9]+)")
"""A sign and a decimal point count only in a length, such as ``-1.25um``. Elsewhere they are separators."""
_SHORTEST_COUNTER = 3
"""In digits. A camera's has four."""
_MOST_SKIPPED_AT_ROLLOVER = 20
"""Frames that may have been deleted around 9999. With more, two unrelated runs would be taken for one."""


@lru_cache(maxsize=4096)
def text_key(text: str) -> SortKey:
    """Sort numbers by their value and letters regardless of case, so that z2 comes before Z10."""
    parts = _NUMBER.split(text.casefold())
    return tuple(Decimal(part) if n % 2 else part for n, part in enumerate(parts))


def natural_key(name: str) -> tuple[SortKey, str]:
    """Sort as `text_key` does, and leave no ties."""
    return text_key(name), name


def read_numbers(texts: Sequence[str], *, is_signed: bool) -> list[SortKey]:
    """Read the numbers that stand at one place in several names, such as ``-0.5``, ``0`` and ``+0,5``."""
    if not is_signed:
        texts = [text.lstrip("+-") for text in texts]
    if _is_dotted_counter(texts):
        return [text_key(text) for text in texts]
    return [("", Decimal(text.replace(",", "."))) for text in texts]


def read_counter(texts: Sequence[str], *, is_signed: bool) -> list[SortKey]:
    """Read numbers that may be a camera's, in which 0001 follows 9999."""
    digits = list(texts) if is_signed else [text.lstrip("+-") for text in texts]
    width = len(digits[0])
    if width < _SHORTEST_COUNTER or not all(text.isdigit() and len(text) == width for text in digits):
        return read_numbers(texts, is_signed=is_signed)

    counts = [Decimal(text) for text in digits]
    period = 10**width
    steps = list(pairwise(sorted(counts)))
    last, first = max(steps, key=lambda step: step[1] - step[0], default=(0, 0))
    has_rolled_over = first - last > period // 2 and min(counts) + period - max(counts) <= _MOST_SKIPPED_AT_ROLLOVER
    if has_rolled_over:
        counts = [count + period if count <= last else count for count in counts]
    return [("", count) for count in counts]


def steps_between(keys: Iterable[SortKey]) -> set[Decimal]:
    """Return the distances between neighbouring numbers. Keys that are not plain numbers do not count."""
    numbers = sorted({key[1] for key in keys if len(key) == 2 and isinstance(key[1], Decimal)})
    return {after - before for before, after in pairwise(numbers)}


def _is_dotted_counter(texts: Sequence[str]) -> bool:
    """Tell 1.9, 1.10, 1.11 from decimals: what follows the dot counts up through a power of ten."""
    parts = [re.fullmatch(r"([0-9]+)[.,](0|[1-9][0-9]{0,8})", text) for text in set(texts)]
    tails = sorted({int(part[2]) for part in parts if part})
    if not all(parts) or len(str(tails[0])) == len(str(tails[-1])):
        return False
    return tails[-1] - tails[0] < 2 * len(tails) and any(tail and tail % 10 == 0 for tail in tails)
