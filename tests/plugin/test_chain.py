"""From dock to dock, as users go."""

import numpy as np
import pytest
from qtpy.QtWidgets import QApplication, QDockWidget
from scipy import ndimage

import napari_blurkit as bk

pytestmark = pytest.mark.window


def opened(viewer, name):
    return viewer.window.add_plugin_dock_widget("napari-blurkit", name)[1]


@pytest.fixture
def stack_file(tmp_path):
    """A chart of sigma 2, in focus in one slice of a stack that drifts, with pixels of 0.3 µm."""
    chart = bk.simulate.chart()[:170, :170]
    blurred = [ndimage.gaussian_filter(chart.values, 2 * abs(z - 1)) for z in range(3)]
    slices = [ndimage.shift(plane, (z, 0), mode="nearest") for z, plane in enumerate(blurred)]
    stack = chart.expand_dims(Z=3).copy(data=slices)
    for axis, step in zip("ZYX", (2, 0.3, 0.3), strict=True):
        stack[axis] = axis, step * np.arange(stack.sizes[axis]), {"units": "µm"}
    bk.io.imwrite(path := tmp_path / "it's.ome.tif", stack)
    return path


def test_open_align_fuse_measure_deconvolve_save_and_reopen(viewer, dock, finish, qtbot, stack_file, tmp_path):
    viewer.open(stack_file, plugin="napari-blurkit")
    deblur = opened(viewer, "Deblur")
    dock.options.align.value = "shift"
    dock.run_button.native.click()
    finish(dock)
    psf = opened(viewer, "PSF")
    psf.run_button.native.click()
    assert "µm" in finish(psf)
    deblur.run_button.native.click()
    assert finish(deblur).startswith("Restored by")
    assert (dock.chooser.layer.name, deblur.chooser.layer.name) == ("it's", "it's fused")
    sharp = deblur.results[0].data
    assert bk.psf.from_edges(sharp).sigma < 1.2

    deblur.script_button.native.click()
    script = QApplication.clipboard().text()
    assert "viewer" not in script
    assert script.count("focus.fuse(") == 1
    exec(script, variables := {})
    np.testing.assert_array_equal(variables["result"], sharp)

    for maker, name in ((deblur, "sharp.ome.tif"), (psf, "psf.ome.tif")):
        maker.save(tmp_path / name)
        assert finish(maker).startswith("Saved")
    viewer.layers.clear()
    image, kernel = viewer.open([tmp_path / "sharp.ome.tif", tmp_path / "psf.ome.tif"], plugin="napari-blurkit")
    np.testing.assert_array_equal(image.data, sharp)
    assert (*image.scale, *kernel.scale) == pytest.approx([0.3] * 4)
    assert (deblur.chooser.layer, deblur.options.psf.value) == (image, kernel)

    frames = [one.native.parentWidget() for one in (dock, deblur, psf)]
    assert all(isinstance(frame, QDockWidget) for frame in frames)
    assert set(frames[0].parentWidget().tabifiedDockWidgets(frames[0])) == set(frames[1:])


def test_retouching_is_saved_and_ends_the_scripts_chain(viewer, dock, finish, qtbot, stack_file, tmp_path):
    viewer.open(stack_file, plugin="napari-blurkit")
    dock.run_button.native.click()
    finish(dock)
    before = (fused := dock.results[0]).data.copy()
    dock.retouch_button.native.click()
    viewer.layers[-1].data = np.full(before.shape, 3)
    qtbot.waitUntil(lambda: not np.array_equal(fused.data, before) and not dock.jobs.busy, timeout=30_000)
    dock.save(tmp_path / "a.ome.tif")
    finish(dock)
    np.testing.assert_array_equal(saved := bk.io.imread(tmp_path / "a.ome.tif"), fused.data)
    assert "retouched" in saved.attrs["blurkit"]
    assert "viewer.layers" in bk.plugin.apply(viewer, bk.maps.sharpness, fused)[0].metadata["blurkit"]["script"]

    dock.options.method.value = "select"
    dock.save(tmp_path / "b.ome.tif")
    assert "retouching is left out" in finish(dock)
    wanted = bk.focus.fuse(bk.io.imread(stack_file), method="select").image
    np.testing.assert_array_equal(bk.io.imread(tmp_path / "b.ome.tif"), wanted)


def test_a_chain_on_one_channel_of_two(model, scene, tmp_path):
    bk.io.imwrite(path := tmp_path / "a.ome.tif", scene("fluorescence").stack[..., :80, :80])
    fused = bk.plugin.apply(model, bk.focus.fuse, model.open(path, plugin="napari-blurkit"))
    (found,) = bk.plugin.apply(model, bk.maps.sharpness, fused[1])
    exec(found.metadata["blurkit"]["script"], variables := {})
    np.testing.assert_array_equal(variables["result"], found.data)


def test_a_restored_photograph_reopens_as_it_looked(model, tmp_path):
    picture = bk.simulate.defocused().blurred[:100, :100]
    bk.io.imwrite(path := tmp_path / "a.ome.tif", bk.deblur.unsharp(picture, amount=5))
    assert model.open(path, plugin="napari-blurkit")[0].contrast_limits == [0, 255]


def test_a_height_below_zero_reopens_within_its_contrast(model, small, tmp_path):
    height = bk.focus.fuse(small).height
    height = height.copy(data=(height - height.quantile(0.2)).values.astype(np.float32))
    bk.io.imwrite(path := tmp_path / "a.ome.tif", height)
    assert model.open(path, plugin="napari-blurkit")[0].contrast_limits[0] < 0
