"""Any array, any axes, and bad input."""

import json

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import napari_blurkit as bk

METHODS = pytest.mark.parametrize("method", ["blend", "pyramid", "select"])
ALIGNS = pytest.mark.parametrize("align", ["none", "similarity"])


@METHODS
@pytest.mark.parametrize("dtype", ["u1", "i2", ">u2", "u4", "i8", "f2", "f4", ">f8"])
def test_dtype_is_kept_and_pixels_stay_in_their_range(small, method, dtype):
    stack = small.values.astype(dtype)
    image = bk.focus.fuse(stack, method=method).image
    assert image.dtype == stack.dtype
    assert ((stack.min(0) <= image) & (image <= stack.max(0))).all()
    assert abs(image.astype(float) - bk.focus.fuse(small.values, method=method).image).mean() < 0.3


@ALIGNS
@pytest.mark.parametrize(("gain", "offset"), [(1e-60, 0), (1e60, 0), (16, 1e9), (1, -500)])
def test_scale_and_offset_change_nothing(small, gain, offset, align):
    plain = bk.focus.fuse(small.values.astype(float), align=align)
    scaled = bk.focus.fuse(small.values * float(gain) + offset, align=align)
    assert abs((scaled.image - offset) / gain - plain.image).mean() < 0.01
    assert abs(scaled.height - plain.height).mean() < 0.01


def test_reversing_z_mirrors_the_height(small):
    forward, backward = bk.focus.fuse(small.values), bk.focus.fuse(small.values[::-1])
    assert abs(forward.image.astype(int) - backward.image).max() <= 1
    np.testing.assert_allclose(forward.height, len(small) - 1 - backward.height, atol=0.02)


def test_height_follows_uneven_and_descending_positions(small):
    positions = np.array([9, 7, 6, 2, 1, 0.5])
    height = bk.focus.fuse(small.assign_coords(Z=("Z", positions, {"units": "mm"}))).height
    assert height.attrs["units"] == "mm"
    assert abs(height - np.interp(bk.focus.fuse(small.values).height, range(6), positions)).mean() < 0.02


def test_what_comes_in_comes_out(small):
    plain = small.values
    for stack, kind in [
        (plain, np.ndarray),
        (list(plain), np.ndarray),
        (da.from_array(plain), da.Array),
        (zarr.array(plain), da.Array),
    ]:
        image = bk.focus.fuse(stack).image
        assert isinstance(image, kind)
        np.testing.assert_array_equal(image, bk.focus.fuse(small).image)
    assert bk.focus.fuse(small.chunk()).height.chunks


def test_names_order_and_calibration_survive(small):
    stack = small.rename(Z="depth", Y="row", X="x").expand_dims(time=[0.0, 2.5]).transpose("x", "time", "row", "depth")
    fusion = bk.focus.fuse(stack.assign_attrs(stain="DAPI"))
    assert fusion.image.dims == fusion.confidence.dims == ("x", "time", "row")
    assert fusion.image.attrs["stain"] == "DAPI"
    xr.testing.assert_identical(fusion.height["x"], stack["x"])
    np.testing.assert_array_equal(fusion.image.sel(time=2.5).T, bk.focus.fuse(small).image)


def test_axes_overrule_labels(small):
    assert bk.focus.fuse(small.rename(Z="T"), axes="zyx").image.dims == ("Y", "X")


def test_the_call_is_recorded_without_touching_the_input(small):
    (step,) = json.loads(bk.focus.fuse(small, method="select").height.attrs["blurkit"])["steps"]
    assert (step["function"], step["options"]["method"], step["output"]) == ("focus.fuse", "select", "height")
    assert not small.attrs


def test_channels_are_fused_apart_unless_one_leads(small):
    stack = xr.concat([small, small[::-1].assign_coords(Z=small.Z)], "C").assign_coords(C=["a", "b"])
    apart, led = bk.focus.fuse(stack), bk.focus.fuse(stack, channel="a")
    np.testing.assert_allclose(apart.image[0], apart.image[1], atol=1)
    assert led.height.dims == ("Y", "X")
    np.testing.assert_array_equal(led.image[0], apart.image[0])
    assert led.image[1].diff("X").astype(np.int8).std() < 0.5 * led.image[0].diff("X").astype(np.int8).std()


