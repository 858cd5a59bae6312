import numpy as np
import pandas as pd
import pytest
import tifffile

import napari_blurkit as bk
from napari_blurkit._cli.app import run


@pytest.fixture
def plate(tmp_path):
    """Write two wells of two sites of three slices into the folder "in/plate", and return them."""

    def write(template):
        data = np.random.default_rng(0).integers(0, 4096, (2, 2, 3, 32, 32), "u2")
        for well, site, z in np.ndindex(2, 2, 3):
            path = tmp_path / "in/plate" / template.format(well=f"B0{well + 1}", site=site + 1, z=z + 1)
            path.parent.mkdir(parents=True, exist_ok=True)
            tifffile.imwrite(path, data[well, site, z])
        return data

    return write


@pytest.mark.parametrize(
    ("template", "flags"),
    [
        ("{well}_s{site}_z{z}.tif", []),
        ("TimePoint_1/ZStep_{z}/P_{well}_s{site}_w1.tif", []),
        ("z{z}/{well}_s{site}.tif", []),
        ("{z}-s{site}-{well}.tif", ["--pattern", "{z}-s{site}-{well}"]),
        ("{z}/s{site}-{well}.tif", ["--pattern", "{z}/s{site}-{well}"]),
    ],
)
@pytest.mark.parametrize(("source", "below"), [("in/plate", ""), ("in", "plate"), ("in/p*", "plate")])
def test_one_result_for_each_well_and_site(blurkit, plate, tmp_path, template, flags, source, below):
    data = plate(template)
    assert blurkit("batch", "project", tmp_path / source, tmp_path / "out", *flags) == 0
    assert list(pd.read_csv(tmp_path / "out/summary.csv")["stack"]) == ["B01_s1", "B01_s2", "B02_s1", "B02_s2"]
    np.testing.assert_array_equal(bk.io.imread(tmp_path / "out" / below / "B02_s1.ome.tif"), data[1, 0].max(0))


def test_a_bad_well_and_a_channel_of_one_plane(blurkit, plate, tmp_path):
    data = plate("{well}_s{site}_z{z}_c1.tif")
    (tmp_path / "in/plate/B01_s1_z1_c1.tif").write_bytes(b"")
    tifffile.imwrite(tmp_path / "in/plate/B01_s2_z1_c2.tif", data[0, 0, 0])
    assert blurkit("batch", "project", tmp_path / "in/plate", tmp_path / "out") == 1
    assert list(pd.read_csv(tmp_path / "out/summary.csv")["status"]) == ["failed", "done", "done", "done", "skipped"]


def test_single_pictures_are_measured_one_by_one_unless_a_pattern_joins_them(blurkit, plate, tmp_path):
    plate("{well}_s{site}_z{z}.tif")
    assert blurkit("batch", "measure", tmp_path / "in/plate", tmp_path / "a") == 0
    assert len(pd.read_csv(tmp_path / "a/summary.csv")) == 12
    assert blurkit("batch", "measure", tmp_path / "in/plate", tmp_path / "b", "--pattern", "{name}_z{z}") == 0
    assert list(pd.read_csv(tmp_path / "b/measures.csv")["stack"][2:4]) == ["B01_s1", "B01_s2"]


def test_info_and_one_command(blurkit, plate, tmp_path, capsys):
    data = plate("{well}_s{site}_z{z}.tif")
    source = tmp_path / "in/plate"
    assert blurkit("info", source) == 0
    assert "read as {well}_s{site}_z{z}.tif: 4 stacks of 3 Z.\nseries 0: B01_s1" in capsys.readouterr().out
    with pytest.warns(UserWarning, match="4 stacks, of which this is the first"):
        assert blurkit("project", source, tmp_path / "a.tif") == 0
    assert blurkit("project", source, tmp_path / "b.tif", "--pattern", "{name}_s{c}_z{z}", "--series", 1) == 0
    np.testing.assert_array_equal(bk.io.imread(tmp_path / "b.tif"), data[1].max(1))
    assert blurkit("batch", "project", source, source) == 1
    assert "where the inputs are" in capsys.readouterr().err


def test_the_summary_tells_of_a_run_that_was_stopped(tmp_path):
    (folder := tmp_path / "in").mkdir()
    data = np.random.default_rng(0).integers(0, 4096, (3, 4, 32, 32), "u2")
    tifffile.imwrite(path := folder / "a.tif", data, imagej=True, truncate=True, metadata={"axes": "TZYX"})
    path.write_bytes(path.read_bytes()[:-3000])
    assert not run(["batch", "project", str(folder), str(tmp_path / "out")])
    assert "2 of 3 along T" in pd.read_csv(tmp_path / "out/summary.csv")["message"][0]
