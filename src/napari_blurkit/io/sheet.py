"""Reading a table as people and spreadsheets save it."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

import numpy as np

from napari_blurkit._core.errors import FileError
from napari_blurkit._core.typing import Array

_LARGEST_BYTES = 256 << 20
_NUMBER = re.compile(r"[-+]?([\d' ]*[.,]?\d+[.,]?\d*)([eE][-+]?\d+)?")
_SPACES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " "})


@dataclass(frozen=True)
class Sheet:
    """The cells of a table, as text."""

    path: Path
    header: list[str]
    """Empty if the table has none."""
    rows: dict[int, list[str]]
    """By the number of their line."""
    decimal: str

    @classmethod
    def read(cls, path: Path | str) -> "Sheet":
        """Find the encoding, the delimiter and the decimal sign, and skip titles, comments and empty rows."""
        if (path := Path(path).expanduser()).stat().st_size > _LARGEST_BYTES:
            raise FileError(f"{path} is too large to be a table of this kind.")
        lines = {
            n: line for n, line in enumerate(_decoded(path.read_bytes()).splitlines(), 1) if line.strip(' \t,;"|\x1a')
        }
        numeric = [line for line in lines.values() if re.search(r"\d", line) and not line.startswith("#")][-50:]
        # A comma comes last, since it may be the decimal sign.
        delimiter = next((sign for sign in "\t;|," if 2 * sum(sign in line for line in numeric) > len(numeric)), " ")
        try:
            rows = {n: _cells(line, delimiter) for n, line in lines.items()}
        except csv.Error as error:
            raise FileError(f"{path} is not a table in text: {error}. Save it as CSV.") from None
        body = [n for n, row in rows.items() if _is_numeric(row) and not lines[n].startswith("#")]
        if not body:
            raise FileError(f"{path} holds no table of numbers. Save it as CSV.")
        width = Counter(len(rows[n]) for n in body).most_common(1)[0][0]
        start = next(n for n in body if len(rows[n]) == width)
        above = takewhile(lambda row: len(row) >= width, (rows[n] for n in reversed(rows) if n < start))
        kept = {n: row for n, row in rows.items() if n >= start and not lines[n].startswith("#")}
        return cls(path, _header(list(above)[:2]), kept, _decimal_sign(path, kept))

    def numbers(self, column: int) -> Array:
        """Return a column, all of whose cells must be numbers."""
        values = []
        for line, row in self.rows.items():
            cell = row[column] if column < len(row) else ""
            if not _NUMBER.fullmatch(cell):
                name = repr(self.header[column]) if column < len(self.header) else column + 1
                raise FileError(f"Line {line} of {self.path} has {cell!r} in column {name}, which is not a number.")
            values.append(float(re.sub(f"[^-+\\deE{self.decimal}]", "", cell).replace(",", ".")))
        return np.array(values)

    def matrix(self) -> Array:
        """Return all of it but a first column of indices, which has no name or is called so."""
        first = int(bool(self.header) and self.header[0].lower() in ("", "index"))
        return np.column_stack([self.numbers(n) for n in range(first, max(map(len, self.rows.values())))])


def _decoded(raw: bytes) -> str:
    if raw[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return raw.decode("utf-16", "replace")
    if raw[:200].count(0) > len(raw[:200]) // 3:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be", "replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace")


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.translate(_SPACES).lstrip("#")
    if delimiter == " ":
        # A unit in brackets belongs to the name before it.
        return re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", line)
    cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    return cells[: max((n + 1 for n, cell in enumerate(cells) if cell), default=0)]


def _is_numeric(row: list[str]) -> bool:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in row) >= max(len(row) / 3, 2)


def _header(above: list[list[str]]) -> list[str]:
    """Take the names from the line above the numbers or, if that holds only their units, from both lines."""
    if len(above) == 2 and all(
        re.fullmatch(r"[(\[].*[)\]]|[µμunmc]?[sm]|px|°|deg|rad|g|-|.*/.*", cell) for cell in above[0]
    ):
        return [f"{name} ({unit.strip('()[]')})" for unit, name in zip(*above, strict=False)]
    return above[0] if above else []


def _decimal_sign(path: Path, rows: dict[int, list[str]]) -> str:
    signs: dict[str, tuple[int, str]] = {}
    for line, row in rows.items():
        for cell in filter(_NUMBER.fullmatch, row):
            if found := re.findall("[.,]", cell):
                signs.setdefault(found[-1], (line, cell))
    if len(signs) > 1:
        examples = " and ".join(f"{cell!r} on line {line}" for line, cell in signs.values())
        raise FileError(f"{path} has numbers with both decimal signs: {examples}. Use one, with no thousands sign.")
    return next(iter(signs), ".")
