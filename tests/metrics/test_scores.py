from functools import partial

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from skimage import data, draw

import napari_blurkit as bk

m = bk.metrics
CAMERA = data.camera().astype(float)
EXACT, QPRO = partial(m.sharpness_index, exact=True), partial(m.content_q, pro=True)
GPC = partial(m.phase_coherence, trials=30)
SHARPNESS = [m.sharpness_index, EXACT, GPC, m.content_q, QPRO, m.gradient_energy]
ALL = [*SHARPNESS, m.cpbd, m.noisiness, m.noise_sigma]


@pytest.mark.parametrize(
    ("function", "value"), [(m.sharpness_index, 2757.245), (EXACT, 2712.847), (m.content_q, 19.325)]
)
def test_the_authors_values(function, value):
    assert function(data.camera()) == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize("function", [*SHARPNESS, m.cpbd])
def test_blur_lowers_sharpness(function, noisy):
    values = [function(noisy(ndimage.gaussian_filter(CAMERA, sigma), 0.3)) for sigma in (0.7, 1.5, 3)]
    assert values[0] > values[1] > values[2]


@pytest.mark.parametrize("function", SHARPNESS)
def test_noise_does_not_raise_it(function, noisy):
    soft = ndimage.gaussian_filter(CAMERA, 1.5)
    assert function(noisy(soft, 15)) < 1.03 * function(soft)
    assert function(noisy(0 * soft, 15)) < 0.02 * function(soft)


def test_qpro_sees_spots_that_q_misses():
    spots = np.tile(np.exp(-np.add.outer(*[(np.arange(8) - 3.5) ** 2] * 2) / 8), (4, 4))
    assert m.content_q(spots) == 0
    assert QPRO(spots) > 0.5


def test_q_is_the_singular_values_formula(noisy):
    patch = noisy(5.0 * np.indices((8, 8))[1], 1)
    s1, s2 = np.linalg.svd(np.reshape(np.gradient(patch), (2, -1)), compute_uv=False)
    assert m.content_q(patch) == pytest.approx(s1 * (s1 - s2) / (s1 + s2), rel=1e-4)


@pytest.mark.parametrize(("width", "expected"), [(3, 1), (4, 0)])
def test_cpbd_turns_at_the_just_noticeable_width(width, expected):
    bars = np.interp(np.arange(128) % 32, [8, 8 + width, 24, 24 + width], [0, 240, 240, 0])
    assert m.cpbd(np.tile(bars, (64, 1))) == expected


@pytest.mark.parametrize("name", ["camera", "coins", "moon"])
@pytest.mark.parametrize("sigma", [5, 30])
def test_noise_sigma(noisy, name, sigma):
    assert m.noise_sigma(noisy(getattr(data, name)(), sigma)) == pytest.approx(sigma, rel=0.05)


def test_noise_sigma_of_shot_noise_padding_clipping_and_drawings(noisy):
    assert m.noise_sigma(np.random.default_rng(0).poisson(CAMERA)) == pytest.approx(CAMERA.mean() ** 0.5, rel=0.05)
    assert m.noise_sigma(np.pad(noisy(CAMERA, 10), 200)) == pytest.approx(10, rel=0.05)
    assert m.noise_sigma(np.minimum(noisy(CAMERA, 10), 190)) == pytest.approx(10, rel=0.1)
    drawing = np.zeros((200, 200))
    drawing[draw.disk((100, 100), 60)] = 1
    assert m.noise_sigma(drawing) == 0


def test_noisiness_counts_in_just_noticeable_differences(noisy):
    grey, options = np.full((256, 256), 128.0), {"display_range": (0, 255)}
    assert m.noisiness(grey + 4.33, reference=grey, **options) == pytest.approx(1, rel=1e-3)
    blind = m.noisiness(noisy(grey, 10), **options)
    assert blind == pytest.approx(m.noisiness(noisy(grey, 10), reference=grey, **options), rel=0.03)
    assert m.noisiness(noisy(grey / 4, 10), **options) == pytest.approx(blind * 4**0.649, rel=0.03)


