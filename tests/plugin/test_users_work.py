"""Nothing that the user has made or changed is lost, and the docks notice what the user does."""

import threading

import numpy as np
import pytest

import napari_blurkit as bk
from napari_blurkit.plugin.docks import saving


def opened(viewer, name):
    return viewer.window.add_plugin_dock_widget("napari-blurkit", name)[1]


def edit_in_place(layer):
    layer.data[..., 3, 4] += 1


CHANGES = {
    "renamed": lambda layer: setattr(layer, "name", "keep this"),
    "replaced": lambda layer: setattr(layer, "data", layer.data // 2),
    "edited": edit_in_place,
    "moved": lambda layer: setattr(layer, "translate", (0, 99)),
    "turned": lambda layer: setattr(layer, "rotate", 10),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_result_that_was_changed_is_the_users(model, small, change):
    source = model.add_image(small)
    kept, height, _ = bk.plugin.apply(model, bk.focus.fuse, source)
    CHANGES[change](kept)
    before = kept.data.copy()
    image, same_height, _ = bk.plugin.apply(model, bk.focus.fuse, source, method="select")
    assert (image is kept, same_height is height) == (False, True)
    np.testing.assert_array_equal(kept.data, before)
    assert bk.plugin.apply(model, bk.focus.fuse, source)[0] is image


def test_a_renamed_layer_is_not_removed_as_stale(model):
    channels = model.open_sample("napari-blurkit", "fluorescence")
    second_height = bk.plugin.apply(model, bk.focus.fuse, channels)[3]
    second_height.name = "mine"
    bk.plugin.apply(model, bk.focus.fuse, channels, channel=0)
    assert second_height in model.layers


@pytest.mark.window
def test_a_renamed_preview_and_a_finished_retouching_stay(viewer, dock, qtbot, small):
    viewer.add_image(small, name="a")
    dock.preview.box.value = True
    qtbot.waitUntil(lambda: "a preview" in viewer.layers, timeout=60_000)
    viewer.layers["a preview"].name = "mine"
    dock.run()
    image = dock.wait()[0]
    assert "mine" in viewer.layers

    dock.retouch_button.native.click()
    viewer.layers[-1].data = np.ones(image.data.shape, int)
    qtbot.waitUntil(lambda: np.array_equal(image.data, small[0]), timeout=30_000)
    dock.retouch_button.native.click()
    dock.run()
    assert dock.wait()[0] is not image
    np.testing.assert_array_equal(image.data, small[0])


@pytest.mark.window
def test_the_psf_follows_only_its_own_shapes_and_only_in_view(viewer, qtbot):
    viewer.add_image(np.hstack([bk.simulate.chart(sigma=sigma)[:170, :170] for sigma in (1.5, 3)]))
    dock = opened(viewer, "PSF")
    dock.run()
    kernel = dock.wait()[0]
    measured = kernel.data
    viewer.add_shapes(name="notes").add_lines([[(85, 15), (85, 60)]])
    qtbot.wait(400)
    assert (dock.options.shapes.value, dock.jobs.busy, kernel.data is measured) == (None, False, True)

    dock.draw_button.native.click()
    in_front = opened(viewer, "Blur map")
    qtbot.waitUntil(lambda: in_front.is_in_view and not dock.is_in_view)
    viewer.layers["shapes"].add_lines([[(85, 15), (85, 60)]])
    qtbot.wait(400)
    assert (dock.jobs.busy, kernel.data is measured) == (False, True)

    dock.native.parentWidget().raise_()
    qtbot.waitUntil(lambda: dock.is_in_view)
    viewer.layers["shapes"].data = [np.array([(85, 180), (85, 240)])]
    qtbot.waitUntil(lambda: kernel.data is not measured, timeout=30_000)


@pytest.mark.window
def test_replaced_data_is_noticed(viewer, dock, small):
    layer = viewer.add_image(np.stack([small, small]), axis_labels=tuple("TZYX"))
    dock.run()
    dock.wait()
    layer.data = small.values[:, :90]
    assert (dock.axes.value, dock.surface_button.enabled) == ("ZYX", False)
    dock.run()
    np.testing.assert_array_equal(dock.wait()[0].data, bk.focus.fuse(small[:, :90]).image)

    dock.axes.value = "IYX"
    layer.data = small.values
    assert dock.axes.value == "IYX"
    dock.run()
    layer.data = small.values[:3]
    assert (dock.jobs.busy, "other data" in dock.jobs.message.value) == (False, True)


@pytest.mark.window
def test_the_preview_follows_a_replaced_psf(viewer, qtbot, small):
    image = small.values[3].astype(np.float32)
    viewer.add_image(image, name="a")
    dock = opened(viewer, "Deblur")
    qtbot.wait(100)
    viewer.reset_view()
    psf = dock.options.psf.value = viewer.add_image(bk.psf.gaussian(1))
    dock.options.method.value = "wiener"
    dock.preview.box.value = True
    qtbot.waitUntil(lambda: "a preview" in viewer.layers, timeout=60_000)
    preview = viewer.layers["a preview"]
    before = preview.data
    psf.data = bk.psf.gaussian(0.6)
    qtbot.waitUntil(lambda: preview.data is not before, timeout=30_000)
    np.testing.assert_allclose(preview.data, bk.deblur.deconvolve(image, psf.data, method="wiener"), atol=1e-3)


@pytest.mark.window
def test_a_save_that_finishes_as_cancel_is_pressed_says_so(viewer, dock, qtbot, small, tmp_path, monkeypatch):
    written, pressed, write_all = threading.Event(), threading.Event(), saving.write_all

    def write_and_linger(*args, **kwargs):
        write_all(*args, **kwargs)
        written.set()
        pressed.wait(60)

    monkeypatch.setattr(saving, "write_all", write_and_linger)
    viewer.add_image(small)
    dock.save(tmp_path / "a.png")
    qtbot.waitUntil(written.is_set, timeout=60_000)
    dock.jobs.cancel_button.native.click()
    pressed.set()
    dock.wait()
    assert (dock.jobs.message.value, (tmp_path / "a.png").exists()) == ("Saved a.png.", True)
