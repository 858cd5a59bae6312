"""Whatever a spreadsheet saves is read back, and whatever else a file holds is refused by name."""

import csv
import io
import re

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from napari_blurkit._core.errors import FileError
from napari_blurkit.io.shapes import read_points, read_shapes, read_tracks
from napari_blurkit.io.sheet import Sheet

NUMBERS = st.floats(-1e6, 1e6) | st.integers(-9999, 9999).map(float)
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
NAMES = ["time (s)", "x (µm)", "ωy", "Höhe", "axis-1", "gain"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


@pytest.mark.parametrize(
    ("text", "rows"),
    [("0,5 1,25\n1 -2,5", [[0.5, 1.25], [1, -2.5]]), ("0, 5, 1\n1, 2, 5", [[0, 5, 1], [1, 2, 5]])],
)
def test_commas_between_spaces(path, text, rows):
    path.write_text(text)
    assert Sheet.read(path).matrix().tolist() == rows


@pytest.mark.parametrize("cell", ["1e999", "1.2.3"])
def test_what_only_looks_like_a_number_is_named(path, cell):
    path.write_text(f"0,1\n2,{cell}")
    with pytest.raises(FileError, match=r"Line 2 of .* not a number"):
        Sheet.read(path).matrix()


def matrices(width):
    return st.lists(st.lists(NUMBERS, min_size=width, max_size=width), min_size=1, max_size=6)


@st.composite
def saved(draw, header, rows):
    """Write a table as some program would."""
    delimiter, decimal = draw(st.sampled_from([",.", ";,", ";.", "\t.", "\t,", "|.", " .", " ,", ",,"]))
    notation = draw(st.sampled_from(["{!r}", "{:.17e}", "{:+.17g}", "{:.17E}"]))
    newline = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    cells = [
        [notation.format(cell).replace(".", decimal) if isinstance(cell, float) else str(cell) for cell in row]
        for row in rows
    ]
    marked = [cell for row in cells for cell in row if re.search("[.,]", cell)]
    assume(not marked or not all(re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell) for cell in marked))  # Ambiguous.
    text = io.StringIO()
    text.write(draw(st.sampled_from(["", f"# Logged on 1.5.2024; 25 °C, dry{newline}", f"Results{newline * 2}"])))
    lines = [header, *cells] if header else cells
    if delimiter == " ":
        text.writelines("  ".join(line) + newline for line in lines)
    else:
        quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
        csv.writer(text, delimiter=delimiter, lineterminator=newline, quoting=quoting).writerows(lines)
    return text.getvalue().encode(draw(ENCODINGS), "replace")


@given(st.data(), st.integers(2, 5).flatmap(matrices), st.booleans())
def test_numbers_come_back(path, data, rows, has_header):
    header = NAMES[: len(rows[0])] if has_header else []
    path.write_bytes(data.draw(saved(header, rows)))
    sheet = Sheet.read(path)
    assert sheet.matrix().tolist() == rows
    assert not has_header or sheet.header[:2] == header[:2]


@given(st.data(), matrices(4), st.permutations(range(4)))
def test_tracks_come_back_from_columns_in_any_order(path, data, rows, order):
    header = [["TRACK_ID", "t", "Y", "x"][n] for n in order]
    path.write_bytes(data.draw(saved(header, [[row[n] for n in order] for row in rows])))
    assert read_tracks(path).tolist() == rows


@given(st.data(), st.integers(2, 12).flatmap(matrices))
def test_points_are_the_last_two_axes(path, data, rows):
    header = ["index", *(f"axis-{n}" for n in range(len(rows[0])))]
    path.write_bytes(data.draw(saved(header, [[n, *row] for n, row in enumerate(rows)])))
    assert read_points(path).tolist() == [row[-2:] for row in rows]


@given(st.data(), st.lists(matrices(2), min_size=1, max_size=3))
def test_shapes_come_back(path, data, shapes):
    rows = [[n, "polygon", k, *vertex] for n, shape in enumerate(shapes) for k, vertex in enumerate(shape)]
    path.write_bytes(data.draw(saved(["index", "shape-type", "vertex-index", "axis-0", "axis-1"], rows)))
    assert [shape.tolist() for shape in read_shapes(path)] == shapes


CELLS = st.sampled_from(["0", "1", "2.5", "ellipse", "rectangle", "1e999", ""]) | st.text("019.,-e' \"٣#", max_size=6)
HEADERS = st.permutations(["index", "shape-type", "axis-0", "axis-1", "t"])
TABLES = st.builds(
    lambda delimiter, header, rows: "\n".join(map(delimiter.join, [header, *rows])).encode(),
    st.sampled_from(",;\t "),
    HEADERS,
    st.lists(st.lists(CELLS, min_size=2, max_size=6), max_size=6),
)


@pytest.mark.parametrize("read", [lambda path: Sheet.read(path).matrix(), read_points, read_shapes, read_tracks])
@given(TABLES | st.binary(max_size=60))
def test_anything_else_gives_finite_numbers_or_an_error_that_names_the_file(path, read, content):
    path.write_bytes(content)
    try:
        result = read(path)
    except FileError as error:
        result = str(error)
    assert path.name in result if isinstance(result, str) else all(np.isfinite(part).all() for part in result)