def test_one_reference_serves_a_stack(noisy):
    values = m.noisiness(np.stack([CAMERA, noisy(CAMERA, 2), noisy(CAMERA, 8)]), reference=data.camera())
    assert values[0] == pytest.approx(0, abs=1e-6)
    assert values[2] == pytest.approx(4 * values[1], rel=0.01)
    with pytest.raises(ValueError, match=r"reference.*\(100, 512\)"):
        m.noisiness(CAMERA, reference=CAMERA[:100])


def test_a_reference_that_lacks_an_axis_is_not_sent_to_axes():
    series = np.broadcast_to(CAMERA[:16, :16], (2, 2, 2, 16, 16))
    with pytest.raises(ValueError, match="reference= must be the size of the image or of one plane"):
        m.noisiness(series, reference=series[0], axes="TZCYX")
    for reference in (series, series[0, 0, 0]):
        assert m.noisiness(series, reference=reference, axes="TZCYX") == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("function", "power"), list(zip(ALL, [0, 0, 0, 1, 1, 2, 0, 0, 1], strict=True)))
def test_gain_offset_dtype_and_rgb(function, power):
    grey = data.camera()[100:228, 200:331]
    expected = function(grey)
    assert function((grey.astype(np.uint16) * 16 + 99).astype(">u2")) == pytest.approx(expected * 16**power, rel=0.01)
    assert function(np.dstack([grey] * 3) * 1e-9) == pytest.approx(expected * 1e-9**power, rel=0.01, abs=0)


@pytest.mark.parametrize("function", ALL)
def test_a_number_for_each_plane(function):
    planes = CAMERA[:256, :384].reshape(2, 128, 3, 128).swapaxes(1, 2)
    expected = [[function(plane) for plane in row] for row in planes]
    labelled = xr.DataArray(da.from_array(planes, (1, 2, 50, 50)), {"time": [0, 5]}, ("time", "z", "y", "x"))
    result = function(labelled)
    assert result.dims == ("time", "z")
    assert list(result.time) == [0, 5]
    assert np.array_equal(result.data, expected)


@pytest.mark.parametrize("function", ALL)
def test_blank_is_zero_and_holes_do_not_spread(function):
    assert function(np.full((64, 64), 7)) == 0
    assert np.isnan(function(np.full((64, 64), np.nan)))
    holed = CAMERA.copy()
    holed[5::97, 5::89] = np.nan
    assert function(holed) == pytest.approx(function(CAMERA), rel=0.1)
    with pytest.raises(ValueError, match="at least"):
        function(CAMERA[:7])


@pytest.mark.parametrize("function", [m.sharpness_index, m.content_q, m.gradient_energy, m.cpbd, m.noisiness])
def test_a_mosaic_is_scored_in_tiles(function, request):
    image = np.pad(data.grass(), ((0, 1), (0, 3)), "reflect")  # Its last tiles are slivers.
    whole = function(image)
    request.getfixturevalue("small_tiles")
    assert function(da.from_array(image, 200)) == pytest.approx(whole, rel=0.15)


def test_noise_sigma_of_sparse_fluorescence(scene):
    stack = scene("fluorescence").stack  # An offset of 100, and a read noise of 2.
    assert np.allclose(m.noise_sigma(stack), np.sqrt(stack.mean(("Y", "X")) - 100 + 2**2), rtol=0.08)


def test_noise_beside_a_ground_that_is_clipped_to_zero(noisy):
    grain = ndimage.gaussian_filter(noisy(np.zeros((256, 256)), 20), 0.5)
    image = np.where(np.arange(256) < 128, 0, 500 + grain)
    assert m.noise_sigma(image) == pytest.approx(m.noise_sigma(grain), rel=0.1)


@pytest.mark.parametrize("sigma", [3, 20])
def test_noise_from_the_histograms_knee(noisy, sigma):
    for ground in (np.zeros((512, 512)), data.moon()):
        assert m.noise_sigma(np.rint(noisy(ground, sigma)), method="histogram") == pytest.approx(sigma, rel=0.15)
