import dask.array as da
import numpy as np
import pandas as pd
import pytest
from matplotlib.backend_bases import MouseEvent
from napari.layers import Labels
from qtpy.QtWidgets import QApplication
from scipy import ndimage
from skimage import data

import napari_blurkit as bk
from napari_blurkit._catalogue import MAPS


@pytest.mark.parametrize("entry", MAPS, ids=lambda entry: entry.command)
def test_a_map_lies_over_its_source(model, entry):
    (source,) = model.open_sample("napari-blurkit", "uneven")
    (layer,) = bk.plugin.apply(model, entry.function, source)
    assert np.array_equal(layer.data, entry.function(source.data))
    assert (layer.visible, layer.opacity < 1, list(layer.scale)) == (True, True, [0.5, 0.5])
    assert isinstance(layer, Labels) or layer.colorbar.visible
    assert bk.plugin.apply(model, entry.function, source) == [layer]


def test_one_overlay_shows_at_a_time_on_a_fixed_scale(model):
    source = model.add_image(data.camera())
    (first,) = bk.plugin.apply(model, bk.maps.blur_probability, source)
    (second,) = bk.plugin.apply(model, bk.maps.defocus_radius, source, largest=6)
    assert (first.visible, first.contrast_limits, second.contrast_limits) == (False, [0, 1], [0, 6])


def test_a_stack_is_mapped_as_it_is_browsed(model, small, counted):
    lazy, reads = counted(small, (1, -1, -1))
    source = model.add_image(lazy, contrast_limits=(0, 255))
    reads.clear()
    (layer,) = bk.plugin.apply(model, bk.maps.in_focus, source)
    assert set(reads) == {(model.dims.current_step[0], 0, 0)}
    assert np.array_equal(layer.data[4].compute(), bk.maps.in_focus(small[4]))


def test_a_mosaics_overview_is_its_full_size_map(model, small_tiles, monkeypatch):
    monkeypatch.setattr("napari_blurkit.plugin.computing._OVERVIEW_SIDE", 128)
    image = da.from_array(bk.simulate.defocused().blurred.values[:500, :401, 0], 128)
    (layer,) = bk.plugin.apply(model, bk.maps.blur_probability, model.add_image(image))
    full = bk.maps.blur_probability(image).compute()
    assert [np.array_equal(level.compute(), full[:: 2**n, :: 2**n]) for n, level in enumerate(layer.data)] == [True] * 3


def test_kept_planes_stay_where_they_were(model):
    stack = np.stack([ndimage.gaussian_filter(data.coins(), 0.5 + abs(z - 5)) for z in range(8)])
    source = model.add_image(stack, scale=(2, 1, 1), translate=(10, 0, 0))
    (layer,) = bk.plugin.apply(model, bk.focus.keep_in_focus, source, strictness=0.2)
    assert np.array_equal(np.asarray(layer.data), stack[4:7])
    assert layer.translate[0] == 18


@pytest.fixture
def measure(viewer):
    return viewer.window.add_plugin_dock_widget("napari-blurkit", "Measure")[1]


@pytest.mark.window
def test_the_map_dock_previews_and_switches(viewer, qtbot, finish):
    dock = viewer.window.add_plugin_dock_widget("napari-blurkit", "Blur map")[1]
    (source,) = viewer.open_sample("napari-blurkit", "uneven")
    dock.preview.box.native.setChecked(True)
    qtbot.waitUntil(lambda: len(viewer.layers) == 2, timeout=120_000)
    dock.task.native.setCurrentText("In-focus mask")
    qtbot.waitUntil(lambda: isinstance(viewer.layers[-1], Labels) and len(viewer.layers) == 2, timeout=120_000)
    dock.options.strictness.value = 0.2
    dock.run_button.native.click()
    assert finish(dock).startswith("Green is in focus")
    dock.script_button.native.click()
    exec(QApplication.clipboard().text(), names := {})
    assert np.array_equal(names["result"], viewer.layers[-1].data)
    assert np.array_equal(names["result"], bk.maps.in_focus(source.data, strictness=0.2))


