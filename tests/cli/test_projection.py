import numpy as np
import pytest

import napari_blurkit as bk


def test_one_file_and_a_batch(blurkit, stack_file, tmp_path, small):
    assert blurkit("project", stack_file, tmp_path / "max.png") == 0
    np.testing.assert_array_equal(bk.io.imread(tmp_path / "max.png"), small.max("Z"))
    assert blurkit("batch", "project", stack_file.parent, tmp_path / "out", "--mode", "sum") == 0
    total = bk.io.imread(tmp_path / "out/stack.ome.tif")
    np.testing.assert_array_equal(total, small.sum("Z"))
    np.testing.assert_allclose(total.X, small.X)


def test_a_mean_is_rounded_for_a_png(blurkit, stack_file, tmp_path, small):
    assert blurkit("project", stack_file, tmp_path / "mean.png", "--mode", "mean") == 0
    np.testing.assert_array_equal(bk.io.imread(tmp_path / "mean.png"), small.mean("Z").round())


@pytest.mark.parametrize("mode", ["sum", "std"])
def test_a_sum_or_a_deviation_is_not_forced_into_a_png(blurkit, stack_file, tmp_path, capsys, mode):
    assert blurkit("project", stack_file, tmp_path / "a.png", "--mode", mode) == 1
    assert ".ome.tif" in capsys.readouterr().err
    assert not (tmp_path / "a.png").exists()
