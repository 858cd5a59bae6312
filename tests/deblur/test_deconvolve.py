import pickle
import re
from functools import partial

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from skimage import data

import napari_blurkit as bk
from napari_blurkit._core.errors import CancelledError
from napari_blurkit._core.progress import Monitor, monitored

METHODS = ["sparse", "richardson_lucy", "wiener"]
PSF = bk.psf.gaussian(1.8)
CUT = np.s_[80:240, 170:340]
TRUTH = data.camera()[CUT] * 12.0 + 100


def recorded(kernel=PSF):
    """The light of a larger scene, so that the borders are not periodic."""
    return np.random.default_rng(0).poisson(ndimage.convolve(data.camera() * 12.0, kernel)[CUT]).astype(np.uint16) + 100


IMAGE = recorded()


@pytest.fixture(scope="module")
def restored():
    return bk.deblur.deconvolve(IMAGE, PSF)


@pytest.mark.parametrize(
    "options",
    [{"method": method} for method in METHODS]
    + [
        {"prior": "hyper_laplacian"},
        {"method": "richardson_lucy", "prior": "tv"},
        {"method": "wiener", "prior": "flat"},
    ],
)
def test_sharper_up_to_the_border_in_the_same_units(options, psnr):
    result = bk.deblur.deconvolve(IMAGE, PSF, **options)
    assert result.dtype == np.float32
    assert psnr(result, TRUTH) > psnr(IMAGE, TRUTH) + 1.5
    rim = np.pad(np.zeros(np.subtract(IMAGE.shape, 8), bool), 4, constant_values=True)
    allowed = 1.2 if options.get("prior") == "flat" else 1  # Tikhonov's prior knows nothing of what lies beyond.
    assert np.square(result - TRUTH)[rim].mean() < allowed * np.square(IMAGE - TRUTH)[rim].mean()
    assert result.mean() == pytest.approx(IMAGE.mean(), rel=0.005)


@pytest.mark.parametrize("method", METHODS)
def test_scale_offset_zeros_negatives_nan_and_blanks(method):
    plain = bk.deblur.deconvolve(IMAGE, PSF, method=method)
    assert abs(bk.deblur.deconvolve(IMAGE * 1e-9 - 1e-6, PSF, method=method) * 1e9 + 1e3 - plain).mean() < 1
    holed = IMAGE.astype(float)
    holed[50:54, 50:54], holed[9, 9], holed[140:] = np.nan, np.inf, 0
    result = bk.deblur.deconvolve(holed, PSF, method=method)
    assert np.array_equal(np.isnan(result), ~np.isfinite(holed))
    assert np.nanmean(abs(result - plain)[40:64, 40:64]) < 0.02 * np.ptp(TRUTH)
    assert bk.deblur.deconvolve(np.full((9, 3), -7), PSF, method=method) == pytest.approx(-7, rel=1e-3)


def test_strength_trades_smoothness_for_detail():
    noise = [bk.metrics.gradient_energy(bk.deblur.deconvolve(IMAGE, PSF, strength=s)) for s in (0.1, 1, 10)]
    assert noise[0] < noise[1] < noise[2]


def test_hot_pixels_do_not_spread(psnr, restored):
    spotted = np.where(np.random.default_rng(1).random(IMAGE.shape) < 0.005, 3500, IMAGE)
    assert psnr(bk.deblur.deconvolve(spotted, PSF, hot_pixels=True), TRUTH) > psnr(restored, TRUTH) - 1


def test_saturated_lights_do_not_ring():
    truth, kernel = TRUTH.copy(), bk.psf.line(11, 30)
    truth[30::40, 30::40] = 4e5
    image = np.minimum(np.random.default_rng(0).poisson(ndimage.convolve(truth, kernel)), 4095)
    around = ~ndimage.binary_dilation(truth > 1e5, iterations=8)
    masked, naive = (abs(bk.deblur.deconvolve(image, kernel, saturation=s) - truth)[around].mean() for s in (None, 1e9))
    assert masked < 0.85 * naive


@pytest.mark.parametrize(
    "psf",
    [
        1000 * PSF,
        np.pad(PSF, ((0, 9), (12, 2))),
        np.outer(*[np.exp(-0.5 * ((np.arange(16) - 7.5) / 1.8) ** 2)] * 2),
        np.random.default_rng(0).poisson(np.pad(2e5 * PSF, ((6, 3), (4, 8))) + 100).astype(np.uint16),
        PSF.tolist(),
        np.dstack([PSF] * 3),
    ],
    ids=["unnormalised", "off centre", "even", "cut from a bead", "list", "RGB"],
)
def test_untidy_kernels_just_work(psf, restored, psnr):
    assert psnr(bk.deblur.deconvolve(IMAGE, psf), TRUTH) > psnr(restored, TRUTH) - 0.4


