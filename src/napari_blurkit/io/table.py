"""Writing tables as CSV that a spreadsheet opens as it is."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def table_writer(path: Path, table: pd.DataFrame) -> Iterator[None]:
    """Write UTF-8 with a byte-order mark, without which Excel misreads µ and accents."""
    yield
    if any(table.index.names) or not pd.api.types.is_integer_dtype(table.index):
        table = table.reset_index()
    table = table.astype(object).map(_as_text).rename(columns=_as_text)
    table.to_csv(path, index=False, encoding="utf-8-sig", errors="replace", lineterminator="\r\n")


def read_table(path: Path) -> pd.DataFrame:
    """Read back what `table_writer` wrote. Names stay text."""
    names = {name: str for name in pd.read_csv(path, nrows=0, encoding="utf-8-sig") if name.endswith("(name)")}
    return pd.read_csv(path, encoding="utf-8-sig", converters=names).convert_dtypes()


def _as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    text = str(cell) if isinstance(cell, Path) else cell
    return f"'{text}" if isinstance(text, str) and text.lstrip(" ").startswith(_FORMULA_STARTS) else cell