@pytest.mark.window
def test_clicking_a_point_goes_to_the_flagged_frame(viewer, measure, finish, noisy):
    frames = noisy(np.stack([data.coins()[:128, :128]] * 12), 2)
    frames[9] = ndimage.gaussian_filter(frames[9], 2)
    viewer.add_image(frames, axis_labels=("t", "y", "x"), scale=(0.5, 1, 1), name="$x^$")
    measure.run_button.native.click()
    assert finish(measure) == "Frames that stand out: 1 of 12."
    canvas, line = measure.report.canvas, next(iter(measure.report.rows))
    canvas.draw()
    MouseEvent("button_press_event", canvas, *line.axes.transData.transform(line.get_xydata()[9]), 1)._process()
    assert viewer.dims.current_step[0] == 9
    measure.report.view.clicked.emit(measure.report.view.model().index(2, 0))
    assert viewer.dims.current_step[0] == 2


@pytest.mark.window
def test_shapes_are_measured_where_they_lie_and_exported(viewer, measure, finish, tmp_path):
    viewer.add_image(data.camera(), scale=(0.5, 0.5), translate=(100, 0))
    measure.options.regions.value = viewer.add_shapes([[[110, 20], [160, 90]]], shape_type="rectangle")
    measure.run_button.native.click()
    finish(measure)
    expected = bk.metrics.sharpness_index(data.camera()[20:121, 40:181])
    assert list(measure.report.table.sharpness_index) == [expected]
    measure.options.measures.value = ["cpbd"]  # What is on screen is saved, not what is set.
    measure.save(tmp_path / "table.csv")
    assert finish(measure) == "Saved table.csv."
    assert pd.read_csv(tmp_path / "table.csv").sharpness_index[0] == pytest.approx(expected)
    measure.script_button.native.click()
    exec(QApplication.clipboard().text(), names := {})
    assert names["result"].equals(measure.report.table)


@pytest.mark.window
def test_the_best_plane_is_shown_and_a_denoiser_tuned(viewer, measure, finish, noisy):
    stack = noisy(np.stack([ndimage.gaussian_filter(data.coins(), 0.5 + abs(z - 5)) for z in range(7)]), 8)
    viewer.add_image(stack)
    measure.task.native.setCurrentText("Find the best plane")
    measure.run_button.native.click()
    assert "slice 5.0" in finish(measure)
    assert viewer.dims.current_step[0] == 5
    measure.task.native.setCurrentText("Tune a denoiser")
    measure.run_button.native.click()
    tuning = bk.metrics.tune_denoiser(stack)
    assert f"weight is {tuning.value:.3g}" in finish(measure)
    assert np.array_equal(np.asarray(viewer.layers[-1].data), tuning.image)
    assert np.array_equal(measure.report.canvas.figure.axes[0].lines[0].get_ydata(), tuning.curve.qpro)


@pytest.mark.window
def test_planes_are_screened_for_focus(viewer, measure, finish, cells, camera):
    viewer.add_image(np.stack([camera(800 * ndimage.gaussian_filter(cells(20), sigma)) for sigma in (1, 5, 1.5)]))
    measure.task.native.setCurrentText("Screen for focus")
    measure.run_button.native.click()
    assert finish(measure).startswith("Planes out of focus: 1 of 3.")
    assert list(measure.report.table.out_of_focus) == [False, True, False]


def test_a_corrected_mask_is_not_overwritten(model):
    source = model.add_image(data.coins())
    (mask,) = bk.plugin.apply(model, bk.maps.in_focus, source)
    mask.paint((5, 5), 7)
    (again,) = bk.plugin.apply(model, bk.maps.in_focus, source)
    assert (again is mask, mask.data[5, 5]) == (False, 7)


@pytest.mark.window
def test_regions_where_the_plane_is_not_last(viewer, measure, finish):
    viewer.add_image(np.dstack([data.camera()] * 5), axis_labels=tuple("YXZ"))
    viewer.dims.order = 2, 0, 1
    shapes = measure.options.regions.value = viewer.add_shapes(ndim=3)
    measure.run_button.native.click()
    assert finish(measure) == "Done."  # An empty layer is as good as none.
    shapes.add_polygons([[(20, 40, 2), (20, 180, 2), (120, 180, 2), (120, 40, 2)]])
    measure.run_button.native.click()
    finish(measure)
    assert measure.report.table.sharpness_index[0] == bk.metrics.sharpness_index(data.camera()[20:121, 40:181])


@pytest.mark.window
def test_removing_a_map_with_its_colour_bar_does_not_crash(viewer, qtbot):
    source = viewer.add_image(data.camera())
    for _ in range(3):
        (layer,) = bk.plugin.apply(viewer, bk.maps.sharpness, source)
        qtbot.wait(250)
        viewer.layers.remove(layer)
        qtbot.wait(250)
        viewer.scene.camera.zoom *= 1.01
    assert viewer.screenshot(flash=False).std() > 10
