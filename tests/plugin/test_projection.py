"""The plain projections in the viewer."""

import numpy as np
import pytest

import napari_blurkit as bk
from napari_blurkit.plugin import computing, on_demand


def project(model, layer, mode):
    return bk.plugin.apply(model, bk.focus.project, layer, mode=mode)


def test_each_mode_has_its_own_layer_which_a_second_run_updates(model, small):
    source = model.add_image(small, name="cells")
    (maximum,) = project(model, source, "max")
    (total,) = project(model, source, "sum")
    assert project(model, source, "max") == [maximum]
    assert [layer.name for layer in model.layers] == ["cells", "cells max projection", "cells sum projection"]
    np.testing.assert_array_equal(total.data, small.values.sum(0))
    assert maximum.contrast_limits == source.contrast_limits
    assert total.contrast_limits[1] == pytest.approx(total.data.max(), rel=0.1)


@pytest.mark.parametrize("browsed", [False, True])
@pytest.mark.parametrize("mode", ["sum", "std"])
def test_each_channel_of_a_series_has_its_own_contrast(model, small, counted, monkeypatch, mode, browsed):
    if browsed:
        monkeypatch.setattr(computing, "_SERIES_BYTES", 0)
    frames = np.stack([np.roll(small.values, t, axis=-1) for t in range(9)]).astype(np.uint16)
    series, reads = counted(frames, (1, 1, -1, -1))
    sources = [model.add_image(gain * series, axis_labels="TZYX", contrast_limits=(0, 255)) for gain in (1, 50)]
    dim, bright = project(model, sources, mode)
    assert (7 in {chunk[0] for chunk in reads}) != browsed
    np.testing.assert_allclose(dim.data[7, 2], getattr(frames[7], mode)(0), rtol=1e-6)
    np.testing.assert_allclose(bright.contrast_limits, 50 * np.array(dim.contrast_limits), rtol=1e-4)


def test_a_mosaics_sum_is_as_bright_at_every_level(model, monkeypatch):
    monkeypatch.setattr(computing, "LARGEST_PLANE", 1)
    monkeypatch.setattr(on_demand, "LARGEST_PLANE", 1)
    monkeypatch.setattr(computing, "_OVERVIEW_SIDE", 64)
    stack = np.ones((8, 128, 128), np.uint8)
    (total,) = project(model, model.add_image([stack, stack[::2, ::2, ::2]], multiscale=True), "sum")
    assert [float(level[0, 0]) for level in total.data] == [8, 8]


@pytest.mark.window
def test_the_docks_second_task(viewer, dock, finish, qapp, small, tmp_path):
    source = viewer.add_image(small, name="cells")
    assert dock.entry.name == "focus.fuse"
    dock.run_button.native.click()
    finish(dock)
    dock.retouch_button.native.click()
    finish(dock)

    dock.task.value = "focus.project"
    dock.options.mode.value = "sum"
    dock.run_button.native.click()
    assert finish(dock) == "Done."
    assert dock.chooser.layer is source
    np.testing.assert_array_equal(dock.results[0].data, small.values.sum(0))
    assert not any(tool.enabled or tool.native.isChecked() for tool in (dock.surface_button, dock.retouch_button))
    dock.script_button.native.click()
    assert "bk.focus.project" in qapp.clipboard().text()

    dock.save(tmp_path / "sum.png")
    assert "Save it as .ome.tif" in finish(dock)
    dock.save(tmp_path / "sum.ome.tif")
    finish(dock)
    np.testing.assert_array_equal(bk.io.imread(tmp_path / "sum.ome.tif"), small.values.sum(0))

    dock.task.native.setCurrentIndex(0)
    dock.run_button.native.click()
    finish(dock)
    assert dock.surface_button.native.isEnabled()
    assert dock.retouch_button.native.isEnabled()


@pytest.mark.window
def test_the_preview_follows_the_mode(viewer, dock, qtbot, small):
    viewer.add_image(small, name="cells")
    dock.task.value = "focus.project"
    dock.preview.box.native.click()
    qtbot.waitUntil(lambda: viewer.layers[-1].name == "cells max preview", timeout=60_000)
    dock.options.mode.value = "sum"
    qtbot.waitUntil(lambda: viewer.layers[-1].name == "cells sum preview", timeout=60_000)
    assert len(viewer.layers) == 2
    assert viewer.layers[-1].contrast_limits[1] > 255
