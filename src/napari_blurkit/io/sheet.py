"""Reading a table as people and spreadsheets save it: CSV in any encoding, with any delimiter and decimal sign."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_blurkit._arrays.optics import as_number
from napari_blurkit._core.errors import FileError
from napari_blurkit._core.progress import warn
from napari_blurkit._core.typing import Array

_MAX_FILE_BYTES = 256 * 2**20
_NUMBER_FORMAT = r"[-+]?(?=[{0}]?\d)([1-9]\d{{0,2}}([{1}' ]\d{{3}})+|\d*)([{0}]\d*)?([eE][-+]?\d+)?"
_NUMBER_BY_DECIMAL = {
    ".": re.compile(_NUMBER_FORMAT.format(".", ",")),
    ",": re.compile(_NUMBER_FORMAT.format(",", ".")),
}
"""A number with each decimal sign. The other sign may separate its thousands, so both fit "13,500"."""
_WITH_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_UNIT = re.compile(r"[(\[].*[)\]]|[µμunmc]?[sm]|px|°|deg|rad|g|-|.*/.*")
"""Anything in brackets, a common unit, a dash for none, or a ratio."""
_WORD_WITH_UNIT = re.compile(r"\S+(?: [(\[][^)\]]*[)\]])?")
"""A cell between spaces. A unit in brackets belongs to the name before it."""
_TO_ASCII = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " "})
"""The typographic minus, and the spaces that do not break."""
_COMMENT = re.compile(r"//|#(?![A-Z/0]+[!?]|N/A)")
"""The start of a comment. A spreadsheet's error, such as #DIV/0!, is none."""
_FILLER = ' \t,;"|\x1a'
"""What an empty row may consist of. The last is the end-of-file mark of DOS."""
_DELIMITERS = "\t;|,"
"""In order of preference. A comma comes last, since it may be the decimal sign."""
_LINES_TO_SNIFF = 50
"""The delimiter is found from this many of the last lines, which are the least likely to be titles."""
_BYTES_TO_SNIFF = 200
"""UTF-16 without a byte-order mark is told by the zeros among this many of the first bytes."""


@dataclass(frozen=True)
class Sheet:
    """The cells of a table, as text."""

    path: Path
    header: list[str]
    """Empty if the table has none."""
    rows: dict[int, list[str]]
    """By the number of their line."""
    decimal: str
    """The decimal sign: a point or a comma."""
    preamble: list[list[str]]
    """The rows above the numbers, where instruments note their settings."""

    @classmethod
    def read(cls, path: Path | str) -> "Sheet":
        """Find the encoding, the delimiter and the decimal sign, and skip titles, comments and empty rows."""
        path = Path(path).expanduser()
        lines = _read_lines(path)
        delimiter = _sniff_delimiter(lines.values())
        try:
            rows = {number: _split_cells(line, delimiter) for number, line in lines.items()}
        except csv.Error as error:
            raise FileError(f"{path} is not a table in text: {error}. Save it as CSV.") from None

        uncommented = {number: row for number, row in rows.items() if not _COMMENT.match(lines[number])}
        numeric_widths = {number: len(row) for number, row in uncommented.items() if _is_numeric(row)}
        if not numeric_widths:
            raise FileError(f"{path} holds no table of numbers. Save it as CSV, with at least two columns.")
        # The table starts at the first row of numbers that has the usual width.
        usual_width, _ = Counter(numeric_widths.values()).most_common(1)[0]
        first_line = min(number for number, width in numeric_widths.items() if width == usual_width)

        # The header may be a comment, as NumPy writes it.
        rows_above = [row for number, row in rows.items() if number < first_line]
        body = {number: row for number, row in uncommented.items() if number >= first_line}
        decimal = _find_decimal_sign(path, body, delimiter)
        return cls(path, _find_header(rows_above, usual_width), body, decimal, rows_above)

    @property
    def width(self) -> int:
        """The number of cells in the longest row."""
        return max(len(row) for row in self.rows.values())

    def numbers(self, column: int) -> Array:
        """Return a column, all of whose cells must be numbers."""
        values = []
        for line_number, row in self.rows.items():
            cell = row[column] if column < len(row) else ""
            value = self._number(cell)
            if not np.isfinite(value):
                name = repr(self.header[column]) if column < len(self.header) else column + 1
                raise FileError(
                    f"Line {line_number} of {self.path} has {cell!r} in column {name}, which is not a number."
                )
            values.append(value)
        return np.array(values)

    def _number(self, cell: str) -> float:
        """Read a cell, without its separators of thousands. It is NaN if it is no number."""
        if not _NUMBER_BY_DECIMAL[self.decimal].fullmatch(cell):
            return np.nan
        digits = re.sub(rf"[^-+\deE{self.decimal}]", "", cell)
        return as_number(digits.replace(",", "."))

    def matrix(self) -> Array:
        """Return all of it but a first column of indices, which has no name or is called so."""
        has_index = bool(self.header) and self.header[0].lower() in ("", "index")
        first_column = 1 if has_index else 0
        return np.column_stack([self.numbers(column) for column in range(first_column, self.width)])


