"""What real cameras and real objects do to a stack: gamma, clipping, coarse noise, occlusion and bad frames."""

import cv2
import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_blurkit as bk
from napari_blurkit.focus.stack_noise import fit_noise, patch_statistics
from napari_blurkit.simulate.optics import defocus

METHODS = pytest.mark.parametrize("method", ["blend", "pyramid", "select"])


def grain(seed, shape, sigma):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape, np.float32), sigma)
    return noise / noise.std()


def rms(error):
    return np.sqrt(np.mean(np.square(error, dtype=float)))


def with_noise(light, sigma=1.5):
    return np.clip(np.rint(light + sigma * grain(9, np.shape(light), 0)), 0, 255).astype(np.uint8)


@pytest.mark.parametrize("method", ["blend", "select"])
def test_a_backlit_object_has_no_halo(method):
    y, x = np.indices((400, 400))
    distance = np.hypot(y - 200, 1.5 * (x - 200)) - 140
    light = np.where(distance < 0, np.float32(0.015), np.float32(1.4))
    slices = np.stack([ndimage.gaussian_filter(defocus(light, 8 * abs(z - 6)), 2) for z in range(9)])
    slices += grain(0, slices.shape, (0, 0.8, 0.8)) * np.sqrt(slices.clip(0) / 5000)
    stack = with_noise(255 * slices.clip(0) ** (1 / 2.2), 0)
    error = ndimage.gaussian_filter(bk.focus.fuse(stack, method=method).image - stack[6].astype(float), 1.5)
    assert np.quantile(np.abs(error[np.abs(distance) > 15]), 0.995) < 6


@pytest.mark.parametrize("width", [0, 0.6, 0.9])
def test_the_grain_of_noise_is_measured_and_texture_is_not_taken_for_it(width):
    noise = 2 * grain(0, (512, 512), width).astype(float)
    fine, middle = patch_statistics(noise)[1:3].mean(1)
    assert fit_noise(patch_statistics(noise)).grain == pytest.approx(middle / fine, rel=0.3)
    if not width:
        assert fit_noise(patch_statistics(noise + 30 * grain(1, noise.shape, 5))).grain < 1.3


@pytest.mark.parametrize("quality", [70, 85, 95])
def test_jpeg_noise_and_halos_get_no_confidence(quality):
    board = 0.03 + 0.0006 * grain(0, (300, 300), 2)
    board[50:120, 60:150] = board[190:260, 150:240] = 0.7
    levels = [255 * ndimage.gaussian_filter(defocus(board, 5 * abs(z - 6)), 0.7) ** (1 / 2.2) for z in range(9)]
    settings = [cv2.IMWRITE_JPEG_QUALITY, quality]
    stack = np.stack([cv2.imdecode(cv2.imencode(".jpg", plane, settings)[1], 0) for plane in with_noise(levels, 1)])
    fusion = bk.focus.fuse(stack)
    sure = fusion.confidence > 0.5
    assert np.mean(np.abs(fusion.height - 6)[sure] > 2) < 0.02
    assert sure[ndimage.morphological_gradient(board, 3) > 0.3].mean() > 0.9


def bar_over_ground(width, tone, texture):
    cover = np.zeros((192, 192), np.float32)
    cover[80 : 80 + width] = 1
    bar = tone + texture * grain(1, cover.shape, 1.2)
    ground = 128 + 35 * grain(2, cover.shape, 1.3)
    light = []
    for z in range(11):
        hidden = defocus(cover, 2 * abs(z - 1))
        light.append(defocus(cover * bar, 2 * abs(z - 1)) + (1 - hidden) * defocus(ground, 2 * abs(z - 9)))
    return with_noise(light), bar, ground


def test_the_ground_hardly_shows_through_a_plain_bar():
    stack, bar, _ = bar_over_ground(18, 190, 3)
    on_it = np.s_[82:96]
    assert rms((bk.focus.fuse(stack).image - bar)[on_it]) < rms((stack[9] - bar)[on_it]) / 3


@METHODS
def test_a_preference_hides_the_ground_behind_a_bar_of_its_own_tone(method):
    stack, bar, ground = bar_over_ground(14, 128, 5)
    on_it, away = np.s_[83:91], np.s_[:55]
    first = bk.focus.fuse(stack, method=method, prefer="first")
    assert rms((bk.focus.fuse(stack, method=method).image - bar)[on_it]) > 10
    assert rms((first.image - bar)[on_it]) < 5
    assert rms((first.image - ground)[away]) < 3
    assert np.median(first.height[on_it]) == pytest.approx(1, abs=0.6)
    last = bk.focus.fuse(da.from_array(stack[::-1], (2, 100, 100)), method=method, prefer="last")
    assert np.abs(np.asarray(last.image, int) - first.image).mean() < 0.01


def test_a_preference_costs_little_on_a_single_surface(scene, psnr):
    tissue = scene("tissue")
    plain, first = (bk.focus.fuse(tissue.stack, prefer=end).image for end in ("sharpest", "first"))
    assert psnr(first, tissue.image) > psnr(plain, tissue.image) - 0.5


def test_useless_slices_cost_nothing():
    sharp = 120 + 10 * grain(0, (128, 128), 1.3) + 10 * grain(1, (128, 128), 5)
    stack = with_noise([defocus(sharp, min(abs(z - 30), 25)) for z in range(100)], 7)
    shallow, deep = (rms(bk.focus.fuse(part).image - sharp) for part in (stack[24:37], stack))
    assert deep < 1.1 * shallow


@pytest.fixture
def flash():
    """A textured square on a plain ground, which is sharp in slice 3."""
    sharp = np.full((160, 160), 150, np.float32)
    sharp[40:120, 40:120] = 90 + 20 * grain(0, (80, 80), 1.2)
    return np.stack([defocus(sharp, 2 * abs(z - 3)) for z in range(8)])


@METHODS
@pytest.mark.parametrize("deflicker", [False, True])
@pytest.mark.parametrize(("z", "gain"), [(5, 0.03), (0, 0), (7, 3), (1, 0.6)])
def test_a_spoilt_frame_is_named_and_does_no_harm(flash, method, deflicker, z, gain):
    clean = rms(bk.focus.fuse(with_noise(flash), method=method).image - flash[3])
    flash[z] *= gain
    with pytest.warns(UserWarning, match=f"Slice {z} .* badly exposed"):
        image = bk.focus.fuse(with_noise(flash), method=method, deflicker=deflicker).image
    assert rms(image - flash[3]) < 1.3 * clean


def test_the_sharp_frame_is_evened_out_and_a_half_lit_one_is_left_out(flash):
    truth = flash[3].copy()
    flash[3] *= 0.6
    flash[6, :50] = 0
    stack = np.stack([with_noise(flash)] * 2)
    with pytest.warns(UserWarning, match=r"At T=\d: Slice 6 .* left out. Slice 3 .* evened out"):
        assert rms(bk.focus.fuse(stack, axes="TZYX").image - truth) < 2.5


def test_a_lamp_that_fades_steadily_spoils_no_frame(flash, recwarn):
    bk.focus.fuse(with_noise(flash * np.linspace(1.3, 0.6, 8)[:, None, None]))
    assert not recwarn.list


def test_height_is_found_where_the_lens_is_much_softer_than_the_pixels():
    sharp = 128 + 25 * grain(0, (320, 320), 7)
    stack = with_noise([defocus(sharp, 6 * abs(z - 2.4), "gaussian") for z in range(9)], 3)
    fusion = bk.focus.fuse(stack)
    assert np.abs(fusion.height - 2.4).mean() < 0.2
    assert np.mean(fusion.confidence > 0.5) > 0.3
