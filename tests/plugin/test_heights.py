import numpy as np
import pytest
import trimesh
import xarray as xr
from qtpy.QtWidgets import QApplication

import napari_blurkit as bk

pytestmark = pytest.mark.window


def open_dock(viewer):
    return viewer.window.add_plugin_dock_widget("napari-blurkit", "Heights")[1]


def test_the_profile_follows_a_line_and_the_time_point(viewer, qtbot, small):
    dock = open_dock(viewer)
    series = xr.concat([small, small.copy(data=small.values[::-1])], "T")
    image, height, confidence = bk.plugin.apply(viewer, bk.focus.fuse, viewer.add_image(series))
    assert (dock.layer.value, dock.options.confidence.value) == (height, confidence)
    assert dock.tasks.forms["topography.mesh"]["image"].value is image

    def shows(time, row):
        expected = np.where(confidence.data[time, 0, row] >= 0.5, height.data[time, 0, row], np.nan)[10:101]
        shown = dock.outcome and dock.outcome.reports["profile"]["height (µm)"]
        return shown is not None and np.allclose(shown, expected, equal_nan=True)

    qtbot.waitUntil(lambda: dock.is_in_view)
    viewer.dims.set_current_step(0, 0)
    dock.draw_button.native.click()
    shapes = viewer.layers["shapes"]
    assert shapes.mode == "add_line"
    shapes.add_lines([[(20, 10), (20, 100)]])
    qtbot.waitUntil(lambda: shows(0, 20), timeout=20_000)
    shapes.data = [np.array([(90, 10), (90, 100)])]
    qtbot.waitUntil(lambda: shows(0, 90), timeout=20_000)
    viewer.dims.set_current_step(0, 1)
    qtbot.waitUntil(lambda: shows(1, 90), timeout=20_000)

    dock.task.value = "topography.level"
    dock.run()
    (levelled,) = dock.wait()
    expected = bk.topography.level(height.data[1, 0], confidence=confidence.data[1, 0])
    np.testing.assert_allclose(np.asarray(levelled.data[1, 0]), expected, atol=1e-4)


def test_each_height_gets_its_own_confidence(viewer, small):
    first, second = (bk.plugin.apply(viewer, bk.focus.fuse, viewer.add_image(small)) for _ in range(2))
    dock = open_dock(viewer)
    assert dock.options.confidence.value is second[2]
    dock.layer.value = first[1]
    assert dock.options.confidence.value is first[2]
    viewer.layers.remove(first[2])
    assert dock.options.confidence.value is None


def test_a_calibration_that_is_typed_once_serves_the_mesh_and_the_script(viewer, finish, tmp_path):
    bk.io.imwrite(tmp_path / "ramp.tif", np.indices((21, 31), np.float32)[1])
    viewer.open(tmp_path / "ramp.tif", plugin="napari-blurkit")
    dock = open_dock(viewer)
    dock.task.value = "topography.area_factor"
    dock.run()
    assert "Give Pixel size and Z step" in finish(dock)
    dock.options.pixel_size.value = 4
    dock.options.z_step.value = 3
    dock.task.value = "topography.level"
    dock.task.value = "topography.mesh"
    dock.run()
    assert "120 × 80 × 90 µm" in finish(dock)
    dock.save(tmp_path / "ramp.ply")
    dock.wait()
    assert trimesh.load(tmp_path / "ramp.ply").extents.tolist() == [120, 80, 90]
    dock.script_button.native.click()
    exec(QApplication.clipboard().text(), names := {})
    assert names["result"].vertices.max(0).tolist() == [120, 80, 90]