def _read_lines(path: Path) -> dict[int, str]:
    """Return the lines that are not empty, by their number from 1."""
    if path.stat().st_size > _MAX_FILE_BYTES:
        raise FileError(f"{path} is too large to be a table of this kind.")
    lines = _decode(path.read_bytes()).splitlines()
    return {number: line for number, line in enumerate(lines, 1) if line.strip(_FILLER)}


def _decode(content: bytes) -> str:
    """Decode UTF-16 or UTF-8, or else the Western encoding of Windows."""
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        return content.decode("utf-16", "replace")
    head = content[:_BYTES_TO_SNIFF]
    if head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[0] else "utf-16-be"
        return content.decode(encoding, "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def _sniff_delimiter(lines: Iterable[str]) -> str:
    """Return the first delimiter that most lines of numbers have, or else a space."""
    lines_with_digits = [line for line in lines if re.search(r"\d", line) and not _COMMENT.match(line)]
    sample = lines_with_digits[-_LINES_TO_SNIFF:]
    for delimiter in _DELIMITERS:
        if sum(_is_delimited(line, delimiter) for line in sample) > len(sample) / 2:
            return delimiter
    return " "


def _is_delimited(line: str, delimiter: str) -> bool:
    """Say whether a line has the delimiter. The commas in ``0,5 1,25`` are decimal signs."""
    if delimiter != ",":
        return delimiter in line
    words = line.split()
    with_comma = [word for word in words if "," in word]
    has_decimal_commas = _is_numeric(words) and all(map(_WITH_DECIMAL_COMMA.fullmatch, with_comma))
    return bool(with_comma) and not has_decimal_commas


def _split_cells(line: str, delimiter: str) -> list[str]:
    """Split a line, and drop the empty cells at its end."""
    line = line.translate(_TO_ASCII)
    if _COMMENT.match(line):
        line = line.lstrip("#/")
    if delimiter == " ":
        return _WORD_WITH_UNIT.findall(line)
    reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader, [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _decimal_signs_of(cell: str) -> list[str]:
    """Return the decimal signs with which a cell is a number."""
    return [sign for sign, number in _NUMBER_BY_DECIMAL.items() if number.fullmatch(cell)]


def _is_numeric(row: list[str]) -> bool:
    """Say whether at least two of the cells, and a third of them, are numbers."""
    number_count = sum(1 for cell in row if _decimal_signs_of(cell))
    return number_count >= max(2, len(row) / 3)


def _find_header(rows_above: list[list[str]], width: int) -> list[str]:
    """Take the names from the line above the numbers or, if that holds only their units, from both lines.

    A line with fewer cells than the table's `width` is a title.
    """
    if not rows_above or len(rows_above[-1]) < width:
        return []
    last_row = rows_above[-1]
    has_two_lines = len(rows_above) >= 2 and len(rows_above[-2]) >= width
    if has_two_lines and all(_UNIT.fullmatch(cell) for cell in last_row):
        names = rows_above[-2]
        return list(map(_with_unit, names, last_row))
    return last_row


def _with_unit(name: str, unit: str) -> str:
    unit = unit.strip("()[]")
    return name if unit in ("", "-") else f"{name} ({unit})"


def _find_decimal_sign(path: Path, rows: dict[int, list[str]], delimiter: str) -> str:
    """Go by the numbers that can be read in only one way, and require that all of those agree."""
    certain: dict[str, str] = {}
    ambiguous: dict[str, str] = {}
    for line_number, row in rows.items():
        for cell in row:
            marks = re.findall("[.,]", cell)
            signs = _decimal_signs_of(cell) if marks else []
            if len(signs) == 1:
                certain.setdefault(signs[0], f"{cell!r} on line {line_number}")
            elif signs:
                ambiguous.setdefault(marks[0], f"{cell!r} on line {line_number}")
    if len(certain) > 1:
        both = " and ".join(certain.values())
        raise FileError(f"{path} has numbers with both decimal signs: {both}. Use one, with no thousands sign.")
    return next(iter(certain)) if certain else _guess_decimal_sign(path, ambiguous, delimiter)


def _guess_decimal_sign(path: Path, examples: dict[str, str], delimiter: str) -> str:
    """Choose where every number with a mark is like "13,500", and warn unless the mark is usual with the delimiter."""
    usual = "," if delimiter == ";" else "."
    unusual = next((mark for mark in examples if mark != usual), None)
    if unusual is None:
        return usual
    is_decimal = usual not in examples and unusual != delimiter
    role = "the decimal sign" if is_decimal else "a thousands sign"
    warn(
        f"{examples[unusual]} of {path} is ambiguous, and its {unusual!r} was taken for {role}. "
        "If that is wrong, save the table with decimal points and no thousands sign."
    )
    return unusual if is_decimal else usual
