import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from skimage import data, restoration

import napari_blurkit as bk


@pytest.mark.parametrize("name", ["coins", "cell"])  # Edges, and a specimen too smooth to have any.
def test_the_choice_is_nearly_the_best(name, noisy, psnr):
    clean = getattr(data, name)()[:512, :512].astype(float)
    image, sigmas = noisy(clean, 15), [0.3, 0.6, 0.9, 1.4, 2, 3, 5]
    tuning = bk.metrics.tune(ndimage.gaussian_filter, image, "sigma", sigmas)
    assert psnr(tuning.image, clean) > max(psnr(ndimage.gaussian_filter(image, s), clean) for s in sigmas) - 1.5
    assert tuning.curve.sigma[tuning.curve.qpro.argmax()] == tuning.value


def test_a_function_may_rescale_and_work_in_place(noisy):
    image = xr.DataArray(noisy(data.coins(), 15), dims=("y", "x"))
    before = image.copy()

    def in_place(array, sigma):
        array[:] = ndimage.gaussian_filter(array, sigma) / 255
        return array

    tuning = bk.metrics.tune(in_place, image, "sigma", [0.1, 0.8, 6])
    assert (tuning.value, tuning.image.dims) == (0.8, ("y", "x"))
    assert image.equals(before)


@pytest.mark.parametrize("denoiser", ["total_variation", "nl_means", "bilateral", "wavelet", "gaussian"])
def test_each_denoiser_improves_each_plane_by_its_own_noise(denoiser, noisy, psnr):
    clean = data.camera()[60:252, 160:352] * 16.0 + 100
    stack = np.stack([noisy(clean, 200), noisy(clean, 400)])
    stack[1, 5, 5] = np.nan
    lazy = bk.metrics.tune_denoiser(da.from_array(stack), denoiser=denoiser).image
    assert isinstance(lazy, da.Array)
    result = lazy.compute()
    assert np.isnan(result).sum() == 1
    for before, after in zip(stack, result, strict=True):
        assert psnr(after, clean, border=8) > psnr(before, clean, border=8) + 2


def test_the_value_is_scikit_images_own(noisy):
    image = noisy(data.coins(), 15)
    tuning = bk.metrics.tune_denoiser(image)
    assert np.allclose(tuning.image, restoration.denoise_tv_chambolle(image, tuning.value), atol=0.1)


def test_refusals(noisy):
    for image, values, function, words in [
        (noisy(np.zeros((256, 256)), 1), [1], ndimage.gaussian_filter, "more structure than noise"),
        (data.coins(), [], ndimage.gaussian_filter, "no values"),
        (data.coins(), [1], lambda array, sigma: array[1:], "must return the shape"),
    ]:
        with pytest.raises(ValueError, match=words):
            bk.metrics.tune(function, image, "sigma", values)


def test_each_channel_is_tuned_on_its_own(noisy):
    channels = noisy(np.stack([data.cell()[200:456, 200:456], data.grass()[:256, :256]]), 15)
    both = bk.metrics.tune_denoiser(channels, denoiser="gaussian", axes="CYX")
    assert both.value[0] > 2 * both.value[1]
    assert np.array_equal(both.image[1], bk.metrics.tune_denoiser(channels[1], denoiser="gaussian").image)
    assert list(both.curve) == ["C", "sigma", "qpro"]
