"""Driven through their widgets, in a real window."""

import threading
import time

import dask.array as da
import numpy as np
import pytest
from skimage.transform import resize

import napari_blurkit as bk
from napari_blurkit.plugin import computing

pytestmark = pytest.mark.window


@pytest.fixture
def stalled(small):
    """A stack whose reading, away from the main thread's own drawing, takes seconds."""
    reads = []

    def read(block):
        reads.append(time.sleep(0.03))
        return block

    return da.from_array(np.tile(small.values, (60, 1, 1)), chunks=(1, -1, -1)).map_blocks(read, dtype="u1"), reads


def test_open_a_sample_and_press_run(viewer, dock, finish, qapp):
    assert not dock.script_button.native.isEnabled()
    viewer.open_sample("napari-blurkit", "fluorescence")
    assert (dock.axes.value, dock.chooser.all_channels.visible) == ("ZYX", True)
    dock.options.channel.native.setCurrentText("led by 1: fibres")
    dock.run_button.native.click()
    assert finish(dock).startswith("Fused as widefield")
    assert dock.chooser.layer is viewer.layers[0]
    dock.script_button.native.click()
    exec(qapp.clipboard().text(), names := {})
    np.testing.assert_array_equal([layer.data for layer in dock.results[:2]], names["result"].image)
    assert names["result"].height.dims == ("Y", "X")
    assert dock.native.minimumSizeHint().width() < 380
    assert all(widget.tooltip for widget in dock.options)


def test_errors_are_plain_sentences_and_axes_can_be_corrected(viewer, dock, finish, small):
    dock.run_button.native.click()
    assert "no image layer" in finish(dock)
    layer = viewer.add_image(np.stack([small, small]), name="<b>bold</b>")
    dock.run_button.native.click()
    assert "ambiguous" in finish(dock)
    dock.axes.native.setText("TCYX")
    dock.run_button.native.click()
    assert "needs a stack with a Z axis" in finish(dock)
    dock.axes.native.setText("tzyx")
    dock.run_button.native.click()
    finish(dock)
    assert dock.results[0].data.shape == layer.data.shape
    layer.name = "renamed"
    assert dock.layer.native.currentText() == "renamed"


@pytest.mark.parametrize("how", ["cancel", "remove the layer", "close the dock", "close the viewer"])
def test_stopping_leaves_nothing(viewer, dock, qtbot, stalled, tmp_path, how):
    stack, reads = stalled
    layer = viewer.add_image(stack, contrast_limits=(0, 255))
    dock.save(tmp_path / "a.ome.tif") if how.startswith("close") else dock.run_button.native.click()
    # The event loop must be turning, or the bar could not move.
    qtbot.waitUntil(lambda: dock.jobs.bar.value > 0, timeout=60_000)
    {
        "cancel": dock.jobs.cancel_button.native.click,
        "remove the layer": lambda: viewer.layers.remove(layer),
        "close the dock": lambda: viewer.window.remove_dock_widget(dock.native),
        "close the viewer": viewer.close,
    }[how]()
    qtbot.waitUntil(lambda: all(thread.name != "blurkit-job" for thread in threading.enumerate()), timeout=30_000)
    assert len(reads) < len(stack) / 2
    assert (set(viewer.layers) - {layer}, list(tmp_path.iterdir())) == (set(), [])
    if how == "remove the layer":
        assert "was removed" in dock.jobs.message.value


def test_the_preview_covers_what_is_in_view(viewer, dock, qtbot, finish, scene, psnr):
    stack = scene("layers").stack
    source = viewer.add_image(stack, translate=(0, 30, -40))
    viewer.scene.camera.zoom *= 4
    qtbot.waitUntil(lambda: 0 < np.ptp(source.corner_pixels[:, 1]) < 300)
    dock.preview.box.native.click()
    qtbot.waitUntil(lambda: len(viewer.layers) == 2, timeout=60_000)
    preview = viewer.layers[1]
    (top, left) = np.rint(source.world_to_data((0, *preview.translate))[1:]).astype(int)
    (rows, cols) = preview.data.shape
    assert (top, left) == tuple(source.corner_pixels[0, 1:])
    assert psnr(preview.data, bk.focus.fuse(stack).image[top : top + rows, left : left + cols], border=20) > 45

    before = preview.data
    dock.options.method.value = "select"
    qtbot.waitUntil(lambda: preview.data is not before, timeout=60_000)
    dock.run_button.native.click()
    finish(dock)
    assert preview not in viewer.layers