@pytest.mark.parametrize("shape", [(1, 2), (2, 2), (4, 4)])
def test_a_narrow_even_kernel_is_not_widened(shape, psnr):
    image = recorded(np.ones(shape) / np.prod(shape))
    assert psnr(bk.deblur.deconvolve(image, np.ones(shape)), TRUTH) > psnr(image, TRUTH) + 3


@pytest.mark.parametrize("method", METHODS[:2])
def test_the_background_is_a_floor(method):
    assert bk.deblur.deconvolve(IMAGE, PSF, method=method, background=500).min() == pytest.approx(500, abs=0.01)


def test_a_lopsided_kernel_keeps_its_place(psnr):
    kernel = np.pad(bk.simulate.shaken().kernel.values, ((0, 2), (2, 0)))
    image = recorded(kernel)
    assert psnr(bk.deblur.deconvolve(image, kernel), TRUTH) > psnr(image, TRUTH) + 6


def test_another_pixel_size_is_resampled(restored):
    def calibrated(values, step):
        return xr.DataArray(
            values, {a: (a, step * np.arange(n), {"units": "µm"}) for a, n in zip("YX", values.shape, strict=True)}
        )

    result = bk.deblur.deconvolve(calibrated(IMAGE, 0.3), calibrated(bk.psf.gaussian(5.35), 0.1))
    assert float(result.X[1]) == 0.3
    assert abs(result.values - restored).mean() < 0.1 * abs(IMAGE - restored).mean()


@pytest.mark.parametrize(
    ("psf", "words"),
    [
        (np.empty((0, 3)), "PSF is empty"),
        (np.zeros((5, 5)), "PSF is all zero"),
        (np.full((5, 5), np.nan), "PSF has NaN"),
        (np.ones(5), "wrong number of axes"),
        (np.ones((3, 5, 5)), "has a Z axis"),
        (None, "no PSF"),
        ("psf.tif", "must be an array"),
        (2.0, "must be an array"),
    ],
)
def test_a_bad_psf_is_refused_by_name(psf, words):
    with pytest.raises(ValueError, match=words):
        bk.deblur.deconvolve(IMAGE, psf)


def test_options_that_do_not_go_together():
    for options in ({"method": "wiener", "prior": "tv"}, {"method": "wiener", "hot_pixels": True}):
        with pytest.raises(ValueError, match="wiener"):
            bk.deblur.deconvolve(IMAGE, PSF, **options)


SMALL = IMAGE[:40, :40]
SHIFTS = [[[1, 0, 0], [0, 1, shift], [0, 0, 1]] for shift in range(-2, 3)]
WITH_A_PRIOR = {
    "deconvolve": partial(bk.deblur.deconvolve, SMALL, PSF, iterations=2),
    "deblur_path": partial(bk.motion.deblur_path, SMALL, SHIFTS, iterations=2),
}


@pytest.mark.parametrize("function", WITH_A_PRIOR)
@pytest.mark.parametrize(
    ("method", "prior"),
    [("sparse", "flat"), ("richardson_lucy", "flat"), ("richardson_lucy", "hyper_laplacian"), ("wiener", "tv")],
)
def test_every_prior_that_is_advised_is_accepted(function, method, prior):
    restore = partial(WITH_A_PRIOR[function], method=method)
    with pytest.raises(ValueError, match=f"prior='{prior}' does not go with method='{method}'") as refusal:
        restore(prior=prior)
    advised = re.findall(r"prior='(\w+)'", str(refusal.value))[1:]
    assert len(advised) >= 2
    for choice in advised:
        assert np.isfinite(restore(prior=choice)).all()


@pytest.mark.parametrize(("method", "prior"), [("sparse", "tv"), ("richardson_lucy", "none"), ("wiener", "natural")])
def test_a_path_takes_each_default_prior_by_its_name(method, prior):
    restore = partial(WITH_A_PRIOR["deblur_path"], method=method)
    assert np.array_equal(restore(prior=prior), restore(prior="auto"))


def test_the_method_that_hot_pixels_advises_is_accepted():
    restore = partial(WITH_A_PRIOR["deconvolve"], hot_pixels=True)
    with pytest.raises(ValueError, match=r"hot_pixels=True .* Use method='sparse'"):
        restore(method="wiener")
    assert np.isfinite(restore(method="sparse")).all()


