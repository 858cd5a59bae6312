"""Against scenes whose sharp image and height are known."""

from itertools import product

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import napari_blurkit as bk
from napari_blurkit.focus import select


def chosen_slices(stack):
    index = np.broadcast_to(np.arange(len(stack), dtype=stack.dtype)[:, None, None], stack.shape)
    return bk.focus.fuse(np.stack([stack, index], 1), axes="ZCYX", channel=0, method="select").image


@pytest.mark.parametrize(("method", "shortfall"), [("blend", -0.3), ("pyramid", 0.3), ("select", 0.7)])
def test_fusion_rivals_taking_each_pixel_from_its_true_slice(scene, psnr, method, shortfall):
    tissue = scene("tissue")
    oracle = tissue.stack.sel(Z=tissue.height, method="nearest")
    assert psnr(bk.focus.fuse(tissue.stack, method=method).image, tissue.image) > psnr(oracle, tissue.image) - shortfall


def test_height_is_finer_than_a_slice_and_in_microns(scene):
    tissue = scene("tissue")
    height = bk.focus.fuse(tissue.stack).height
    assert height.attrs["units"] == "µm"
    # Rounding the truth to slices, 4 µm apart, would be off by 1 µm.
    assert abs(height - tissue.height).mean() < 0.6


def test_no_colour_shift(scene):
    tissue = scene("tissue")
    error = bk.focus.fuse(tissue.stack).image - tissue.image
    assert abs(error.mean(["Y", "X"])).max() < 0.1


def test_an_empty_field_is_averaged_and_has_no_confidence(scene):
    dim = scene("fluorescence")
    stack, truth = dim.stack.sel(C="nuclei").values, dim.image.sel(C="nuclei").values
    empty = ndimage.distance_transform_edt(truth < truth.min() + 1) > 30
    fusion = bk.focus.fuse(stack)
    assert fusion.image[empty].std() < 1.15 * stack.mean(0)[empty].std()
    assert fusion.confidence[empty].mean() < 0.02
    assert fusion.confidence[truth > truth.min() + 100].mean() > 0.6


def test_no_halo_beside_a_bright_object(scene):
    layers = scene("layers")
    distance = ndimage.distance_transform_edt(layers.height < layers.height.max())
    beside = (distance > 1) & (distance < 7)
    sharp_ground = layers.stack.sel(Z=float(layers.height.min()))
    halo, ours = (
        (image - layers.image).values[beside].mean() for image in (sharp_ground, bk.focus.fuse(layers.stack).image)
    )
    assert halo > 10
    assert abs(ours) < halo / 6


def test_height_is_filled_across_a_wide_blank():
    sharp, rng = data.gravel().astype(float), np.random.default_rng(0)
    sharp[100:400, 100:400] = 128
    stack = np.stack([ndimage.gaussian_filter(sharp, 0.7 * abs(z - 2)) for z in range(12)])
    fusion = bk.focus.fuse(stack + rng.normal(0, 2, stack.shape))
    assert abs(fusion.height[130:370, 130:370] - 2).max() < 0.25
    assert fusion.confidence[130:370, 130:370].max() < 0.1


def test_a_depth_boundary_lies_on_the_objects_edge(scene):
    layers = scene("layers")
    distance = ndimage.distance_transform_edt(layers.height < layers.height.max())
    wrong = abs(bk.focus.fuse(layers.stack).height - layers.height).values > float(np.ptp(layers.height.values)) / 2
    assert wrong[(distance > 3) & (distance < 8)].mean() < 0.1


def test_small_plain_objects_keep_their_own_height():
    y, x = np.indices((200, 200))
    discs = {2: np.hypot(y - 100, x - 70) < 6, 9: np.hypot(y - 100, x - 130) < 6}
    stack = np.zeros((12, 200, 200))
    for z, (at, disc) in product(range(12), discs.items()):
        stack[z] += ndimage.gaussian_filter(200.0 * disc, 0.6 + 0.6 * abs(z - at))
    height = bk.focus.fuse(stack + np.random.default_rng(0).normal(0, 2, stack.shape)).height
    assert [height[disc].mean() for disc in discs.values()] == pytest.approx(list(discs), abs=0.3)


def test_select_copies_pixels_and_the_lead_channel_rules(small):
    image, index = chosen_slices(small.values)
    np.testing.assert_array_equal(image, np.take_along_axis(small.values, index[None].astype(int), 0)[0])


@pytest.mark.parametrize("slices", [2, 6])
def test_refinement_halves_the_rough_maps_error_at_an_occluding_edge(scene, monkeypatch, slices):
    layers = scene("layers", slices)
    truth = layers.height.values / 4
    refined = np.mean(chosen_slices(layers.stack.values)[1] != truth)
    monkeypatch.setattr(select, "refine", lambda margin, *_: margin > 0)
    rough = np.mean(chosen_slices(layers.stack.values)[1] != truth)
    assert refined < rough / 2


def test_pyramid_keeps_both_of_two_transparent_layers():
    y, x = np.indices((256, 256))
    fine, coarse = 20 * np.sin(2.2 * x), 40 * np.sin(0.35 * y)
    stack = 128 + np.stack([fine + 0.1 * coarse, coarse]) + np.random.default_rng(0).normal(0, 1, (2, 256, 256))

    def kept(method):
        image = bk.focus.fuse(stack, method=method).image - 128
        return min((image * layer).sum() / (layer * layer).sum() for layer in (fine, coarse))

    assert kept("pyramid") > 0.55
    assert kept("select") < 0.2


def test_deflicker_evens_out_exposure(scene, psnr):
    tissue = scene("tissue")
    gains = np.array([1, 0.8, 1.1, 0.9, 1, 1.2, 0.85, 1.15, 1], np.float32)
    stack = tissue.stack.values * gains[:, None, None, None]
    assert psnr(bk.focus.fuse(stack, deflicker=True).image, tissue.image) > 41
    assert psnr(bk.focus.fuse(stack).image, tissue.image) < 30
