"""Results land on their source, and their scripts repeat them."""

import json
from copy import deepcopy

import dask.array as da
import napari
import numpy as np
import pytest

import napari_blurkit as bk
from napari_blurkit.plugin import computing, on_demand


def fuse(model, layer, **options):
    return bk.plugin.apply(model, bk.focus.fuse, layer, **options)


def run_script(layer):
    names = {}
    exec(layer.metadata["blurkit"]["script"], names)
    return names


def test_the_result_lands_exactly_on_its_source(model, small):
    look = {"colormap": "magma", "contrast_limits": (10, 200), "gamma": 0.7}
    place = {
        "scale": (2, 0.3, 0.4),
        "translate": (1, 50, -20),
        "rotate": 20,
        "shear": (0, 0, 0.2),
        "units": ("mm",) * 3,
    }
    source = model.add_image(small.values, affine=np.diag([1, 2, 3, 1]), **look, **place)
    image, height, confidence = fuse(model, source)
    expected = bk.focus.fuse(small.values)
    np.testing.assert_array_equal(image.data, expected.image)
    np.testing.assert_allclose(height.data, 1000 * (1 + 2 * expected.height), rtol=1e-5)
    for layer in (image, height, confidence):
        np.testing.assert_allclose(layer.data_to_world((7, 9)), source.data_to_world((0, 7, 9))[1:])
        assert layer.units == source.units[1:]
    assert (image.colormap.name, image.contrast_limits, image.gamma) == ("magma", [10, 200], 0.7)
    assert (height.colormap.name, height.contrast_limits) == ("turbo", [1000, 11000])
    assert json.loads(json.dumps(image.metadata))["blurkit"]["attrs"]["blurkit"]


def test_a_rerun_updates_and_keeps_the_users_contrast(model, small):
    source = model.add_image(small)
    first = fuse(model, source)
    first[0].contrast_limits, source.scale = (5, 99), (8, 2, 2)
    assert fuse(model, source, method="select") == first
    np.testing.assert_array_equal(first[0].data, bk.focus.fuse(small, method="select").image)
    assert (len(model.layers), first[0].contrast_limits, first[0].scale[0]) == (4, [5, 99], 2)
    assert "select" in first[0].metadata["blurkit"]["script"]
    assert first[1].contrast_limits == [0, 40]


def test_rgb_and_multiscale(model, scene):
    stack = scene("tissue").stack.values[:, :100, :120]
    image, height, _ = fuse(model, model.add_image([stack, stack[:, ::2, ::2]], rgb=True))
    assert (image.rgb, height.rgb) == (True, False)
    np.testing.assert_array_equal(image.data, bk.focus.fuse(stack).image)