def test_a_kernel_for_each_channel_and_colours_on_their_own(restored):
    other = np.pad(bk.psf.disc(3), 4)
    channels = da.stack([IMAGE, recorded(other)])
    lazy = bk.deblur.deconvolve(channels, xr.DataArray([PSF, other], dims=tuple("CYX")), axes="CYX")
    first, second = pickle.loads(pickle.dumps(lazy)).compute()
    assert abs(first - restored).mean() < 0.002 * np.ptp(TRUTH)
    assert abs(second - bk.deblur.deconvolve(recorded(other), other)).mean() < 0.002 * np.ptp(TRUTH)
    assert np.allclose(bk.deblur.deconvolve(np.dstack([IMAGE] * 3), PSF)[..., 2], restored)


def test_a_grid_beats_its_middle_kernel(psnr):
    kernels = [np.pad(k, (19 - len(k)) // 2) for k in map(bk.psf.gaussian, (0.8, 1.5, 2.2))]
    place = np.clip((np.arange(170) + 0.5) * 3 / 170 - 0.5, 0, 2)
    image = sum(recorded(kernel) * np.maximum(1 - abs(place - n), 0) for n, kernel in enumerate(kernels))
    assert (
        psnr(bk.deblur.deconvolve(image, np.array([kernels])), TRUTH)
        > psnr(bk.deblur.deconvolve(image, kernels[1]), TRUTH) + 2
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_volume_in_blocks_has_no_seams(method, monkeypatch, counted, psnr):
    rng, kernel = np.random.default_rng(0), bk.psf.gaussian(1)[:, :, None] * bk.psf.gaussian(1)[4]
    truth = 3000 * ndimage.gaussian_filter((rng.random((60, 70, 64)) < 0.002).astype(float), 0.8) + 20
    stack = rng.poisson(ndimage.convolve(truth, kernel / kernel.sum()))
    whole = bk.deblur.deconvolve(stack, kernel, method=method)
    assert psnr(whole, truth) > psnr(stack, truth) + 1.5
    monkeypatch.setattr("napari_blurkit._chunked.blocks.LARGEST_BLOCK", 200_000)
    lazy, reads = counted(stack, (7, 30, 30))
    blocks = bk.deblur.deconvolve(lazy, kernel, method=method)
    assert (blocks.npartitions > 1, len(reads)) == (True, 0)
    errors = abs(blocks.compute() - whole)
    assert errors.mean() < 0.15 * abs(whole - truth).mean()


@pytest.mark.parametrize("method", ["sparse", "richardson_lucy", "wiener"])
def test_a_plane_in_parts_has_no_seams(method, monkeypatch):
    truth, kernel = data.camera()[100:300, 50:450].astype(float), bk.psf.disc(4)
    image = np.random.default_rng(0).normal(ndimage.convolve(truth, kernel), 1)
    whole = bk.deblur.deconvolve(image, kernel, method=method)
    monkeypatch.setattr("napari_blurkit._chunked.blocks._CACHED_SIDE", 200)
    monkeypatch.setattr("napari_blurkit._chunked.blocks._LEAST_SIDE_IN_HALOS", 1)
    parts, seam = bk.deblur.deconvolve(da.from_array(image), kernel, method=method), np.s_[10:-10, 195:205]
    assert parts.chunks == ((200,), (200, 200))
    assert (parts.compute() - whole)[seam].std() < 0.1 * (whole - truth)[seam].std()


def test_a_psf_that_is_too_wide_is_named_and_does_little_harm():
    sharp = data.page().astype(float)
    with pytest.warns(UserWarning, match="too wide"):
        restored = bk.deblur.deconvolve(np.random.default_rng(0).normal(sharp, 1), bk.psf.gaussian(2))
    assert -128 < restored.min() < restored.max() < 2 * 255


def test_a_blank_margin_is_not_blamed_on_the_psf(psnr):
    truth = data.camera().astype(float)
    image = np.random.default_rng(0).normal(ndimage.gaussian_filter(truth, 2), 1).clip(0)
    plain, framed = (bk.deblur.deconvolve(one, bk.psf.gaussian(2)) for one in (image, np.pad(image, 20)))
    assert psnr(framed[20:-20, 20:-20], truth, border=30) > psnr(plain, truth, border=30) - 0.5


def test_progress_by_iteration_and_cancel():
    fractions = []

    def report(fraction):
        fractions.append(fraction)
        if len(set(fractions)) > 20:
            monitor.cancelled.set()

    monitor = Monitor(report)
    with monitored(monitor), pytest.raises(CancelledError):
        bk.deblur.deconvolve(IMAGE, PSF, iterations=10_000)
