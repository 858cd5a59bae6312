"""A camera that turns behind a wide lens, rendered by OpenCV."""

import cv2
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import skimage.data
import xarray as xr
from scipy import linalg, ndimage

import napari_blurkit as bk
from napari_blurkit._image.homographies import homography_logarithms, shutter_times

FOCAL_LENGTH = 150
ROWS, COLS = 110, 170
CAMERA = np.array([[FOCAL_LENGTH, 0, (COLS - 1) / 2], [0, FOCAL_LENGTH, (ROWS - 1) / 2], [0, 0, 1]])
SCENE = 0.8 * skimage.data.camera().astype(np.float32)
STEP = np.array([0.02, 0.1, 0.01])


def view(rotation, scene=SCENE, shape=(ROWS, COLS), corner=(0, 0)):
    world = np.array([[170, 0, 256], [0, 170, 170], [0, 0, 1]])
    shift = np.array([[1, 0, corner[1]], [0, 1, corner[0]], [0, 0, 1]])
    back = world @ cv2.Rodrigues(rotation)[0] @ np.linalg.inv(CAMERA) @ shift
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    return cv2.warpPerspective(scene, back, shape[::-1], flags=flags, borderMode=cv2.BORDER_REFLECT)


def pan(times, duty_cycle=0.6, scene=SCENE):
    light = [np.mean([view(STEP * (n + duty_cycle * t), scene) for t in shutter_times(24)], 0) for n in times]
    return np.random.default_rng(0).normal(light, 1).astype(np.float32)


def deblur(frames, **options):
    return bk.motion.deblur_video(da.from_array(frames), **options)


def test_scipys_exponential_undoes_the_logarithm():
    homography = CAMERA @ cv2.Rodrigues(6 * STEP)[0] @ np.linalg.inv(CAMERA)
    assert np.allclose(linalg.expm(homography_logarithms(-3 * homography)), homography)


@pytest.mark.parametrize(("name", "least_gain"), [("camera", 7), ("gravel", 3.5)])
def test_a_wide_pan_is_followed_in_perspective(name, least_gain, gain):
    scene = 0.8 * getattr(skimage.data, name)().astype(np.float32)
    frames = pan(range(-2, 3), scene=scene)
    found = deblur(frames)
    assert found.duty_cycle == pytest.approx(0.6, abs=0.03)
    assert gain(found.video[2].compute(), frames[2], view(0 * STEP, scene)) > least_gain
    assert "unchanged" not in str(found)


def test_edges_across_the_motion_do_not_shorten_the_duty_cycle():
    scene = 0.8 * skimage.data.coffee()[..., 1].astype(np.float32)
    views = [
        [
            ndimage.shift(scene[90:310, 180:420], 16 * (n + 0.6 * t) * np.array([0.91, 0.42]), order=1)
            for t in shutter_times(16)
        ]
        for n in (-1, 0, 1)
    ]
    frames = np.random.default_rng(0).normal(np.mean(views, 1)[:, 42:178, 20:220], 1)
    assert deblur(frames).duty_cycle == pytest.approx(0.6, abs=0.05)


def test_vignetting_and_a_changing_exposure_do_not_ring(psnr):
    y, x = np.mgrid[-1 : 1 : ROWS * 1j, -1 : 1 : COLS * 1j]
    shading = 1 - 0.2 * (y**2 + x**2)
    frames = pan(range(-1, 2)) * shading * np.reshape([0.9, 1, 1.1], (3, 1, 1))
    truth = view(0 * STEP) * shading
    assert psnr(deblur(frames).video[1].compute(), truth, border=1) > psnr(frames[1], truth, border=1) + 6


def test_a_subject_that_the_camera_follows_stays_sharp(gain):
    frames, truth = pan(range(-2, 3)), view(0 * STEP)
    subject = np.s_[55:95, 110:150]
    frames[:, *subject] = truth[subject] = skimage.data.gravel()[:40, :40]
    restored = deblur(frames, duty_cycle=0.6).video[2].compute()
    assert np.abs(restored - truth)[subject].mean() < 2
    assert gain(restored, frames[2], truth) > 2


@pytest.mark.parametrize("duty_cycle", [None, 0.5])
def test_sharp_frames_come_back_unchanged(duty_cycle):
    frames = pan(range(-1, 2), duty_cycle=0)
    found = bk.motion.deblur_video(frames, duty_cycle=duty_cycle)
    assert np.array_equal(found.video, frames)
    assert "Left unchanged: frames 0–2 (came out no sharper)." in str(found)


def test_a_frame_with_another_blur_comes_back_unchanged(gain):
    frames = pan(range(-3, 3))
    frames[4] = pan([1], duty_cycle=0.25)[0]
    found = deblur(frames, first=1, duty_cycle=0.6)
    assert np.array_equal(found.video[3].compute(), frames[4])
    assert "Left unchanged: frame 4 (" in str(found)
    assert gain(found.video[2].compute(), frames[3], view(0 * STEP)) > 5


def test_a_short_panorama_is_in_the_first_frames_perspective():
    frames = pan(range(3))
    joined = bk.motion.panorama(xr.DataArray(frames, dims=list("TYX")))
    top, left = joined.attrs["corner"]
    truth = view(0 * STEP, shape=joined.shape, corner=(top, left))
    shown = joined.values != 0
    assert shown[:, COLS + 20 - left].any()
    assert (joined.values - truth)[shown].std() < 0.6 * (frames[0] - view(0 * STEP)).std()


def test_a_pan_too_wide_for_a_plane_is_unrolled():
    wall = np.hstack([skimage.data.gravel(), skimage.data.grass()]).astype(np.float32)
    y, x = np.indices((ROWS, COLS), np.float32) - np.reshape(CAMERA[1::-1, 2], (2, 1, 1)).astype(np.float32)
    heights = 200 + FOCAL_LENGTH * y / np.hypot(x, FOCAL_LENGTH)
    arcs = 200 + FOCAL_LENGTH * np.arctan2(x, FOCAL_LENGTH)
    frames = np.array([cv2.remap(wall, arcs + 15 * n, heights, cv2.INTER_CUBIC) for n in range(17)])  # 92 degrees.
    joined = bk.motion.panorama(frames, duty_cycle=0.01)
    assert joined.shape == pytest.approx((ROWS, COLS + 240), abs=4)
    assert cv2.matchTemplate(wall, joined[20:-20, 85:325], cv2.TM_CCOEFF_NORMED).max() > 0.85


@pytest.mark.parametrize("scale", [1, 1.25])
def test_the_image_overrules_a_gyroscope_that_misses_some_motion(scale, gain):
    blurred = pan([0], duty_cycle=1)[0]
    rates = {f"{axis} (rad/s)": [rate / scale] * 2 for axis, rate in zip("xyz", STEP, strict=True)}
    found = bk.motion.deblur_log(blurred, pd.DataFrame({"time (s)": [0, 1], **rates}), focal_length=FOCAL_LENGTH)
    assert gain(found.image, blurred, view(0 * STEP)) > 5
    assert ("times as long as the gyroscope says" in str(found)) == (scale != 1)
