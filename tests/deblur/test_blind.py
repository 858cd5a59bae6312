import dask.array as da
import numpy as np
import pytest
from scipy import ndimage, signal, stats
from skimage import data
from skimage.metrics import structural_similarity

import napari_blurkit as bk
from napari_blurkit.deblur.result_check import kernel_improves
from napari_blurkit.deblur.sharpness_filters import SharpnessScore

CUT = np.s_[60:316, 130:386]
SHARP = data.camera()[CUT].astype(float)


def correlation(a, b):
    a, b = (ndimage.gaussian_filter(np.pad(kernel, 3), 1) for kernel in (a, b))
    return signal.correlate(a, b).max() / np.linalg.norm(a) / np.linalg.norm(b)


@pytest.fixture
def shifted_psnr(psnr):
    """Nothing in a blurred image says exactly where the scene was."""
    shifts = np.array(list(np.ndindex(9, 9))) / 4 - 1
    return lambda image: max(psnr(ndimage.shift(image, shift), SHARP, border=12) for shift in shifts)


@pytest.mark.parametrize(
    ("prior", "least_correlation", "gain"), [("edges", 0.9, 8), ("normalised", 0.9, 5), ("marginal", 0.9, 7)]
)
def test_a_shake_is_found_and_undone(prior, least_correlation, gain, shifted_psnr):
    scene = bk.simulate.shaken()
    result = bk.deblur.blind(da.from_array(scene.blurred.values[CUT]), size=27, prior=prior)
    assert correlation(result.kernel, scene.kernel.values) > least_correlation
    assert shifted_psnr(result.image.compute()) > shifted_psnr(scene.blurred.values[CUT]) + gain
    assert "px long" in str(result)


def test_a_box_chooses_the_blur():
    across, down = (ndimage.uniform_filter1d(SHARP, 9, axis) for axis in (1, 0))
    box = [(0, 256), (0, 511), (255, 511), (255, 256)]
    assert correlation(bk.deblur.blind(np.hstack([across, down]), size=15, shapes=[box]).kernel, np.ones((9, 1))) > 0.9


def test_frames_of_one_scene_help_one_another(noisy, shifted_psnr):
    scenes = [bk.simulate.shaken(seed=seed) for seed in (0, 1)]
    first, moved = scenes[0].blurred.values[CUT], np.roll(scenes[1].blurred.values, (11, -6), (0, 1))[CUT]
    alone = shifted_psnr(bk.deblur.blind(first, size=27).image)
    pair = bk.deblur.blind(np.stack([first, moved]), size=27, joint=True)
    assert correlation(pair.kernel[1], scenes[1].kernel.values) > 0.9
    assert shifted_psnr(pair.image) > alone + 0.5
    short = bk.deblur.blind(np.stack([first, noisy(SHARP / 8, 1.5)]), size=27, joint=True)
    assert shifted_psnr(short.image) > alone + 0.2


@pytest.mark.parametrize("function", [bk.deblur.blind, bk.deblur.sharpen])
@pytest.mark.parametrize("image", [data.camera()[CUT], data.text()], ids=["camera", "text"])
def test_a_sharp_image_comes_back_unchanged_and_says_so(function, image):
    result = function(image)
    assert (result.already_sharp, "already sharp" in str(result)) == (True, True)
    assert np.allclose(result.image, image, atol=1e-3)


@pytest.mark.parametrize("method", ["radial", "compact", "gaussian"])
def test_sharpen(method, noisy, psnr):
    sharp = data.coins().astype(float)
    image = noisy(ndimage.gaussian_filter(sharp, 1), 1)
    result = bk.deblur.sharpen(image, method=method)
    assert psnr(result.image, sharp) > psnr(image, sharp) + 2
    assert bk.metrics.sharpness_index(result.image) > 2 * bk.metrics.sharpness_index(image)
    assert result.sigma == pytest.approx(1, abs=0.15)
    assert result.image.mean() == pytest.approx(image.mean(), rel=1e-3)
    if method == "radial":
        rising = np.diff(result.profile.gain) > -1e-3
        assert np.count_nonzero(np.diff(rising)) <= 2


def test_the_gradient_of_the_index():
    score, rng = SharpnessScore(SHARP[:64, :81].astype(np.float32)), np.random.default_rng(0)
    rough = np.add.outer(np.cos(2 * np.pi * np.fft.fftfreq(64)), np.cos(2 * np.pi * np.fft.rfftfreq(81)))
    response, change = 3 - rough, rough**2 * rng.uniform(0.5, 1)
    derivative = (score(response + 0.01 * change)[0] - score(response - 0.01 * change)[0]) / 0.02
    assert (score(response)[1] * change).sum() == pytest.approx(derivative, rel=0.02)
    assert -stats.norm.logsf(score.unfiltered()) / np.log(10) == pytest.approx(
        bk.metrics.sharpness_index(SHARP[:64, :81]), rel=0.02
    )


