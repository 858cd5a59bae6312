"""Confocal stacks, against the maximum of their noiseless light."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import napari_blurkit as bk
from napari_blurkit._image.noise import NoiseModel
from napari_blurkit.focus import denoising

OFFSET = 100
Z, Y, X = np.ogrid[:20, :150, :170]
METHODS = pytest.mark.parametrize("method", ["blend", "pyramid", "select"])


def recorded(light, seed=0):
    rng = np.random.default_rng(seed)
    return np.rint(OFFSET + rng.poisson(light) + rng.normal(0, 2, light.shape)).astype(np.uint16)


def spot(z, y, x):
    return np.exp(-((Z - z) ** 2) / 3 - ((Y - y) ** 2 + (X - x) ** 2) / 4)


def ball(z, y, x, radius=25):
    return ndimage.gaussian_filter(1.0 * (np.hypot(Y - y, X - x) ** 2 + (7 * (Z - z)) ** 2 < radius**2), 1)


@METHODS
def test_a_dim_spot_beside_a_bright_one_keeps_its_light(method):
    light = sum(1000 * spot(4, y, 80) + 120 * spot(14, y, 85) for y in range(15, 140, 15))
    image = bk.focus.fuse(recorded(light), method=method).image.astype(float) - OFFSET
    assert image[15:140:15, 80].mean() == pytest.approx(1000, rel=0.05)
    assert image[15:140:15, 85].mean() == pytest.approx(120, rel=0.1)


@METHODS
@pytest.mark.parametrize("photons", [8, 800])
def test_a_filled_cell_and_the_ground_keep_their_brightness(method, photons):
    light = photons * ball(9, 70, 80)
    stack = recorded(light)
    image = bk.focus.fuse(stack.astype(np.float32), method=method).image - OFFSET
    inside = light.max(0) > 0.95 * photons
    ground = light.max(0) == 0
    assert image[inside].mean() == pytest.approx(photons, rel=0.14 if photons < 10 else 0.02)
    assert abs(image[ground].mean()) < (stack.max(0)[ground].mean() - OFFSET) / 4


def test_the_sample_is_nearer_its_truth_than_any_maximum_projection(scene, psnr):
    made = scene("confocal", 15)
    result = bk.focus.fuse(made.stack)
    assert result.optics == ("confocal", "confocal")
    for channel in range(2):
        stack = made.stack.isel(C=channel).values.astype(float)
        truth = made.image[channel]
        plain, smoothed = stack.max(0), ndimage.gaussian_filter(stack, (0.5, 0.6, 0.6)).max(0)
        assert psnr(result.image[channel], truth) > max(psnr(plain, truth) + 3, psnr(smoothed, truth))


def test_a_bright_stack_is_not_smoothed():
    light = 50_000 * np.random.default_rng(0).random((150, 170)) * (np.hypot(Y - 70, X - 80) < 50) * (Z == 7)
    stack = recorded(light)
    image = bk.focus.fuse(stack, optics="confocal").image
    assert np.abs(image.astype(int) - stack[7])[light[7] > 5000].mean() < 30


def test_height_is_finer_than_a_slice_and_unsure_where_it_is_empty_or_double():
    light = 300 * (spot(6.3, 30, 30) + ball(12, 100, 50) + spot(3, 40, 120) + spot(16, 40, 120))
    result = bk.focus.fuse(recorded(light))
    assert result.height[30, 30] == pytest.approx(6.3, abs=0.15)
    assert result.height[90:110, 40:60].mean() == pytest.approx(12, abs=0.2)
    assert result.confidence[30, 30] > 0.9
    assert result.confidence[90:110, 40:60].min() > 0.8
    assert result.confidence[40, 120] < 0.3
    assert (result.confidence[light.max(0) < 0.01] > 0.5).mean() < 0.002


def test_dyes_in_an_rgb_export_do_not_hide_each_other():
    red, green = 200 * ball(4, 70, 80), 60 * ball(15, 70, 80)
    stack = np.stack([recorded(light, seed) for seed, light in enumerate([red, green, 0 * red])], -1)
    image = bk.focus.fuse(stack).image
    assert image[65:75, 75:85].mean((0, 1)) - OFFSET == pytest.approx([200, 60, 0], abs=4)


@METHODS
def test_a_follower_is_read_where_the_leader_is_brightest(method):
    follower = 50 * ball(5, 70, 80) + 900 * ball(15, 70, 80)
    stack = np.stack([recorded(400 * ball(5, 70, 80)), recorded(follower, 1)], 1)
    image = bk.focus.fuse(stack, axes="ZCYX", channel=0, method=method).image
    assert image[1, 65:75, 75:85].mean() - OFFSET == pytest.approx(50, rel=0.1)


def test_select_leaves_values_untouched():
    stack = recorded(100 * ball(9, 70, 80))
    assert (bk.focus.fuse(stack, method="select").image == stack).any(0).all()


@METHODS
def test_chunks_tiles_and_the_order_of_slices_change_nothing(method, monkeypatch):
    stack = recorded(40 * (ball(6, 60, 64) + spot(13, 64, 128))).astype(np.float32)
    stack[8, 50:60, 50:60] = np.nan
    whole = bk.focus.fuse(stack, method=method)
    assert np.isfinite(whole.image).all()
    assert np.abs(bk.focus.fuse(stack[::-1], method=method).image - whole.image).mean() < 0.01
    monkeypatch.setattr("napari_blurkit._chunked.reduction._TILE_SIDE", 64)
    monkeypatch.setattr("napari_blurkit._chunked.reduction._SLAB_BYTES", 1)
    tiled = bk.focus.fuse(da.from_array(stack, (1, 100, 100)), method=method)
    np.testing.assert_allclose(tiled.image, whole.image, atol=0.05)
    np.testing.assert_allclose(tiled.height, whole.height, atol=0.05)


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 33, 47), (2, 3, 70)])
def test_the_smallest_stacks(shape):
    stack = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
    result = bk.focus.fuse(xr.DataArray(stack, dims=tuple("ZYX")), optics="confocal")
    assert ((stack.min(0) <= result.image) & (result.image <= stack.max(0))).all()
    assert np.isfinite(result.height).all()


def test_the_denoiser_knows_how_much_noise_it_leaves():
    noise = NoiseModel(0, 1, 0)
    splits = [denoising.BandSplit.of(plane) for plane in np.random.default_rng(0).standard_normal((3, 300, 300), "f4")]
    left = denoising.denoise(*splits, noise).std()
    assert left == pytest.approx(denoising.residual_sigma(noise, np.float32(0)), rel=0.15)


def test_a_preference_is_said_to_be_ignored():
    with pytest.warns(UserWarning, match="no effect on a confocal stack"):
        bk.focus.fuse(recorded(100 * ball(9, 70, 80)), prefer="first")
