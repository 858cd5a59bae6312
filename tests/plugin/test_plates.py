import numpy as np
import pytest
import tifffile

import napari_blurkit as bk
from napari_blurkit.plugin import files
from napari_blurkit.plugin.layer_metadata import KEY


@pytest.fixture
def plate(tmp_path):
    """Nine wells of two slices, whose names need the pattern {z}-{well}."""
    data = np.random.default_rng(0).integers(0, 4096, (9, 2, 32, 32), "u2")
    (tmp_path / "plate").mkdir()
    for well, z in np.ndindex(9, 2):
        tifffile.imwrite(tmp_path / f"plate/{z}-{well}.tif", data[well, z])
    return data


def test_the_reader_opens_the_first_wells_and_records_the_pattern(model, plate, tmp_path, monkeypatch):
    (tmp_path / "plate/blurkit-pattern.txt").write_text("{z}-{well}")
    shown = []
    monkeypatch.setattr(files, "show_info", shown.append)
    layers = model.open(tmp_path / "plate", plugin="napari-blurkit")
    assert [layer.name for layer in layers] == [f"plate {well}" for well in range(6)]
    assert "read as {z}-{well}: 9 stacks of 2 Z. Only the first 6" in shown[0]
    (tmp_path / "plate/blurkit-pattern.txt").unlink()
    (code,) = layers[3].metadata[KEY]["code"]
    np.testing.assert_array_equal(eval(code, {"bk": bk}), plate[3])


@pytest.mark.window
def test_the_batch_dock_takes_a_pattern(viewer, finish, plate, tmp_path):
    dock = viewer.window.add_plugin_dock_widget("napari-blurkit", "Batch")[1]
    dock.input.value = tmp_path / "plate"
    dock.output.value = tmp_path / "out"
    dock.pattern.value = "{z}-{well}.tif"
    dock.task.value = "focus.project"
    dock.run()
    assert finish(dock).startswith("9 done")
    assert dock.table["File"] == list("012345678")
    np.testing.assert_array_equal(bk.io.imread(tmp_path / "out/4.ome.tif"), plate[4].max(0))
