"""Writing tables as CSV that a spreadsheet opens as it is."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

_ENCODING = "utf-8-sig"
"""UTF-8 with a byte-order mark, without which Excel misreads µ and accents."""
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@contextmanager
def table_writer(path: Path, table: pd.DataFrame) -> Iterator[None]:
    """Write a table on leaving, as the writers of images finish their files. It has no chunks to receive."""
    yield
    index_is_data = any(table.index.names) or not pd.api.types.is_integer_dtype(table.index)
    if index_is_data:
        table = table.reset_index()
    table = table.astype(object).map(_escape_formula)
    table = table.rename(columns=_escape_formula)
    table.to_csv(path, index=False, encoding=_ENCODING, errors="replace", lineterminator="\r\n")


def read_table(path: Path) -> pd.DataFrame:
    """Read back what `table_writer` wrote. Names stay text."""
    columns = pd.read_csv(path, nrows=0, encoding=_ENCODING).columns
    converters = {column: str for column in columns if column.endswith("(name)")}
    return pd.read_csv(path, encoding=_ENCODING, converters=converters).convert_dtypes()


def _escape_formula(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(cell, str | Path) and str(cell).lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell
