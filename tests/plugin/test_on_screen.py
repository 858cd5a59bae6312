"""What is on screen is right: contrast, axes, placing, and the comparison with the source."""

import json

import numpy as np
import pytest
import tifffile
import xarray as xr
from scipy import ndimage

import napari_blurkit as bk
from napari_blurkit.plugin import contrast


@pytest.fixture
def beads():
    """Three beads that lie far from the middle slice."""
    points = np.zeros((21, 64, 64))
    points[17, [16, 20, 45], [16, 44, 30]] = 60_000
    return np.random.default_rng(0).poisson(5 + ndimage.gaussian_filter(points, 1.5)).astype("u2")


def shows_well(layer):
    data = np.asarray(layer.data)
    low, high = layer.contrast_limits_range
    return low <= data.min() and data.max() <= high and 0.5 * data.max() < layer.contrast_limits[1] <= data.max()


@pytest.mark.window
def test_sparse_beads_and_their_deconvolution_are_not_burnt_out(viewer, beads, tmp_path):
    bk.io.imwrite(path := tmp_path / "a.ome.tif", beads, axes="ZYX")
    (source,) = viewer.open(path, plugin="napari-blurkit")
    assert viewer.dims.current_step[0] == 17
    kernel = ndimage.gaussian_filter(np.pad([[[1.0]]], 5), 1.5)
    for iterations in (3, 30):
        options = {"psf": kernel, "method": "richardson_lucy", "iterations": iterations}
        (restored,) = bk.plugin.apply(viewer, bk.deblur.deconvolve, source, **options)
        assert shows_well(restored)
    assert restored.data.max() > 5 * beads.max()
    assert shows_well(source)
    assert viewer.open(path, plugin="napari-blurkit", contrast_limits=(1, 9))[0].contrast_limits == [1, 9]


@pytest.mark.window
def test_filaments_stay_in_view_beside_sharpened_puncta(viewer):
    (source,) = viewer.open_sample("napari-blurkit", "widefield")
    (restored,) = bk.plugin.apply(viewer, bk.deblur.deconvolve, source, iterations=30)
    before, after = (contrast.as_displayed(np.asarray(layer.data[15]), layer) for layer in (source, restored))
    assert shows_well(restored)
    assert np.median(after[before > 0.6]) > 0.2
    assert np.median(after) < 0.1


@pytest.mark.window
@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_the_slider_of_a_large_file_holds_what_is_browsed(viewer, beads, tmp_path, monkeypatch, dtype):
    monkeypatch.setattr(contrast, "_WHOLE_BYTES", 0)
    bk.io.imwrite(path := tmp_path / "a.ome.tif", np.stack([beads, beads, 9 * beads]).astype(dtype), axes="TZYX")
    (layer,) = viewer.open(path, plugin="napari-blurkit")
    assert 0.5 * beads.max() < layer.contrast_limits[1] <= beads.max()
    viewer.dims.current_step = (2, 17, 0, 0)
    assert layer.contrast_limits_range[1] >= 9 * beads.max()


def test_ringing_does_not_dim_a_photograph(model):
    source = model.add_image(bk.simulate.shaken().blurred[100:300, 100:300])
    (result,) = bk.plugin.apply(model, bk.deblur.unsharp, source, amount=10, sigma=4)
    assert result.contrast_limits_range[1] == result.data.max() > source.contrast_limits[1]
    assert result.contrast_limits == source.contrast_limits


def test_a_dim_result_is_not_left_dark_in_limits_that_nobody_set(model, small):
    source = model.add_image(small.values.astype("u2"), contrast_limits=(0, 65535))
    assert shows_well(bk.plugin.apply(model, bk.focus.fuse, source)[0])


def test_a_float_rgb_result_has_a_true_thumbnail(model):
    source = model.add_image(bk.simulate.defocused().blurred.values[:128, :128])
    (result,) = bk.plugin.apply(model, bk.deblur.unsharp, source, amount=0.1)
    result.refresh()
    assert result.data.dtype == np.float32
    assert np.abs(result.thumbnail.astype(int) - source.thumbnail).mean() < 8


@pytest.fixture
def hyperstack(small, tmp_path):
    pixels = np.stack([small, small[::-1]], 1)
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 2.5}
    tifffile.imwrite(path := tmp_path / "a.tif", pixels, imagej=True, resolution=(4, 4), metadata=metadata)
    return path


def test_axes_and_calibration_come_from_the_file_of_napari_s_own_reader(model, small, hyperstack, tmp_path):
    (source,) = model.open(hyperstack, plugin="napari")
    image, height, _ = bk.plugin.apply(model, bk.focus.fuse, source)
    expected = bk.focus.fuse(small.values)
    np.testing.assert_array_equal(image.data[0], expected.image)
    np.testing.assert_allclose(height.data[0], 2.5 * expected.height, rtol=1e-5)
    assert list(source.scale[1:]) == list(image.scale) == [1, 1, 1]
    image.save(str(tmp_path / "b.ome.tif"), plugin="napari-blurkit")
    assert float(bk.io.imread(tmp_path / "b.ome.tif").X[1]) == 0.25


def test_a_file_says_nothing_of_data_that_is_no_longer_its_own(model, hyperstack):
    (source,) = model.open(hyperstack, plugin="napari")
    source.data = np.asarray(source.data)[:, ::-1]
    with pytest.raises(ValueError, match="ambiguous"):
        bk.plugin.apply(model, bk.focus.fuse, source)


