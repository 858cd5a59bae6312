import numpy as np
import pandas as pd
import pytest
import trimesh
import xarray as xr
from napari_builtins.io import napari_write_shapes

import napari_blurkit as bk


@pytest.fixture(scope="module")
def fusion():
    """Two time points of the upper half of the step, with the polished spot in it."""
    stack = bk.simulate.machined_part().stack[:, 64:192, 160:480]
    series = xr.concat([stack, stack], "T").assign_coords(T=("T", [0.0, 5.0], {"units": "s"}))
    return bk.focus.fuse(series, optics="brightfield", align="none")


@pytest.fixture
def saved(fusion, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bk.io.imwrite("in/part_height.ome.tif", fusion.height)
    bk.io.imwrite("in/part_confidence.ome.tif", fusion.confidence)
    boxes = [[(0, left), (0, right), (127, right), (127, left)] for left, right in ((0, 80), (120, 319))]
    napari_write_shapes("faces.csv", np.array(boxes), {"shape_type": ["rectangle"] * 2})
    return "in/part_height.ome.tif"


def test_a_step_finds_the_confidence_beside_its_height(blurkit, saved, fusion, capsys):
    assert blurkit("step-height", saved, "steps.csv", "--regions", "faces.csv") == 0
    table = pd.read_csv("steps.csv")
    assert table["T (s)"].tolist() == [0, 5]
    np.testing.assert_allclose(table["step (µm)"], 12, atol=0.5)
    share = float((fusion.confidence[0, :, 120:] >= 0.5).mean())
    assert share < 0.9
    np.testing.assert_allclose(table["measured"], share)
    step, uncertainty = table.loc[0, ["step (µm)", "uncertainty (µm)"]]
    assert f"{step:.1f} ± {uncertainty:.1f} µm above the base" in capsys.readouterr().out

    assert blurkit("profile", saved, "line.csv", "--at", "T=1", "--plot", "line.png") == 0
    assert pd.read_csv("line.csv")["measured"][0] == pytest.approx(float((fusion.confidence[1, 64] >= 0.5).mean()))
    assert blurkit("batch", "measure-regions", "in/*_height*", "out") == 0
    np.testing.assert_allclose(pd.read_csv("out/figures.csv")["measured"], (fusion.confidence >= 0.5).mean())


def test_the_confidence_of_another_run_is_not_taken(saved, fusion):
    other = fusion.confidence.assign_attrs(blurkit=fusion.confidence.attrs["blurkit"].replace("blend", "select"))
    bk.io.imwrite("in/part_confidence.ome.tif", other, overwrite=True)
    with pytest.warns(UserWarning, match="was not found"):
        assert (bk.topography.profile(bk.io.imread(saved))["measured"] == 1).all()


def test_a_levelled_file_keeps_its_units_its_gaps_and_its_slices(blurkit, saved):
    assert blurkit("level", saved, "levelled.ome.tif") == 0
    assert blurkit("step-height", "levelled.ome.tif", "after.csv", "--regions", "faces.csv") == 0
    assert blurkit("step-height", saved, "before.csv", "--regions", "faces.csv") == 0
    pd.testing.assert_frame_equal(pd.read_csv("after.csv"), pd.read_csv("before.csv"), atol=1e-4)


def test_a_mesh_alone_and_in_a_batch(blurkit, saved):
    assert blurkit("mesh", saved, "part.stl", "--at", "T=0", "--unit", "mm") == 0
    np.testing.assert_allclose(trimesh.load("part.stl").extents[:2], [0.1595, 0.0635], rtol=1e-6)
    assert blurkit("mesh", saved, "part.stl", "--at", "T=0") == 1
    assert blurkit("batch", "mesh", "in/*_height*", "out", "--at", "T=1") == 0
    assert trimesh.load("out/part_height_mesh.ply").extents[:2].tolist() == [159.5, 63.5]
