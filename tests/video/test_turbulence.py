import numpy as np
import pytest
import skimage.data
from scipy import ndimage

import napari_blurkit as bk


@pytest.mark.parametrize("registration", ["flow", "spline"])
def test_each_stage_is_nearer_the_truth(air, psnr, registration):
    frames, truth = air
    found = bk.video.remove_turbulence(frames, registration=registration)
    scores = [psnr(one, truth, border=10) for one in (frames.mean(0), found.registered, found.fused, found.image)]
    assert (np.diff(scores) > (1, 0.4, 1.5)).all()
    assert found.frames["used"].all()


def test_waves_are_measured_and_a_sharp_scene_is_not_deconvolved(psnr):
    truth = skimage.data.camera()[100:228, 180:308].astype(float)
    rows, cols = np.indices(truth.shape)
    phases = 2 * np.pi * np.arange(24) / 24
    frames = np.array(
        [ndimage.map_coordinates(truth, (rows - 4 * np.sin(cols / 15 + p), cols), mode="nearest") for p in phases]
    )
    found = bk.video.remove_turbulence(frames)
    assert found.sigma == 0
    assert psnr(found.image, truth, border=10) > psnr(frames.mean(0), truth, border=10) + 8
    field = found.displacement.query("20 < row < 108 and 20 < column < 108").merge(found.frames, on="T")
    error = field["down"] + field["drift Y (px)"] - 4 * np.sin(field["column"] / 15 + phases[field["T"]])
    assert error.abs().median() < 0.33  # With the oldest dependencies it is 0.31.


def test_spoilt_frames_are_listed_and_cost_nothing(air, psnr):
    frames, truth = air
    bad = frames.copy()
    bad[0], bad[4], bad[8], bad[12, 80:], bad[20:22, 20:40, 110:135] = 0, 255, bad[7], 0, 0
    bad[25] = skimage.data.gravel()[:150, :150]
    found = bk.video.remove_turbulence(bad)
    faults = {0: "black", 4: "white", 8: "duplicate", 12: "cut", 20: "intruder", 21: "intruder", 25: "unlike"}
    assert found.frames.query("not used").set_index("T")["fault"].to_dict() == faults
    assert "20–21 (intruder)" in str(found)
    clean = bk.video.remove_turbulence(frames).image
    assert psnr(found.image, truth, border=10) > psnr(clean, truth, border=10) - 0.5


def test_traffic_in_every_frame_is_left_out_patch_by_patch(air):
    frames, truth = air
    busy = frames.copy()
    for n, frame in enumerate(busy):
        frame[5:15, 4 * n : 4 * n + 10] = 0
    assert np.abs(bk.video.remove_turbulence(busy, sigma=0).image - truth)[5:15, 100:130].max() < 15


@pytest.mark.parametrize("function", [bk.video.lucky_image, bk.video.remove_turbulence])
def test_a_small_noisy_planet_that_crosses_the_field(function):
    rng, (rows, cols) = np.random.default_rng(0), np.indices((150, 250))

    def planet(at, sigma):
        return ndimage.gaussian_filter(80 * np.clip(7.5 - np.hypot(rows - at[0], cols - at[1]), 0, 1), sigma)

    path, sigmas = np.linspace((20, 20), (130, 230), 30) + rng.normal(0, 2, (30, 2)), rng.uniform(0.7, 3, 30)
    found = function(np.array([rng.normal(planet(*frame), 6) for frame in zip(path, sigmas, strict=True)]))
    places = path - found.frames[["drift Y (px)", "drift X (px)"]].to_numpy()
    assert places.std(0).max() < 0.2
    assert np.corrcoef(found.frames["quality"], sigmas)[0, 1] < -0.9
    sharp = planet(places.mean(0), 0.7)
    assert (found.image - sharp)[sharp > 1].std() < 0.6 * (planet(places.mean(0), 1.85) - sharp)[sharp > 1].std()


def test_a_restored_video_is_steady_and_keeps_what_moves(air, psnr):
    frames, truth = air[0][:14].copy(), air[1]
    for n, frame in enumerate(frames):
        frame[5:21, 30 + 6 * n : 46 + 6 * n] = 255 * (n != 3)
    frames[3] = 0
    video = bk.video.restore_frames(frames, window=11).video
    assert np.diff(video[5:9, 40:], axis=0).std() < 0.3 * np.diff(frames[5:9, 40:].astype(float), axis=0).std()
    for n in (3, 7):
        assert psnr(video[n, 30:], truth[30:], border=10) > psnr(frames[7, 30:], truth[30:], border=10) + 2
    for n in (0, 7, 13):
        assert ndimage.center_of_mass(video[n, :30] > 240) == pytest.approx(
            (12.5, 37.5 + 6 * n), abs=2 if n == 7 else 6
        )
        assert (video[n, :30] > 240).sum() == pytest.approx(256, rel=0.3)