def test_defocus_by_an_estimated_and_by_a_given_map(noisy, psnr):
    sharp, radius = data.grass()[:192, :192].astype(float), np.tile(np.linspace(1.5, 5, 192), (192, 1))
    image = noisy(
        np.stack(
            [ndimage.convolve(sharp, bk.psf.disc(r))[:, 4 * n : 4 * n + 4] for n, r in enumerate(radius[0, 2::4])], 1
        ),
        0.5,
    )
    image = image.reshape(192, 192)
    for given in (None, radius):
        assert psnr(bk.deblur.defocus(image, radius=given), sharp) > psnr(image, sharp) + 3.5
    with pytest.raises(ValueError, match="radius map"):
        bk.deblur.defocus(image, radius=radius[1:])


@pytest.mark.parametrize("function", ["levels", "patches", "unsharp"])
def test_only_what_looks_blurred_changes(function, noisy, psnr):
    sharp = np.hstack([data.grass()[:224, :160], data.camera()[70:294, 150:374]]).astype(float)
    image = noisy(np.where(np.arange(384) < 160, sharp, ndimage.gaussian_filter(sharp, 2)), 1)
    result = bk.deblur.unsharp(image) if function == "unsharp" else bk.deblur.selective(image, method=function)
    left, right = np.s_[:, :140], np.s_[:, 190:]
    assert structural_similarity(result[left], image[left], data_range=255) > 0.99
    assert psnr(result[right], sharp[right]) > psnr(image[right], sharp[right]) + 0.5
    assert function == "unsharp" or bk.metrics.cpbd(result[right]) > bk.metrics.cpbd(image[right]) + 0.05


def test_blank_planes_and_sharp_frames(psnr):
    sharp = SHARP[30:158, 60:188]
    stack = np.stack([ndimage.gaussian_filter(sharp, 2), 0 * sharp, np.nan * sharp])
    assert "No blur could be found" in str(bk.deblur.blind(stack, size=9, axes="TYX"))
    assert bk.deblur.sharpen(stack[1]).image.max() == 0
    for frames in (stack[:2], stack[::2]):
        with pytest.raises(ValueError, match="Frame 1 is blank"):
            bk.deblur.blind(frames, size=9, joint=True)
    merged = bk.deblur.blind(np.stack([sharp, sharp]), size=19, joint=True)
    assert merged.already_sharp
    assert psnr(merged.image, sharp) > 38


@pytest.mark.parametrize(
    "restore",
    [
        lambda image: bk.deblur.sharpen(image).image,
        lambda image: bk.deblur.deconvolve(image, bk.psf.gaussian(2), method="wiener"),
    ],
    ids=["sharpen", "wiener"],
)
def test_a_hole_does_no_harm_far_from_it(restore, noisy, psnr):
    cut, far = np.s_[30:158, 60:188], np.s_[70:]
    holed = (image := noisy(ndimage.gaussian_filter(SHARP, 2)[cut], 1)).copy()
    holed[40:60, 40:60] = np.nan
    assert psnr(restore(holed)[far], SHARP[cut][far]) > psnr(restore(image)[far], SHARP[cut][far]) - 0.3


def test_a_scene_of_parallel_lines_does_not_get_into_the_kernel(noisy):
    sharp = data.brick()[100:356, 100:356].astype(float)
    kernel = bk.simulate.shaken().kernel.values
    found = bk.deblur.blind(noisy(ndimage.convolve(sharp, kernel), 1)).kernel
    assert correlation(found, kernel) > 0.85


@pytest.mark.parametrize(("scene", "wrong_sigma"), [("photograph", None), ("photograph", 4), ("spots", None)])
def test_the_check_passes_the_true_kernel_and_no_wider_one(scene, wrong_sigma, noisy):
    spots = ndimage.gaussian_filter(2000.0 * (np.random.default_rng(0).random((128, 128)) < 0.003), 1.2) + 10
    sharp = SHARP[30:158, 60:188] if scene == "photograph" else spots
    streak = np.eye(7, dtype=np.float32) / 7
    blurred = noisy(ndimage.convolve(sharp, streak), 1).astype(np.float32)
    kernel = np.asarray(bk.psf.gaussian(wrong_sigma)) if wrong_sigma else streak
    assert kernel_improves(blurred, kernel) == (wrong_sigma is None)


WALL = data.brick()[168:344, 168:344]
"""Sharp, but its soft, regular joints pass for a blur."""


@pytest.mark.parametrize(
    "function", [bk.deblur.blind, bk.deblur.sharpen, bk.motion.deblur_linear, bk.motion.deblur_shake]
)
def test_a_result_that_is_no_better_is_not_returned(function, noisy):
    image = noisy(WALL, 1)
    result = function(image)
    assert np.allclose(result.image, image, atol=1e-3)
    assert "left as it is" in str(result)


def test_frames_that_no_kernel_improves_give_the_first(noisy):
    frames = noisy(np.stack([WALL, WALL]), 1)
    result = bk.deblur.blind(frames, joint=True)
    assert np.allclose(result.image, frames[0], atol=1e-3)
    assert "first frame" in str(result)


@pytest.mark.filterwarnings("ignore:Some of the blur is beyond")
def test_defocus_leaves_all_colours_of_a_shaken_image_and_warns(noisy):
    sharp = data.astronaut()[168:344, 168:344].astype(float)
    image = noisy(ndimage.convolve(sharp, bk.simulate.shaken().kernel.values[..., np.newaxis]), 1)
    with pytest.warns(UserWarning, match="left as it is"):
        restored = bk.deblur.defocus(image)
    assert np.allclose(restored, image, atol=1e-3)
