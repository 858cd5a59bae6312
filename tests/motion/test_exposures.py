import numpy as np
import pytest
import skimage.data
import xarray as xr
from scipy import ndimage

import napari_blurkit as bk
from napari_blurkit._image.homographies import rotation_matrices, shutter_times, translation_matrices

LIGHT = (skimage.data.camera()[60:316, 120:376] / np.float32(255)) ** 2.2 + np.float32(0.002)
TIMES = shutter_times(40)


def test_a_gamma_curve_is_recovered_in_any_order():
    times, rng = (4, 1, 16), np.random.default_rng(0)
    frames = (
        np.array([rng.normal(255 * (t * LIGHT / 2) ** (1 / 2.2), 0.5) for t in times])
        .clip(0, 255)
        .round()
        .astype(np.uint8)
    )
    found = bk.motion.merge_exposures(frames, times=times)
    curve = found.response.query("20 <= value <= 235")
    assert np.ptp(np.log(curve["light"] / curve["value"] ** 2.2)) < 0.06
    assert np.median(np.abs(found.image / (255 * LIGHT / 2) - 1)) < 0.03
    assert 60 < found.tone_mapped.mean() < 190
    assert found.exposures["time"].tolist() == list(times)


def test_a_linear_camera_needs_no_times_and_the_shadows_get_cleaner():
    rng = np.random.default_rng(0)
    frames = np.array([100 + rng.poisson(3000 * t * LIGHT) + rng.normal(0, 3, LIGHT.shape) for t in (1, 5, 25)]).clip(
        0, 4095
    )
    found, dark = bk.motion.merge_exposures(frames.astype(np.uint16)), LIGHT < 0.02
    assert found.exposures["time"].to_numpy() == pytest.approx([1, 5, 25], rel=0.03)
    assert (found.image - 3000 * LIGHT)[dark].std() < 0.3 * (frames[0] - 3000 * LIGHT)[dark].std()


@pytest.mark.parametrize(("blur", "turn"), [("uniform", 0), ("turning", 2.5)])
def test_a_blurred_long_exposure(exposed, gain, blur, turn):
    poses = translation_matrices(np.column_stack([2 + 3 * np.sin(4 * TIMES), 8 * TIMES])) @ rotation_matrices(
        turn * TIMES, (127.5, 127.5)
    )
    truth = 255 * LIGHT ** (1 / 2.2)
    frames = np.array([exposed([np.eye(3)], truth / 4, 1), exposed(poses, truth)])
    found, plain = (bk.motion.merge_exposures(frames, times=(1, 4), blur=one, size=21) for one in (blur, "none"))
    assert found.exposures["error"][1] < 0.011
    assert gain(4 * found.image, 4 * plain.image, truth) > 8
    assert gain(4 * found.image, 4 * frames[0], truth) > 1


def test_a_long_exposure_that_is_mostly_saturated_is_explained_too():
    made = bk.simulate.moving(system="bracket", seed=2)
    found = bk.motion.merge_exposures(made.blurred, **made.given)
    assert (made.blurred[-1] == 255).mean() > 0.5
    assert found.exposures["error"].max() < 0.02


def test_a_grey_noisy_exposure_sharpens_a_colour_one(exposed, psnr):
    truth = skimage.data.astronaut()[30:222, 130:322].astype(np.float32)
    poses = translation_matrices(np.column_stack([4 * np.sin(5 * TIMES), 14 * TIMES]))
    blurred = np.dstack([exposed(poses, plane, 3) for plane in np.moveaxis(truth, 2, 0)])
    noisy = np.random.default_rng(1).normal(truth.mean(2), 25) / 10 + 7
    assert psnr(bk.motion.deblur_pair(blurred, noisy, size=21), truth, border=12) > psnr(blurred, truth, border=12) + 5


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"times": (1, 2, 3)}, "2 numbers"),
        ({"times": (4, 1)}, "order"),
        ({"response": "estimate"}, "needs the times"),
        ({"blur": "uniform", "size": 101}, "up to 50"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        bk.motion.merge_exposures(np.array([LIGHT, 4 * LIGHT])[:, :100, :100], **options)


def test_saturation_is_found_despite_a_hot_pixel_and_a_flat_field():
    light, gains = 250 * LIGHT, np.random.default_rng(0).normal(1, 0.01, LIGHT.shape)
    frames = np.array([(time * light).clip(0, 255) for time in (1, 4, 16)]) * gains
    frames[:, 5, 5] = 4000
    for times in ((1, 4, 16), None):
        ratios = bk.motion.merge_exposures(frames, times=times).image / light
        assert np.percentile(ratios, (5, 95)) == pytest.approx((1, 1), abs=0.05)


def test_a_blank_exposure_is_named_and_only_a_bracket_is_told_to_leave_it_out():
    light, blank = LIGHT[:64, :64], np.zeros((64, 64))
    with pytest.raises(ValueError, match=r"Exposure 1 is blank\. Leave it out"):
        bk.motion.merge_exposures(np.array([light, blank, 2 * light]))
    with pytest.raises(ValueError, match=r"noisy exposure is blank.* noisy="):
        bk.motion.deblur_pair(light, blank)
    with pytest.raises(ValueError, match="long exposure is blank"):
        bk.motion.deblur_pair(blank, light)


@pytest.mark.parametrize("name", [None, "hall"])
def test_a_pair_keeps_the_name_of_its_long_exposure(name):
    sharp = np.random.default_rng(0).random((64, 64))
    blurred = xr.DataArray(ndimage.uniform_filter1d(sharp, 5), dims=("Y", "X"), name=name)
    assert bk.motion.deblur_pair(blurred, sharp, size=11).name == name