@METHODS
def test_a_follower_that_equals_the_leader_gets_the_same_pixels(scene, method):
    rgb = scene("tissue").stack.values[:3, :70, :90]
    stack = da.from_array(np.stack([rgb, rgb], 1), chunks=(1, 1, 50, 90, 2))
    led = bk.focus.fuse(stack, axes="ZCYXS", channel=-1, method=method).image
    np.testing.assert_array_equal(led, [bk.focus.fuse(rgb, method=method).image] * 2)


@METHODS
@ALIGNS
def test_missing_pixels_come_from_other_slices(small, method, align):
    stack = small.values.astype(np.float32)
    stack[4, 20:50, 20:50], stack[0], stack[2, 70, 70], stack[:, 100, 100] = np.nan, np.nan, np.inf, np.nan
    fusion = bk.focus.fuse(stack, method=method, align=align)
    missing = ~np.isfinite(fusion.image)
    assert not missing[:90].any()
    assert missing.sum() <= 1
    assert np.isfinite(fusion.height).all()
    assert abs(fusion.image - bk.focus.fuse(small.values, method=method, align=align).image)[60:90].mean() < 1.5


@METHODS
@ALIGNS
@pytest.mark.parametrize("value", [0, 255, np.nan])
def test_a_blank_stack_stays_blank(method, align, value):
    fusion = bk.focus.fuse(np.full((4, 40, 50), value), method=method, align=align, deflicker=True)
    np.testing.assert_array_equal(fusion.image, value)
    np.testing.assert_allclose(fusion.height, 1.5, atol=1e-5)
    assert not fusion.confidence.any()


@METHODS
@ALIGNS
@pytest.mark.parametrize("shape", [(1, 33, 47), (1, 1, 1), (1, 2, 1100), (1, 9, 9, 3)])
def test_one_slice_comes_back_as_it_is(method, align, shape):
    stack = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
    np.testing.assert_array_equal(bk.focus.fuse(stack, method=method, align=align).image, stack[0])


def test_saturation_and_three_rgb_slices(scene, psnr):
    tissue = scene("tissue", 3)
    stack, truth = (np.minimum(array.values, 180) for array in (tissue.stack, tissue.image))
    assert psnr(bk.focus.fuse(stack).image, truth) > 41


@pytest.mark.parametrize(
    ("stack", "options", "cause"),
    [
        (np.zeros((20, 20)), {}, "flat"),
        (np.zeros((20, 20, 3)), {}, "flat"),
        (np.zeros(20), {}, "two axes"),
        (np.zeros((2, 5, 20, 20)), {}, "ambiguous.*axes="),
        (np.zeros((5, 20, 20)), {"axes": "TZYX"}, "names 4 axes"),
        (np.zeros((0, 20, 20)), {}, "empty"),
        (np.zeros((5, 20, 20), bool), {}, "boolean"),
        (np.zeros((5, 20, 20), complex), {}, "complex128"),
        ("stack.tif", {}, "imread"),
        ([np.zeros((5, 5)), np.zeros((6, 5))], {}, "differ in size"),
        (np.zeros((5, 20, 20)), {"method": "best"}, "'blend', 'pyramid', 'select'"),
        (np.zeros((5, 20, 20, 3)), {"channel": 1}, "needs a C axis"),
        (np.zeros((5, 2, 20, 20)), {"channel": 2, "axes": "ZCYX"}, "0 to 1"),
    ],
)
def test_refusals_name_the_cause(stack, options, cause):
    with pytest.raises(ValueError, match=cause):
        bk.focus.fuse(stack, **options)


def test_a_video_sweep_has_its_height_in_slices(small):
    video = small.rename(Z="T").assign_coords(T=("T", 0.04 * np.arange(6), {"units": "s"}))
    height = bk.focus.fuse(video, axes="ZYX").height
    assert "units" not in height.attrs
    np.testing.assert_array_equal(height, bk.focus.fuse(small.values).height)


def test_a_number_that_is_no_index_may_be_a_name(small):
    stack = xr.concat([small * 0, small], "C").assign_coords(C=["488", "561"])
    np.testing.assert_array_equal(bk.focus.fuse(stack, channel=561).height, bk.focus.fuse(small).height)
