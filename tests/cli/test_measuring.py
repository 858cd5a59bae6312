from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from napari_builtins.io import napari_write_shapes
from scipy import ndimage

import napari_blurkit as bk
from napari_blurkit._catalogue import ENTRIES, MAPS
from napari_blurkit._cli.app import run
from napari_blurkit.io.shapes import read_shapes


@pytest.fixture
def stack(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "raw").mkdir()
    bk.io.imwrite("raw/a.ome.tif", small)
    return small


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.command)
def test_every_command_has_help(entry, capsys):
    assert run([entry.command, "--help"]) == 0
    assert not entry.takes_image or run(["batch", entry.command, "--help"]) == 0
    assert "--overwrite" in capsys.readouterr().out


@pytest.mark.parametrize("entry", MAPS, ids=lambda entry: entry.command)
def test_maps(entry, stack):
    assert run([entry.command, "raw/a.ome.tif", "map.ome.tif"]) == 0
    assert np.array_equal(bk.io.imread("map.ome.tif"), entry.function(stack))


def test_measures_in_regions_with_a_plot(stack):
    boxes = [[[10, 10], [10, 90], [80, 90], [80, 10]], [[20, 60], [20, 140], [110, 140], [110, 60]]]
    napari_write_shapes("regions.csv", np.array(boxes), {"shape_type": ["rectangle"] * 2})
    flags = "--measures cpbd content_q --regions regions.csv --display-range 0 255 --plot plot.png"
    assert run(["measure", "raw/a.ome.tif", "table.csv", *flags.split()]) == 0
    expected = bk.metrics.measure(stack, measures=["cpbd", "content_q"], regions=boxes, display_range=(0, 255))
    pd.testing.assert_frame_equal(pd.read_csv("table.csv"), expected)
    assert bk.io.imread("plot.png").std() > 5
    assert run(["measure", "raw/a.ome.tif", "regions.csv", "--regions", "regions.csv", "--overwrite"]) == 1
    assert len(read_shapes(Path("regions.csv"))) == 2


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_shapes_after_a_spreadsheet(tmp_path, encoding):
    path = tmp_path / "shapes.csv"
    path.write_text(
        "cells\r\nIndex; Shape-type;vertex-index;axis-0;axis-1\r\n0;line;0;1,5;2\r\n0;line;1;3;4\r\n;;;;", encoding
    )
    assert np.array_equal(read_shapes(path), [[[1.5, 2], [3, 4]]])
    path.write_text("index,shape-type,axis-0,axis-1\n0,line,1,two", encoding)
    with pytest.raises(OSError, match="Line 2"):
        read_shapes(path)


def test_best_plane_keeping_and_tuning(stack, capsys):
    assert run(["best-plane", "raw/a.ome.tif", "best.csv"]) == 0
    best = bk.focus.best_plane(stack)
    assert list(pd.read_csv("best.csv").iloc[0]) == pytest.approx([best, 4 * best])
    assert f"slice {best:.2f}" in capsys.readouterr().out
    assert run(["keep-in-focus", "raw/a.ome.tif", "kept.ome.tif", "--strictness", "0.2"]) == 0
    assert np.allclose(bk.io.imread("kept.ome.tif").Z, bk.focus.keep_in_focus(stack, strictness=0.2).Z)
    assert run(["tune-denoiser", "raw/a.ome.tif", "clean.ome.tif", "--denoiser", "wavelet", "--curve", "c.csv"]) == 0
    assert list(pd.read_csv("c.csv")) == ["sigma", "qpro"]


def test_a_batch_joins_its_tables_also_those_that_it_skips(stack):
    assert run(["batch", "measure", "raw", "out"]) == 0
    bk.io.imwrite("raw/summary.ome.tif", stack[0])
    assert run(["batch", "measure", "raw", "out", "--plot"]) == 0
    joined = pd.read_csv("out/measures.csv")
    assert [path[-9:] for path in joined.input] == ["a.ome.tif"] * 6 + ["y.ome.tif"]
    assert list(joined.sharpness_index) == pytest.approx(bk.metrics.sharpness_index(stack).values[[*range(6), 0]])
    assert len(pd.read_csv("out/summary.csv")) == 2


def test_a_batch_lists_the_images_that_are_out_of_focus(cells, camera, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("plate").mkdir()
    for well, count, sigma in (("A1", 3, 1), ("A2", 40, 5), ("A3", 80, 1.2), ("A4", 0, 1)):
        bk.io.imwrite(f"plate/{well}.tif", camera(800 * ndimage.gaussian_filter(cells(count), sigma)))
    for _ in range(2):  # The second run skips every image, and lists them still.
        assert run(["batch", "screen-focus", "plate", "scores"]) == 0
        assert "out_of_focus.csv: A2.tif, A4.tif." in capsys.readouterr().out
        assert [Path(path).stem for path in pd.read_csv("scores/out_of_focus.csv")["input"]] == ["A2", "A4"]
    assert run(["batch", "screen-focus", "plate", "scores", "--max-blur", "9", "--overwrite"]) == 0
    assert len(pd.read_csv("scores/out_of_focus.csv")) == 1
    assert len(pd.read_csv("scores/focus.csv")) == 4
