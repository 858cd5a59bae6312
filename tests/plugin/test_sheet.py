import numpy as np
import pytest

import napari_blurkit as bk

pytestmark = pytest.mark.window


@pytest.fixture
def dock(viewer):
    return viewer.window.add_plugin_dock_widget("napari-blurkit", "Sheet")[1]


@pytest.fixture
def epithelium(scene):
    made = scene("sheets", 32)
    return made.stack[:, :256, :256], made.height.values[:256, :256]


def test_find_correct_preview_and_project(viewer, dock, epithelium, qtbot):
    stack, truth = epithelium
    viewer.add_image(stack, name="cells")
    dock.run()
    (height,) = dock.wait()
    assert (height.data - truth).min() > 2.5  # The brighter sheet lies beyond.

    dock.draw_button.native.click()
    viewer.layers["sheet points"].add([2 * truth[100, 100], 100, 100])
    qtbot.waitUntil(lambda: abs(height.data - truth).mean() < 0.05, timeout=60_000)
    outline = np.asarray(viewer.layers["cells sheet outline"].data)
    assert (outline.sum(0) == 1).all()
    assert abs(outline.argmax(0) - 2 * height.data).max() <= 0.5

    viewer.scene.camera.zoom /= 2  # A preview is only of what is in view.
    dock.task.value = "focus.project_surface"
    assert (dock.options.height.value, dock.options.offset.label) == (height, "Offset, µm")
    dock.options.offset.value = 3.5
    expected = bk.focus.project_surface(stack, height.data, offset=3.5).values

    def is_previewed():
        return "cells max preview" in viewer.layers and np.array_equal(viewer.layers[-1].data, expected)

    qtbot.waitUntil(is_previewed, timeout=60_000)
    dock.options.thickness.value = 2
    dock.options.mode.value = "slab"
    dock.run()
    assert np.array_equal(dock.wait()[0].data[2], expected)


def test_a_long_series_is_searched_once_and_then_browsed(viewer, dock, epithelium, monkeypatch):
    monkeypatch.setattr("napari_blurkit.plugin.computing._SERIES_BYTES", 0)
    stack, truth = epithelium
    series = np.stack([np.roll(stack, shift, 0) for shift in range(3)])
    viewer.add_image(series, name="cells", axis_labels=tuple("TZYX"))
    dock.options.which.value = "first"
    dock.run()
    (height,) = dock.wait()
    monkeypatch.setattr("napari_blurkit.focus.sheets.following.Detector", None)
    assert abs(np.asarray(height.data[2, 0]) - 2 * truth - 2).mean() < 0.1
    assert np.asarray(viewer.layers["cells sheet outline"].data[2, :, 9, 9]).argmax() == round(2 * truth[9, 9] + 2)

    dock.task.value = "focus.project_surface"
    dock.run()
    (image,) = dock.wait()
    assert dock.outcome.on_demand
    expected = bk.focus.project_surface(series[2], np.asarray(height.data[2, 0]))
    np.testing.assert_array_equal(np.asarray(image.data[2, 0]), expected)