def test_the_surface_stands_at_the_height(viewer, dock, finish, scene):
    tissue = scene("tissue")
    source = viewer.add_image(tissue.stack, rgb=True)
    dock.run_button.native.click()
    finish(dock)
    dock.surface_button.native.click()
    finish(dock)
    surface = viewer.layers[-1]
    z, y, x = (surface.vertices * surface.scale).T
    truth = tissue.height.values[np.rint(2 * y).astype(int), np.rint(2 * x).astype(int)]
    assert (viewer.dims.ndisplay, abs(z - truth).mean() < 0.7) == (3, True)
    viewer.reset_view()
    from_above = viewer.screenshot(flash=False)[..., 0]
    shown = from_above[np.ix_(from_above.any(1), from_above.any(0))]
    assert (
        np.corrcoef(resize(shown, (64, 64)).ravel(), resize(tissue.image.values[..., 0], (64, 64)).ravel())[0, 1] > 0.9
    )
    dock.surface_button.native.click()
    assert (viewer.dims.ndisplay, source.visible, surface in viewer.layers) == (2, True, False)


def test_the_image_follows_the_brush(viewer, dock, qtbot, finish, small):
    viewer.add_image(small)
    dock.run_button.native.click()
    finish(dock)
    image, fused = dock.results[0], dock.results[0].data.copy()
    dock.retouch_button.native.click()
    labels = viewer.layers.selection.active
    viewer.dims.set_current_step(0, 5)
    labels.paint((60, 60), labels.selected_label)
    painted = labels.data == 6
    assert painted.any()
    qtbot.waitUntil(lambda: np.array_equal(image.data, np.where(painted, small[5], fused)))
    assert "retouched" in image.metadata["blurkit"]["attrs"]["blurkit"]

    dock.options.method.value = "select"
    dock.run_button.native.click()
    selected = bk.focus.fuse(small, method="select").image.values
    qtbot.waitUntil(lambda: np.array_equal(image.data, np.where(painted, small[5], selected)), timeout=60_000)
    labels.undo()
    qtbot.waitUntil(lambda: np.array_equal(image.data, selected))
    labels.paint((60, 60), 99)
    qtbot.waitUntil(lambda: "Label 99 is no slice" in dock.jobs.message.value)


def test_browsing_a_long_series_never_computes_on_the_main_thread(viewer, dock, qtbot, finish, small, monkeypatch):
    monkeypatch.setattr(computing, "_SERIES_BYTES", 0)
    viewer.add_image(np.stack([small // n for n in range(1, 6)]), axis_labels="TZYX")
    dock.run_button.native.click()
    assert "as you browse" in finish(dock)
    image = dock.results[0]
    assert image.get_value((2, 2, 50, 50)) == bk.focus.fuse(small // 3).image[50, 50]
    viewer.dims.set_current_step(0, 4)
    assert image.get_value((4, 2, 50, 50)) == 0
    qtbot.waitUntil(
        lambda: image.get_value((4, 2, 50, 50)) == int(bk.focus.fuse(small // 5).image[50, 50]), timeout=30_000
    )


def test_save_to_file_computes_every_output(viewer, dock, finish, small, tmp_path):
    viewer.add_image(small)
    dock.save(tmp_path / "a.ome.zarr")
    assert "a_height.ome.zarr" in finish(dock)
    saved = bk.io.imread(tmp_path / "a_height.ome.zarr")
    np.testing.assert_array_equal(saved, bk.focus.fuse(small).height)
    assert (saved.attrs["units"], float(saved.X[0])) == ("µm", 75)


def test_the_batch_dock(viewer, finish, small, tmp_path):
    bk.io.imwrite(tmp_path / "in/good.ome.tif", small)
    (tmp_path / "in/bad.nd2").touch()
    dock = viewer.window.add_plugin_dock_widget("napari-blurkit", "Batch")[1]
    dock.input.value = tmp_path / "in"
    dock.output.value = tmp_path / "out"
    dock.run_button.native.click()
    assert finish(dock).startswith("1 done, 0 skipped, 1 failed")
    assert dock.table["Status"] == ["failed", "done"]
    np.testing.assert_array_equal(bk.io.imread(tmp_path / "out/good.ome.tif"), bk.focus.fuse(small).image)


def test_saving_spares_the_input_and_asks_about_side_files(viewer, dock, finish, small, tmp_path, monkeypatch):
    from qtpy.QtWidgets import QFileDialog, QMessageBox

    bk.io.imwrite(raw := tmp_path / "raw.tif", small)
    viewer.open(raw, plugin="napari")
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(raw), ""))
    dock.save_button.native.click()
    assert "own input" in finish(dock)

    (tmp_path / "out_height.tif").write_bytes(b"mine")
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "out.tif"), ""))
    for answer, kept in ((QMessageBox.StandardButton.No, True), (QMessageBox.StandardButton.Yes, False)):
        monkeypatch.setattr(QMessageBox, "question", lambda *_, answer=answer: answer)
        dock.save_button.native.click()
        finish(dock)
        assert ((tmp_path / "out_height.tif").read_bytes() == b"mine") == kept
