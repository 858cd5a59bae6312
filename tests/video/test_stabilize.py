import numpy as np
import pytest
import skimage.data
import xarray as xr
from scipy import ndimage

import napari_blurkit as bk

DRIFT = ["drift Y (px)", "drift X (px)"]


def test_a_bleaching_time_lapse_with_hot_pixels_that_drifts_out_of_its_first_view():
    rng = np.random.default_rng(0)
    specimen = 8000 * ndimage.gaussian_filter(1.0 * (rng.random((300, 300)) < 0.004), 2)
    path = np.cumsum(np.vstack([(0, 0), rng.normal(7, 2, (17, 2))]), 0)
    light = np.array([ndimage.shift(specimen, -at)[:96, :96] * np.exp(-n / 12) for n, at in enumerate(path)])
    light = light[:, None, None] * np.reshape([1, 0.5, 0.2, 0.1], (2, 2, 1, 1))
    series = (100 + rng.poisson(light.clip(0)) + 3000 * (rng.random((96, 96)) < 0.002)).astype(np.uint16)
    series = xr.DataArray(series, {"time": ("time", 30.0 * np.arange(18), {"units": "s"})}, ("time", *"ZCYX"))
    found = bk.video.stabilize(series, motion="shift")
    assert np.abs(found.frames[DRIFT] + path).max(axis=None) < 0.3
    assert found.frames["T (s)"].iloc[-1] == 510
    assert (found.video.dims, found.video.dtype) == (series.dims, np.uint16)
    assert found.video[0].equals(series[0].assign_attrs(found.video.attrs))
    assert (
        np.corrcoef(ndimage.median_filter(found.video[3, 1, 0, 40:, 40:], 5).ravel(), light[0, 1, 0, 40:, 40:].ravel())[
            0, 1
        ]
        > 0.8
    )
    assert not found.video[3, ..., :15, :].any()


def test_turns_a_box_and_a_black_frame():
    picture, angles = skimage.data.camera().astype(float), [0, 3, -2, 0, 1]
    frames = np.array([ndimage.rotate(picture, a, reshape=False)[150:350, 150:350] for a in angles])
    frames[3] = 0
    for shapes in (None, [[(10, 20), (10, 170), (150, 170)]]):
        found = bk.video.stabilize(frames, shapes=shapes)
        assert found.frames["turn (°)"].tolist() == pytest.approx([0, 3, -2, -0.5, 1], abs=0.05)
        assert (found.video[1] - frames[0])[20:-20, 20:-20].std() < 4
    assert "3 (black)" in str(found)


def test_nonrigid_frames_have_the_true_shape(air, psnr):
    frames, truth = air[0][:16], air[1]
    steady = bk.video.stabilize(frames, motion="nonrigid").video
    assert psnr(steady[5], truth, border=10) > psnr(frames[5], truth, border=10) + 2


def test_a_box_is_for_rigid_motion_only(air):
    frames = air[0][:3]
    box = [[(10, 20), (10, 120), (100, 120)]]
    with pytest.raises(ValueError, match='Leave out shapes=, or use motion="rigid"'):
        bk.video.stabilize(frames, shapes=box, motion="nonrigid")
    assert bk.video.stabilize(frames, shapes=box, motion="rigid").video.shape == frames.shape


def test_a_scene_cut(air):
    frames = np.concatenate([air[0][:8], skimage.data.gravel()[:150, :150] // 2 + air[0][:6] % 8])
    with pytest.raises(ValueError, match=r"scene cut at frame 8.*first= and last=, such as last=7"):
        bk.video.remove_turbulence(frames)
    assert len(bk.video.lucky_image(frames, last=7).frames) == 8
    with pytest.warns(UserWarning, match="scene cut at frame 8"):
        assert bk.video.stabilize(frames).frames["used"].all()


def test_a_pause_is_no_duplicate(noisy):
    frames = noisy(np.array([skimage.data.camera()[100:200, at : at + 120] for at in (200, 204, 208, *[212] * 6)]), 1)
    assert bk.video.stabilize(frames).frames["used"].all()
