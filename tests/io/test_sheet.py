import pytest

from napari_blurkit.io.sheet import Sheet


def test_a_single_column_is_told_that_it_needs_a_second(folder):
    path = folder / "angles.csv"
    path.write_text("angle\n0.5\n0.7\n")
    with pytest.raises(OSError, match="at least two columns"):
        Sheet.read(path)
    path.write_text("time,angle\n0,0.5\n1,0.7\n")
    assert Sheet.read(path).matrix().tolist() == [[0, 0.5], [1, 0.7]]
