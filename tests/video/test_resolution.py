import cv2
import dask.array as da
import numpy as np
import pytest
import skimage.data
import xarray as xr
from scipy import ndimage

import napari_blurkit as bk

TRUTH = skimage.data.camera()[60:240, 180:360].astype(float)
OFFSETS = np.vstack([(0, 0), np.random.default_rng(1).uniform(-5, 5, (15, 2))])


def recorded(factor, offsets):
    moved = (ndimage.map_coordinates(TRUTH, np.indices(TRUTH.shape) + offset, mode="reflect") for offset in offsets)
    frames = np.array([one.reshape(180 // factor, factor, -1, factor).mean((1, 3)) for one in moved])
    return np.random.default_rng(0).normal(frames, 2)


def bicubic(frame):
    return cv2.resize(frame, TRUTH.shape, interpolation=cv2.INTER_CUBIC)


@pytest.mark.parametrize(("factor", "method"), [(2, "sparse"), (3, "sparse"), (3, "wiener"), (4, "edge_enhanced")])
def test_it_beats_interpolation_on_the_first_frames_grid(psnr, factor, method):
    frames = recorded(factor, np.vstack([(0, 0), np.random.default_rng(1).uniform(-5, 5, (13, 2))])[..., None, None])
    image = bk.video.super_resolve(frames, factor, method=method)
    assert psnr(image, TRUTH, border=12) > psnr(bicubic(frames[0]), TRUTH, border=12) + 3.5


@pytest.mark.parametrize("factor", [2, 4])
def test_following_the_edges_gains_on_the_wiener_filter(psnr, factor):
    frames = recorded(factor, OFFSETS[..., None, None])
    plain, enhanced = (bk.video.super_resolve(frames, factor, method=method) for method in ("wiener", "edge_enhanced"))
    assert psnr(enhanced, TRUTH, border=12) > psnr(plain, TRUTH, border=12) + 0.8


@pytest.mark.filterwarnings("ignore:.*eft out")
def test_frames_that_differ_in_blur_still_beat_interpolation(psnr):
    rng = np.random.default_rng(0)
    blurred = [ndimage.gaussian_filter(TRUTH, sigmas) for sigmas in rng.uniform(0, 3, (len(OFFSETS), 2))]
    moved = [ndimage.shift(one, offset, mode="reflect") for one, offset in zip(blurred, OFFSETS, strict=True)]
    frames = rng.normal(np.reshape(moved, (-1, 45, 4, 45, 4)).mean((2, 4)), 1)
    image = bk.video.super_resolve(frames, 4)
    assert psnr(image, TRUTH, border=20) > psnr(bicubic(frames[0]), TRUTH, border=20) + 0.7


def test_it_follows_warps(psnr):
    waves = 2.5 * np.sin(np.indices(TRUTH.shape)[::-1] / 25 + np.pi / 8 * np.arange(16).reshape(-1, 1, 1, 1))
    image = bk.video.super_resolve(recorded(2, waves), motion="nonrigid")
    assert psnr(image, TRUTH, border=12) > psnr(bicubic(recorded(2, [0])[0]), TRUTH, border=12) + 1


@pytest.mark.parametrize("offsets", [[0] * 5, [0, 2, 4, -2, 6]])
def test_no_subpixel_motion_is_warned_of_and_the_calibration_is_halved(offsets):
    frames = xr.DataArray(recorded(2, offsets), {"X": ("X", np.arange(90.0), {"units": "µm"})}, tuple("TYX"))
    with pytest.warns(UserWarning, match="nothing to work with"):
        image = bk.video.super_resolve(frames)
    assert image["X"][:3].values.tolist() == [-0.25, 0.25, 0.75]
    assert image["X"].attrs["units"] == "µm"


def test_frames_too_large_to_enlarge_can_be_cropped_by_a_box():
    frames = da.zeros((4, 1000, 1000))
    with pytest.raises(ValueError, match=r"too large to hold with factor=8\. Draw a box"):
        bk.video.super_resolve(frames, 8)
    assert bk.video.super_resolve(frames, 8, shapes=[[(0, 0), (0, 49), (49, 49)]]).shape == (400, 400)


def test_something_that_moves_leaves_no_pattern():
    frames = recorded(2, np.vstack([(0, 0), np.random.default_rng(1).uniform(-3, 3, (5, 2))])[..., None, None])
    clean = bk.video.super_resolve(frames)
    for n, frame in enumerate(frames):
        frame[60:70, 10 * n : 10 * n + 10] = 255
    with pytest.warns(UserWarning, match="Regions that do not fit .* frames 0–5"):
        image = bk.video.super_resolve(frames)
    path = np.s_[116:144, 8:124]
    assert np.std((image - TRUTH)[path]) < 1.5 * np.std((clean - TRUTH)[path])


def test_a_spoilt_frame_is_named():
    frames = recorded(2, np.random.default_rng(1).uniform(-3, 3, (8, 2, 1, 1)))
    frames[5] = 0
    with pytest.warns(UserWarning, match="Left out as spoilt.*5"):
        bk.video.super_resolve(frames)
