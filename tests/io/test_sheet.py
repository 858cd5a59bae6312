import pytest

from napari_blurkit.io.sheet import Sheet


def test_a_single_column_is_told_that_it_needs_a_second(folder):
    path = folder / "angles.csv"
    path.write_text("angle\n0.5\n0.7\n")
    with pytest.raises(OSError, match="at least two columns"):
        Sheet.read(path)
    path.write_text("time,angle\n0,0.5\n1,0.7\n")
    assert Sheet.read(path).matrix().tolist() == [[0, 0.5], [1, 0.7]]


@pytest.mark.parametrize(
    "text",
    [
        '"13,500",0.5\n"1,000,000",2',
        "13.500;0,5\n1.000.000;2",
        "13 500\t0,5\n1'000'000\t2",
        '"13,500.0",.5\n1e6,2.',
    ],
)
def test_thousands_are_told_from_decimals_by_the_other_numbers(folder, text):
    (path := folder / "table.csv").write_text(text)
    assert Sheet.read(path).matrix().tolist() == [[13500, 0.5], [1e6, 2]]


@pytest.mark.parametrize(("text", "value"), [('"13,500",1', 13500), ("13,500\t1", 13.5), ("13.500;1", 13.5)])
def test_a_number_that_nothing_decides_is_warned_of(folder, text, value):
    (path := folder / "table.csv").write_text(text)
    with pytest.warns(UserWarning, match="on line 1 of .* is ambiguous"):
        assert Sheet.read(path).matrix().tolist() == [[value, 1]]


def test_a_spreadsheets_error_is_no_comment_and_a_dash_is_no_unit(folder):
    (path := folder / "table.csv").write_text("t,x (px),y\ns,-,px\n#DIV/0!,1,2\n1,2,3\n")
    sheet = Sheet.read(path)
    assert sheet.header == ["t (s)", "x (px)", "y (px)"]
    with pytest.raises(OSError, match=r"Line 3 .* '#DIV/0!'"):
        sheet.numbers(0)
