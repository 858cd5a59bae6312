"""Photographs are deblurred in linear light, and their compression counts as noise."""

import av
import dask.array as da
import imagecodecs
import numpy as np
import pytest
import xarray as xr
from PIL import Image
from scipy import ndimage
from skimage import color, data
from skimage.metrics import peak_signal_noise_ratio

import napari_blurkit as bk
from napari_blurkit._arrays.linear_light import Encoding
from napari_blurkit._catalogue import entry_for
from napari_blurkit.deblur import blind_deconvolution
from napari_blurkit.deblur.deconvolution import settled_recipes
from napari_blurkit.deblur.kernel_estimation import kernel_spread

SHARP = data.astronaut()[30:190, 140:332].astype(float)
STREAK = np.pad(np.full((1, 15), 1 / 15), ((1, 1), (0, 0)))
INNER = np.s_[16:-16, 16:-16]
VALUES = np.linspace(0, 1, 101, dtype=np.float32)


def photograph(kernel, sharp=SHARP):
    kernel = np.asarray(kernel).reshape(*kernel.shape, *[1] * (sharp.ndim - 2))
    light = ndimage.convolve((sharp / 255) ** 2.2, kernel)
    values = 255 * light ** (1 / 2.2) + np.random.default_rng(0).normal(0, 1, sharp.shape)
    return values.round().clip(0, 255).astype(np.uint8)


def as_jpeg(pixels, folder, quality=90):
    Image.fromarray(pixels).save(folder / "shot.jpg", quality=quality)
    return bk.io.imread(folder / "shot.jpg")


def tagged(pixels, dims="YX", curve="gamma 2.2"):
    return xr.DataArray(pixels, dims=list(dims), attrs={"transfer_curve": curve, "white_level": 255})


def gain(restored, shot):
    before, after = (
        peak_signal_noise_ratio(SHARP[INNER], np.asarray(one, float).clip(0, 255)[INNER], data_range=255)
        for one in (shot, restored)
    )
    return after - before


def test_srgb_is_scikit_images():
    light = color.rgb2xyz(np.stack([VALUES] * 3, -1))[:, 1]
    np.testing.assert_allclose(Encoding("sRGB").decode(VALUES), light, atol=1e-5)


@pytest.mark.parametrize(
    ("curve", "value", "light"),
    [("PQ", 0.5081, 0.01), ("PQ", 0.7518, 0.1), ("HLG", 0.75, 0.265), ("BT.709", 0.409, 0.18)],
)
def test_video_curves_have_the_published_values(curve, value, light):
    assert Encoding(curve).decode(np.array(value)) == pytest.approx(light, rel=2e-3)


@pytest.mark.parametrize("curve", ["sRGB", "BT.709", "PQ", "HLG", "gamma 1.8"])
def test_encoding_undoes_decoding(curve):
    encoding = Encoding(curve, 255)
    restored = encoding.encode(encoding.decode(255 * VALUES))
    assert restored.dtype == np.float32
    np.testing.assert_allclose(restored, 255 * VALUES, atol=0.1)


def test_a_jpeg_is_restored_in_light_and_stays_a_lazy_photograph(tmp_path):
    shot = as_jpeg(photograph(STREAK), tmp_path)
    restored = bk.deblur.deconvolve(shot, STREAK)
    assert isinstance(restored.data, da.Array)
    assert restored.attrs.keys() == shot.attrs.keys() | {"blurkit"}
    assert gain(restored, shot) > 5
    assert gain(bk.deblur.deconvolve(shot, STREAK, gamma=1), shot) < 3


def test_coarse_compression_counts_as_noise(tmp_path):
    shot = as_jpeg(photograph(STREAK), tmp_path, quality=60)
    counted = bk.motion.deblur_linear(shot, length=15, angle=0).image
    ignored = bk.motion.deblur_linear(shot.assign_attrs(compression_error=0), length=15, angle=0).image
    assert gain(counted, shot) > gain(ignored, shot) + 1


