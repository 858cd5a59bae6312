"""Deconvolving what microscopes record. The optics and the camera here use none of the product's code."""

import logging

import dask.array as da
import numpy as np
import pytest
import skimage.data
import xarray as xr
from scipy import ndimage, signal

import napari_blurkit as bk
from napari_blurkit._catalogue import entry_for

OFFSET = 500
OPTICS = {"numerical_aperture": 1.2, "refractive_index": 1.33, "wavelength": 600}
STEPS = (0.35, 0.12, 0.12)
GAUSSIAN = ndimage.gaussian_filter(np.pad([[1.0]], 8), 2)


def cone(depth, side):
    """A scalar widefield PSF, by propagating the pupil."""
    frequency = np.fft.fftfreq(256, STEPS[1])
    sine = np.hypot(frequency[:, None], frequency) * 0.6 / 1.33
    phase = 2j * np.pi * 1.33 / 0.6 * np.sqrt(np.maximum(1 - sine**2, 0)) * STEPS[0]
    planes = [abs(np.fft.ifft2((sine < 1.2 / 1.33) * np.exp(phase * z))) ** 2 for z in np.arange(depth) - depth // 2]
    kept = slice(128 - side // 2, 129 + side // 2)
    psf = np.fft.fftshift(planes, (1, 2))[:, kept, kept]
    return psf / psf.sum()


CONE = cone(21, 49)


def camera(light, seed=0, gain=2):
    rng = np.random.default_rng(seed)
    return (gain * rng.poisson(light.clip(0)) + rng.normal(OFFSET, 1.6 * gain, light.shape)).round().astype(np.uint16)


def spots(shape, count, photons):
    density = np.zeros(shape)
    rng = np.random.default_rng(1)
    density[*rng.integers(0, shape, (count, len(shape))).T] = rng.uniform(0.3, 1, count) * photons
    return ndimage.gaussian_filter(density, 0.8)


def hazy(shape=(16, 64, 64), photons=1e5):
    """A stack, and its truth in counts. Objects lie beyond all of its faces too."""
    inner = np.s_[4:-4, 10:-10, 10:-10]
    density = spots(np.add(shape, (8, 20, 20)), np.prod(shape) // 700, photons)
    return camera(signal.fftconvolve(density, CONE, "same")[inner]), OFFSET + 2 * density[inner]


def nuclei(side=256):
    cells = ndimage.binary_dilation(np.random.default_rng(2).random((side, side)) < 0.001, iterations=7)
    return 200 * ndimage.gaussian_filter(cells.astype(float), 0.7)


def error(image, truth):
    return float(np.sqrt(np.mean(np.square(np.asarray(image, float) - truth))))


def labelled(stack, **attrs):
    sizes = zip("ZYX", STEPS, stack.shape, strict=True)
    coords = {axis: (axis, step * np.arange(n), {"units": "µm"}) for axis, step, n in sizes}
    return xr.DataArray(stack, coords, attrs=attrs)


def results_of(image, **options):
    return entry_for(bk.deblur.deconvolve).results(image, **options)


STACK, TRUTH = hazy()


@pytest.fixture(scope="module")
def restored():
    return bk.deblur.deconvolve(STACK, CONE)


def test_haze_is_taken_off_down_to_the_offset(restored):
    assert np.percentile(STACK, 25) > OFFSET + 30
    assert error(restored, TRUTH) < 0.3 * error(STACK, TRUTH)
    assert np.percentile(restored, 1) == pytest.approx(OFFSET, abs=10)


@pytest.mark.parametrize("photons", [100, 1000, 10_000])
@pytest.mark.parametrize("method", ["auto", "richardson_lucy"])
def test_it_stops_near_the_best_count(photons, method):
    truth = spots((128, 128), 80, photons)
    image = camera(ndimage.convolve(truth, GAUSSIAN))
    errors = {
        count: error(bk.deblur.deconvolve(image, GAUSSIAN, method=method, iterations=count), OFFSET + 2 * truth)
        for count in (None, 2, 4, 8, 16, 32, 60)
    }
    assert errors[None] < 1.15 * min(errors.values())
    assert errors[None] < error(image, OFFSET + 2 * truth)


def test_a_photon_counter_is_restored_too():
    truth = spots((128, 128), 40, 150)
    image = np.random.default_rng(0).poisson(ndimage.convolve(truth, GAUSSIAN)).astype(np.uint8)
    result = bk.deblur.deconvolve(image, GAUSSIAN)
    assert error(result, truth) < 0.8 * error(image, truth)
    assert result.min() > -0.5
    assert result.sum() == pytest.approx(image.sum(), rel=0.1)


def test_faint_and_bright_spots_keep_their_light():
    truth = np.full((120, 120), 3.0)
    photons = np.array([1000, 4000, 16_000, 64_000])
    truth[15::30, 15::30] += photons
    result = (bk.deblur.deconvolve(camera(ndimage.convolve(truth, GAUSSIAN)), GAUSSIAN) - OFFSET) / 2 - 3
    found = result.reshape(4, 30, 4, 30)[:, 8:-7, :, 8:-7].sum((1, 3)).mean(0)
    np.testing.assert_allclose(found, photons, rtol=0.05)


@pytest.mark.parametrize("method", ["auto", "sparse", "richardson_lucy"])
@pytest.mark.parametrize("side", [1, 6], ids=["hot pixel", "aggregate"])
def test_a_few_bright_pixels_change_nothing_far_away(method, side):
    light = ndimage.convolve(nuclei(), GAUSSIAN)
    clean = camera(light)
    extra = np.zeros(light.shape)
    extra[220 : 220 + side, 30 : 30 + side] = 40_000
    spoilt = clean + (extra if side == 1 else ndimage.convolve(extra, GAUSSIAN))
    truth = OFFSET + 2 * nuclei()[:160]
    errors = [error(bk.deblur.deconvolve(one, GAUSSIAN, method=method)[:160], truth) for one in (clean, spoilt)]
    assert errors[1] == pytest.approx(errors[0], rel=0.04)


def test_the_lamps_in_a_photograph_are_no_aggregates():
    scene = skimage.data.camera()[100:420, 100:420] + 20.0
    scene[40:46, 40:46] = scene[60:66, 250:256] = 20_000
    streak = np.eye(9) / 9
    blurred = np.random.default_rng(0).poisson(20 * ndimage.convolve(scene, streak)) / 20
    assert abs(bk.deblur.deconvolve(blurred, streak) - scene).max() < 0.1 * scene.max()


def test_hot_pixels_can_be_left_out():
    clean = camera(ndimage.convolve(nuclei(), GAUSSIAN))
    spotted = np.where(np.random.default_rng(1).random(clean.shape) < 0.003, 4000, clean)
    truth = OFFSET + 2 * nuclei()
    left_out = bk.deblur.deconvolve(spotted, GAUSSIAN, hot_pixels=True)
    assert error(left_out, truth) < 1.15 * error(bk.deblur.deconvolve(clean, GAUSSIAN), truth)


@pytest.mark.parametrize("method", ["auto", "sparse"])
def test_a_series_shares_one_recipe(method, counted, caplog):
    light = ndimage.convolve(nuclei(96), GAUSSIAN)
    frames = np.stack([camera(light, seed) for seed in range(10)])
    frames[0, 40:, 40:] = frames[1, 40:, 40:]
    frames[0, :8, :8] += 900
    lazy, reads = counted(frames, (1, 96, 96))
    series = bk.deblur.deconvolve(lazy, GAUSSIAN, method=method, axes="TYX")
    assert not reads
    with caplog.at_level(logging.INFO, "napari_blurkit"):
        first, second = series[:2].compute()
    assert len(caplog.records) == 1
    assert abs(first - second)[75:, 75:].max() < 0.01 * np.ptp(second)
    assert len(reads) <= 2 + 3


def test_it_says_what_it_chose():
    fluorescence = camera(ndimage.convolve(nuclei(128), GAUSSIAN))
    channels = xr.DataArray([fluorescence, 2000 - fluorescence], {"C": ["DAPI", "brightfield"]}, tuple("CYX"))
    for image in (channels, channels.chunk()):
        verdict = results_of(image, psf=GAUSSIAN).verdict
        assert "Restored 'DAPI' by" in verdict
        assert "Richardson-Lucy with total variation, for shot noise over a background of 49" in verdict
        assert "Restored 'brightfield' by least squares" in verdict


def test_a_dark_picture_with_even_noise_is_no_fluorescence():
    picture = np.random.default_rng(0).normal(ndimage.convolve(nuclei(), GAUSSIAN) + 20, 2)
    assert np.array_equal(
        bk.deblur.deconvolve(picture, GAUSSIAN), bk.deblur.deconvolve(picture, GAUSSIAN, method="sparse")
    )


def test_an_inexact_psf_is_named_and_stops_it_sooner():
    bright, _ = hazy(photons=1e6)
    verdict = results_of(labelled(bright), psf=ndimage.gaussian_filter(CONE, (0, 1.5, 1.5))).verdict
    assert "50 iterations" in verdict
    assert "PSF does not quite fit" in verdict


def test_the_optics_that_an_image_carries_are_used():
    results = results_of(labelled(STACK, **OPTICS))
    assert "widefield model of the PSF" in results.verdict
    assert np.corrcoef(np.ravel(results["image"]), TRUTH.ravel())[0, 1] > 0.85  # The input has 0.72.
    with pytest.raises(ValueError, match=r"no PSF.*needs: wavelength\."):
        bk.deblur.deconvolve(labelled(STACK, numerical_aperture=1.2, refractive_index=1.33))


def test_a_channel_of_transmitted_light_is_left_as_it_is():
    image = xr.concat([labelled(STACK[:6], **OPTICS)] * 2, "C").assign_coords(modality=("C", ["", "transmitted light"]))
    with pytest.warns(UserWarning, match="transmitted light"):
        results = results_of(image, iterations=3)
    assert "Left channel 1 as it was" in results.verdict
    assert np.array_equal(results["image"][1], image[1])
    assert not np.array_equal(results["image"][0], image[0])


@pytest.mark.parametrize(
    ("psf", "allowed"),
    [
        (np.fft.ifftshift(CONE), 1.02),
        (np.fft.ifftshift(np.pad(CONE, [(1, 0), (8, 7), (8, 7)])), 1.02),
        (np.pad(CONE, [(3, 0), (0, 11), (5, 0)]), 1.02),
        ((CONE * 65_535 / CONE.max()).round().astype(np.uint16), 1.05),
        (camera(cone(21, 81) * 5000 / CONE.max()), 1.6),
    ],
    ids=["centre in a corner", "the same, of even size", "off centre", "16 bits", "a bead as recorded"],
)
def test_a_psf_as_other_programs_save_it(psf, allowed, restored):
    assert error(bk.deblur.deconvolve(STACK, psf), TRUTH) < allowed * error(restored, TRUTH)


def test_a_widefield_volume_in_blocks_has_no_seams(monkeypatch):
    stack, truth = hazy((12, 48, 220))
    whole = bk.deblur.deconvolve(stack, CONE, iterations=40, background=OFFSET)
    monkeypatch.setattr("napari_blurkit._chunked.blocks.LARGEST_BLOCK", 120_000)
    blocks = bk.deblur.deconvolve(da.from_array(stack), CONE, iterations=40, background=OFFSET)
    assert blocks.chunks[2] == (110, 110)
    seam = np.s_[..., 104:116]
    assert error(blocks.compute()[seam], whole[seam]) < 0.15 * error(whole[seam], truth[seam])
