import numpy as np
import pytest
from scipy import ndimage
from scipy.special import softmax
from skimage import data, transform

from napari_blurkit._image.filters import binomial_blur
from napari_blurkit._image.jit import fast_exp_neg, fast_log1p
from napari_blurkit._image.resampling import downsample_2x, upsample_2x
from napari_blurkit.focus.accumulators import SoftmaxMean
from napari_blurkit.focus.stack_noise import fit_noise, patch_statistics

PLANE = np.random.default_rng(0).random((14, 38), np.float32)


def test_filters_agree_with_scipy_and_scikit_image():
    binomial = np.outer([1, 2, 1], [1, 2, 1]) / 16
    np.testing.assert_allclose(binomial_blur(PLANE), ndimage.convolve(PLANE, binomial, mode="nearest"), atol=1e-6)
    np.testing.assert_allclose(downsample_2x(PLANE), transform.downscale_local_mean(PLANE, 2), atol=1e-6)
    np.testing.assert_allclose(upsample_2x(PLANE), transform.rescale(PLANE, 2, order=1, mode="edge"), atol=1e-6)


def test_fast_logarithm_and_exponential():
    for x in np.geomspace(1e-4, 1e30, 300, dtype=np.float32):
        assert fast_log1p(x) == pytest.approx(np.log1p(x), abs=1e-3)
    for x in np.linspace(0, 29, 300, dtype=np.float32):
        assert fast_exp_neg(x) == pytest.approx(np.exp(-x), rel=4e-3)
    assert 0 < fast_exp_neg(np.float32(1e30)) < 1e-25


def test_the_running_mean_is_a_softmax():
    rng = np.random.default_rng(1)
    scores, values = 1000 + 5 * rng.standard_normal((20, 6, 7), np.float32), rng.random((20, 2, 6, 7), np.float32)
    mean = SoftmaxMean(2, (6, 7))
    for score, planes in zip(scores, values, strict=True):
        mean.add(score, planes, None)
    np.testing.assert_allclose(mean.mean(), (softmax(scores, 0)[:, None] * values).sum(0), atol=3e-3)


@pytest.mark.parametrize(("read_noise", "gain"), [(3, 0), (2, 1), (10, 4)])
def test_noise_is_recovered_under_a_textured_picture(read_noise, gain):
    rng, light = np.random.default_rng(2), 4 * ndimage.gaussian_filter(data.camera().astype(float), 1)
    noise = fit_noise(patch_statistics(100 + light + rng.normal(0, np.sqrt(read_noise**2 + gain * light))))
    for level in (50, 800):
        variance = noise.sigma**2 * (1 + noise.shot_noise_gain * (100 + level - noise.dark) / noise.sigma)
        assert variance == pytest.approx(read_noise**2 + gain * level, rel=0.2)