def test_a_plain_stack_is_what_the_function_needs_whatever_its_file_calls_it(model, small, tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", small.values, imagej=True, metadata={"axes": "TYX"})
    image, *_ = bk.plugin.apply(model, bk.focus.fuse, model.open(path, plugin="napari")[0])
    np.testing.assert_array_equal(image.data, bk.focus.fuse(small.values).image)


@pytest.mark.parametrize("saved_by", ["function", "layer", "chain", "an earlier release"])
def test_a_fused_series_reopens_on_the_time_slider(model, small, tmp_path, saved_by):
    times = xr.DataArray([0.0, 60, 120], dims="T", attrs={"units": "s"})
    bk.io.imwrite(raw := tmp_path / "raw.ome.tif", xr.concat([small // n for n in (1, 2, 3)], times))
    (source,) = model.open(raw, plugin="napari-blurkit")
    steps = model.dims.nsteps
    fused = bk.focus.fuse(bk.io.imread(raw)).image
    if saved_by == "an earlier release":
        record = json.loads(fused.attrs["blurkit"])
        del record["steps"][0]["dropped"]
        fused.attrs["blurkit"] = json.dumps(record)
    if saved_by == "layer":
        bk.plugin.apply(model, bk.focus.fuse, source)[0].save(str(tmp_path / "a.ome.tif"), plugin="napari-blurkit")
    else:
        bk.io.imwrite(tmp_path / "a.ome.tif", bk.deblur.unsharp(fused, amount=0) if saved_by == "chain" else fused)
    (layer,) = model.open(tmp_path / "a.ome.tif", plugin="napari-blurkit")
    assert (model.dims.nsteps, list(layer.scale)) == (steps, list(source.scale))
    np.testing.assert_allclose(layer.data[2, 4], fused[2], atol=1e-3)
    layer.save(str(tmp_path / "again.ome.tif"), plugin="napari-blurkit")
    assert bk.io.imread(tmp_path / "again.ome.tif").dims == tuple("TYX")


@pytest.mark.window
def test_a_kernel_lies_beside_the_image_and_in_view(viewer, qtbot):
    (source,) = viewer.open_sample("napari-blurkit", "chart")
    qtbot.wait(100)
    kernel, _ = bk.plugin.apply(viewer, bk.psf.from_edges, source)
    assert viewer.scene.camera.center[-1] == pytest.approx(viewer.layers.extent.world[:, -1].mean())
    assert kernel.extent.world[1, 1] < source.extent.world[0, 1]


@pytest.mark.window
def test_an_uncalibrated_surface_has_relief(viewer, dock, finish, scene):
    viewer.add_image(scene("tissue").stack.values)
    dock.run()
    dock.wait()
    dock.surface_button.native.click()
    assert "not to scale" in finish(dock)
    depth, _, width = np.ptp(viewer.layers[-1].extent.world, axis=0)
    assert 0.1 < depth / width < 0.3


@pytest.mark.window
@pytest.mark.parametrize("task", ["deblur.deconvolve", "deblur.defocus"])
def test_a_preview_takes_the_blur_of_its_own_part(viewer, qtbot, task):
    sharp = bk.simulate.chart(sigma=0.5).values[:256, :512].astype(np.float32)
    image = np.hstack([ndimage.gaussian_filter(sharp, 1)[:, :256], ndimage.gaussian_filter(sharp, 2)[:, 256:]])
    source = viewer.add_image(image, name="a")
    dock = viewer.window.add_plugin_dock_widget("napari-blurkit", "Deblur")[1]
    dock.task.value = task
    if task == "deblur.defocus":
        radius = np.where(np.indices(image.shape)[1] < 256, 2.0, 4.0)
        dock.options.radius.value = viewer.add_image(radius)
        dock.options.model.value = "gaussian"
    else:
        grid = np.stack([np.pad(bk.psf.gaussian(1), 4)] * 2 + [bk.psf.gaussian(2)] * 2)[np.newaxis]
        tiles = {"blurkit": {"attrs": {"tiles": [1, 4]}, "kernel": True}}
        dock.options.psf.value = viewer.add_image(np.hstack(grid[0]), metadata=tiles)
    dock.layer.value = source
    viewer.scene.camera.center, viewer.scene.camera.zoom = (128, 430), 5 * viewer.scene.camera.zoom
    qtbot.waitUntil(lambda: source.corner_pixels[0, 1] > 330)
    dock.preview.box.value = True
    qtbot.waitUntil(lambda: "a preview" in viewer.layers, timeout=120_000)
    preview = viewer.layers["a preview"]
    seen = tuple(slice(int(at), int(at) + n) for at, n in zip(preview.translate, preview.data.shape, strict=True))
    part = image[seen]
    if task == "deblur.defocus":
        expected = bk.deblur.defocus(part, radius=radius[seen], model="gaussian")
        tolerance = 0.05
    else:
        expected = bk.deblur.deconvolve(image, grid)[seen]
        tolerance = 0.3  # The whole image shows what lies beyond the part's rim. The wrong kernel gives 0.8.
    assert np.abs(preview.data - expected).mean() < tolerance * np.abs(expected - part).mean()


@pytest.mark.window
def test_a_stack_is_compared_with_its_projection_and_its_best_slice(viewer, dock, small):
    source = viewer.add_image(small)
    show = dock.comparer.choice
    assert not show.enabled
    dock.run()
    results = dock.wait()
    before = [(layer, layer.visible) for layer in viewer.layers]
    best = small[round(float(bk.focus.best_plane(small)))]
    for baseline, expected in (("maximum projection", small.max("Z")), ("best slice", best)):
        show.value = baseline
        dock.wait()
        np.testing.assert_array_equal(viewer.layers[-1].data, expected)
        np.testing.assert_allclose(viewer.layers[-1].extent.world, results[0].extent.world)
        assert (len(viewer.layers), dock.layer.value) == (5, source)
    show.value = "result beside best slice"
    assert viewer.layers[-1].extent.world[0, 1] > results[0].extent.world[1, 1]
    show.value = "result"
    assert [(layer, layer.visible) for layer in viewer.layers] == before


@pytest.mark.window
def test_each_channel_is_compared_with_its_source(viewer, small):
    dock = viewer.window.add_plugin_dock_widget("napari-blurkit", "Deblur")[1]
    channels = viewer.add_image(small.values[:2], channel_axis=0)
    dock.task.value = "deblur.unsharp"
    dock.run()
    dock.wait()
    dock.comparer.choice.value = "source"
    dock.wait()
    for copy, channel in zip(viewer.layers[-2:], channels, strict=True):
        np.testing.assert_array_equal(copy.data, channel.data)
        assert copy.colormap == channel.colormap
    dock.run()
    dock.wait()
    assert len(viewer.layers) == 4