def test_the_detail_that_a_jpeg_lost_does_not_pass_for_defocus(tmp_path):
    shot = as_jpeg(photograph(bk.psf.disc(3.5)), tmp_path)
    assert np.median(bk.maps.defocus_radius(shot)) == pytest.approx(3.5, abs=0.4)
    assert gain(bk.deblur.defocus(shot), shot) > 3


@pytest.mark.parametrize("kind", [np.asarray, da.from_array, lambda pixels: pixels / 255])
def test_gamma_serves_an_array_that_has_no_file(kind):
    pixels = kind(photograph(STREAK))
    restored = bk.deblur.deconvolve(pixels, STREAK, gamma=2.2)
    assert type(restored) is type(pixels)
    assert gain(restored * (255 if pixels.dtype.kind == "f" else 1), photograph(STREAK)) > 6


def test_a_scientific_cameras_file_stays_linear(tmp_path):
    pixels = ndimage.convolve(SHARP[..., 1], STREAK).round().astype(np.uint8)
    imagecodecs.imwrite(tmp_path / "camera.tif", pixels)
    restored = bk.deblur.deconvolve(bk.io.imread(tmp_path / "camera.tif"), STREAK)
    np.testing.assert_array_equal(restored, bk.deblur.deconvolve(pixels, STREAK, gamma=1))


def test_levels_are_given_in_the_files_values():
    shot = tagged(photograph(STREAK, SHARP[..., 1]))
    options = {"psf": STREAK, "method": "sparse", "background": 40.0}
    assert bk.deblur.deconvolve(shot, **options).min() == pytest.approx(40, abs=0.01)
    defaults = {
        "strength": 1,
        "iterations": None,
        "prior": "auto",
        "hot_pixels": False,
        "saturation": None,
        "gamma": None,
    }
    settled = shot.copy()
    settled.encoding = settled_recipes(shot, options | defaults)
    np.testing.assert_allclose(bk.deblur.deconvolve(settled, **options), bk.deblur.deconvolve(shot, **options))


def test_a_shake_that_is_lost_in_light_is_found_in_the_stored_values(monkeypatch):
    estimates = iter([lambda frames, size, prior: np.pad(np.ones((1, 1, 1)), ((0, 0), (10, 10), (10, 10)))])
    estimate = blind_deconvolution.estimate_kernels
    monkeypatch.setattr(blind_deconvolution, "estimate_kernels", lambda *args: next(estimates, estimate)(*args))
    linear = tagged(ndimage.convolve(SHARP[..., 1], STREAK).round().astype(np.uint8))
    with pytest.warns(UserWarning, match="gamma=1"):
        kernel = bk.deblur.blind(linear, size=21).kernel.values
    assert np.sqrt(12) * kernel_spread(kernel) == pytest.approx(15, abs=2)


def test_every_stage_of_a_video_is_encoded_again():
    frames = tagged(np.stack([photograph(bk.psf.gaussian(1), SHARP[:64, :64, 1])] * 6), "TYX")
    stages = bk.video.remove_turbulence(frames)
    for image in (stages.image, stages.registered, stages.fused):
        assert float(image.mean()) == pytest.approx(float(frames.mean()), abs=2)


def test_the_verdict_says_what_was_assumed():
    entry = entry_for(bk.motion.deblur_linear)
    shot = tagged(photograph(STREAK, SHARP[:64, :64, 1]), curve="sRGB")
    assert "encoded by sRGB" in entry.results(shot, length=15, angle=0).verdict
    assert "proportional to light" in entry.results(shot, length=15, angle=0, gamma=1).verdict


@pytest.mark.parametrize(
    ("codec", "options", "is_lossy"),
    [("libx264", {}, True), ("mpeg4", {}, True), ("libx264", {"crf": "0"}, False), ("ffv1", {}, False)],
)
def test_a_lossy_video_has_an_error(tmp_path, codec, options, is_lossy):
    with av.open(tmp_path / "clip.mkv", "w") as container:
        stream = container.add_stream(codec, 25, options=options, width=64, height=64, pix_fmt="yuv420p")
        for _ in range(3):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(data.camera()[:64, :64].copy(), "gray")))
        container.mux(stream.encode())
    assert ("compression_error" in bk.io.imread(tmp_path / "clip.mkv").attrs) == is_lossy