def test_a_time_series_shows_at_every_z_but_is_saved_once(model, small, tmp_path):
    series = da.stack([small.values // 2, small.values])
    image, *_ = fuse(model, model.add_image(series, axis_labels=("time", "z", "y", "x")))
    assert image.data.shape == series.shape
    np.testing.assert_array_equal(image.data[1, 4], bk.focus.fuse(small).image)
    image.save(str(tmp_path / "a.ome.tif"), plugin="napari-blurkit")
    assert dict(bk.io.imread(tmp_path / "a.ome.tif").sizes) == {"T": 2, "Y": 120, "X": 150}
    with pytest.raises(ValueError, match="needs a stack"):
        fuse(model, image)


def test_sibling_layers_are_one_image(model, scene):
    stack = scene("fluorescence").stack[..., :100, :100]
    model.add_image(stack.values[:, 0] * 0, name="unrelated")
    layers = model.add_image(stack.values, channel_axis=1)
    assert len(fuse(model, layers)) == 6
    led = fuse(model, layers[0], channel=1)
    assert (len(led), len(model.layers)) == (4, 7)
    np.testing.assert_array_equal([layer.data for layer in led[:2]], bk.focus.fuse(stack, channel=1).image)
    assert [layer.colormap for layer in led[:2]] == [layer.colormap for layer in layers]


@pytest.mark.parametrize("chosen", [slice(None), 1])
def test_the_script_of_a_file_needs_no_viewer(model, scene, tmp_path, chosen):
    stack = scene("fluorescence").stack[..., :100, :100]
    bk.io.imwrite(path := tmp_path / 'it\'s "odd" [é].ome.tif', stack.assign_coords(Z=stack.Z[::-1]))
    layers = fuse(model, model.open(path, plugin="napari-blurkit")[chosen], method="pyramid")
    result = run_script(layers[0])["result"]
    np.testing.assert_array_equal(np.squeeze([one.data for one in layers if "fused" in one.name]), result.image)
    np.testing.assert_allclose(np.squeeze([one.data for one in layers if "height" in one.name]), result.height)


def test_the_script_of_a_changed_layer_uses_the_layer(model, monkeypatch):
    (source,) = model.open_sample("napari-blurkit", "layers")
    assert "simulate.focus_stack" in fuse(model, source)[0].metadata["blurkit"]["script"]
    source.data, source.name = source.data[:, :90, :90], "x']\nraise SystemExit #"
    image, *_ = fuse(model, source, method="select")
    expected = image.data
    model.layers.remove(image)
    monkeypatch.setattr(napari, "current_viewer", lambda: model)
    np.testing.assert_array_equal(run_script(image)["layers"][0].data, expected)


def test_a_long_series_computes_only_what_is_seen(model, small, counted, monkeypatch):
    monkeypatch.setattr(computing, "_SERIES_BYTES", 0)
    series, reads = counted(np.stack([small // n for n in range(1, 10)]), (1, 1, -1, -1))
    image, height, _ = fuse(model, model.add_image(series, axis_labels="TZYX", contrast_limits=(0, 255)))
    assert {chunk[0] for chunk in reads} <= {0, 4, 8}  # The one in view, and those that decide the optics.
    np.testing.assert_array_equal(image.data[7, 0], bk.focus.fuse(small // 8).image)
    before = reads.total()
    np.testing.assert_array_equal(height.data[7, 3], bk.focus.fuse(small.values // 8).height)
    assert reads.total() == before


def test_a_mosaic_becomes_a_pyramid_that_starts_with_its_overview(model, scene, counted, monkeypatch):
    for module, name, value in [
        (computing, "LARGEST_PLANE", 1),
        (on_demand, "LARGEST_PLANE", 1),
        (computing, "TILE_SIDE", 200),
        (computing, "_OVERVIEW_SIDE", 128),
    ]:
        monkeypatch.setattr(module, name, value)
    stack = scene("layers").stack.values
    full, reads = counted(stack, (1, 128, 128))
    source = model.add_image([full, da.from_array(stack[::2, ::2, ::2])], contrast_limits=(0, 255))
    image, *_ = fuse(model, source, optics="brightfield")
    assert ([level.shape for level in image.data], reads) == ([(512, 512), (256, 256), (128, 128)], {})
    np.testing.assert_array_equal(image.data[0], bk.focus.fuse(stack).image)


def test_refusals(model, small):
    gone = model.add_image(small)
    model.layers.remove(gone)
    for layer, cause in [
        (gone, "was removed"),
        (model.add_image(np.zeros((9, 9))), "flat"),
        (model.add_image(np.zeros((2, 2, 9, 9))), "ambiguous"),
        (model.add_image(np.zeros((2, 9, 9), bool)), "boolean"),
        (model.add_points(), "Image layer"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fuse(model, layer)
    with pytest.raises(ValueError, match=r"focus\.fuse"):
        bk.plugin.apply(model, np.mean, model.layers[0])
    assert len(model.layers) == 4


def duplicate(model, layer):
    data, state, _ = layer.as_layer_data_tuple()
    return model.add_layer(type(layer)(data, **state | {"metadata": deepcopy(state["metadata"])}))


def test_a_rerun_leaves_copies_of_its_results_alone(model, small):
    source = model.add_image(small)
    copy = duplicate(model, fuse(model, source)[0])
    assert copy not in fuse(model, source, method="select")
    assert copy in model.layers
    np.testing.assert_array_equal(copy.data, bk.focus.fuse(small).image)


def test_a_duplicated_or_shifted_channel_does_not_change_the_count(model):
    first, second = model.open_sample("napari-blurkit", "fluorescence")
    duplicate(model, first)
    second.translate = (0, 1, 0)
    results = fuse(model, first, channel=1)
    assert (len(results), results[1].translate[0]) == (4, 1)
