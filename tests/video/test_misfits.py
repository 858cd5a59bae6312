"""Frames that do not fit: a subject that leaves the frame, and frames that break the model of super-resolution."""

import cv2
import numpy as np
import pytest
import skimage.data
from scipy import ndimage

import napari_blurkit as bk

CAMERA = skimage.data.camera()[60:240, 180:360].astype(np.float32)
STARS = skimage.data.hubble_deep_field()[:180, :180, 1].astype(np.float32)


def planet(columns, sigmas, radius):
    y, x = np.mgrid[:80, :112]
    discs = [(np.hypot(y - 40, x - column) < radius) * (150 + 40 * np.sin(y)) for column in columns]
    frames = [ndimage.gaussian_filter(disc, sigma) for disc, sigma in zip(discs, sigmas, strict=True)]
    return np.random.default_rng(0).normal(np.add(frames, 8), 2)


@pytest.mark.parametrize("columns", [np.linspace(50, 130, 40), np.linspace(130, 50, 40)], ids=["leaves", "enters"])
def test_a_planet_that_crosses_the_border_stays_whole(columns):
    sigmas = np.random.default_rng(1).uniform(0.7, 2.2, 40)
    result = bk.video.lucky_image(planet(columns, sigmas, radius=9))
    assert (result.image > 80).sum() == pytest.approx(np.pi * 9**2, rel=0.05)
    assert sigmas[result.frames["used"]].max() < 1.2
    assert "(outside)" in str(result)


def test_a_frame_that_shows_part_of_the_planet_is_ranked_and_aligned_on_that_part():
    columns = np.linspace(70, 106, 20)
    sigmas = np.full(20, 1.8)
    sigmas[[3, 16]] = 0.8
    table = bk.video.lucky_image(planet(columns, sigmas, radius=24)).frames
    assert np.flatnonzero(table["used"]).tolist() == [3, 16]
    drift = table["drift X (px)"]
    assert drift[16] - drift[3] == pytest.approx(columns[16] - columns[3], abs=0.15)


def burst(scenes):
    """Shift each scene but the first a little, and record it with pixels three times as large."""
    rng = np.random.default_rng(0)
    shifts = np.vstack([(0, 0), rng.uniform(-4, 4, (len(scenes) - 1, 2))])
    moved = [ndimage.shift(scene, shift, mode="reflect") for scene, shift in zip(scenes, shifts, strict=True)]
    return rng.normal(np.reshape(moved, (-1, 60, 3, 60, 3)).mean((2, 4)), 2)


def warped(degrees, zoom):
    matrix = cv2.getRotationMatrix2D((90, 90), degrees, zoom)
    return cv2.warpAffine(CAMERA, matrix, (180, 180), flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)


@pytest.mark.parametrize(
    "spoilt",
    [[warped(0, zoom) for zoom in (1.03, 1.06, 1.09)], [ndimage.gaussian_filter(CAMERA, 4)] * 3, [1.3 * CAMERA] * 3],
    ids=["zoom", "defocus", "flash"],
)
def test_frames_that_do_not_fit_are_listed_and_cost_nothing(psnr, spoilt):
    frames = burst([CAMERA] * 11 + spoilt)
    with pytest.warns(UserWarning, match=r"frames 11–13 \(misfit\)"):
        image = bk.video.super_resolve(frames, 3)
    assert psnr(image, CAMERA, border=12) > psnr(bk.video.super_resolve(frames[:11], 3), CAMERA, border=12) - 0.2


@pytest.mark.filterwarnings("error")
def test_frames_that_turn_or_flicker_a_little_fit():
    bk.video.super_resolve(burst([CAMERA] * 7 + [CAMERA + 5, warped(4, 1), warped(8, 1)]), 3)


@pytest.mark.parametrize("scene", [CAMERA, STARS], ids=["bright scene", "faint scene"])
def test_an_object_that_passes_through_every_frame_is_left_out(psnr, scene):
    frames = burst([cv2.circle(scene.copy(), (20 + 12 * n, 90), 12, 255, -1) for n in range(12)])
    with pytest.warns(UserWarning, match="Regions that do not fit|Left out"):
        image = bk.video.super_resolve(frames, 3)
    clean = bk.video.super_resolve(burst([scene] * 12), 3)
    assert psnr(image, scene, border=12) > psnr(clean, scene, border=12) - 1.5
