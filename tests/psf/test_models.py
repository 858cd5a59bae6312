import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import signal

import napari_blurkit as bk
from napari_blurkit._arrays.inputs import as_input
from napari_blurkit._image.kernels import moments
from napari_blurkit.psf.microscope import missing_optics, model_psf

OIL = {"numerical_aperture": 1.4, "wavelength": 520, "refractive_index": 1.518}
FINE = OIL | {"refractive_index": 1.515, "pixel_size": 0.03, "z_step": 0.1}


def lazy_stack(shape, z_step=0.2, pixel=0.05, **attrs):
    """An image that fails if any of it is computed."""
    dims = "CZYX"[-len(shape) :]
    steps = {"Z": z_step, "Y": pixel, "X": pixel}
    coords = {
        axis: (axis, steps[axis] * np.arange(size), {"units": "µm"})
        for axis, size in zip(dims, shape, strict=True)
        if steps.get(axis)
    }
    data = da.zeros(shape).map_blocks(lambda block: 1 / 0, meta=np.empty(0))
    return xr.DataArray(data, coords, tuple(dims), attrs=attrs)


def widths(psf):
    """The FWHM along Z and X of a kernel with the voxels of FINE, in nm."""
    z, y, x = np.array(psf.shape) // 2
    assert psf[z, y, x] == psf.max()
    return np.array([100 * signal.peak_widths(psf[:, y, x], [z])[0][0], 30 * signal.peak_widths(psf[z, y], [x])[0][0]])


def by_plane_waves(wavelength, z, pixel=0.05, aperture=1.2, index=1.33):
    """A slice of the vectorial PSF, from the Fourier transform of a pupil that is polarised along X, and along Y."""
    ky, kx = np.meshgrid(*[np.fft.fftfreq(1024, pixel / 3) * wavelength / index] * 2, indexing="ij")
    sine = np.hypot(ky, kx)
    cosine = np.sqrt(np.maximum(1 - sine**2, 1e-9))
    pupil = (sine < aperture / index) / np.sqrt(cosine) * np.exp(2j * np.pi * index / wavelength * z * cosine)
    components = (1 - kx**2 / (1 + cosine), kx * ky / (1 + cosine), kx)
    intensity = np.fft.fftshift(sum(abs(np.fft.ifft2(pupil * component)) ** 2 for component in components))
    return (intensity + intensity.T)[512 - 91 : 512 + 92, 512 - 91 : 512 + 92]


def middle_pixels(fine):
    return fine[60:-60, 60:-60].reshape(21, 3, 21, 3).sum((1, 3))


@pytest.mark.parametrize("model", [bk.psf.gaussian, bk.psf.disc, bk.psf.line, bk.psf.airy])
def test_odd_centred_of_unit_sum_and_calibrated(model):
    kernel = model(4.2, like=bk.simulate.chart())
    assert all(side % 2 for side in kernel.shape)
    assert float(kernel.sum()) == pytest.approx(1)
    assert np.allclose(kernel, kernel.values[::-1, ::-1], atol=1e-7)
    assert float(kernel.X[-1]) == 0.5 * (kernel.shape[1] // 2)
    with pytest.raises(ValueError, match="must be a number from"):
        model(-1)


def test_second_moments():
    assert moments(bk.psf.gaussian(3))[1] == pytest.approx(9 * np.eye(2), abs=0.02)
    assert moments(bk.psf.disc(8))[1] == pytest.approx((16 + 1 / 12) * np.eye(2), abs=0.05)
    up_and_right = np.array([-np.sin(np.radians(30)), np.cos(np.radians(30))])
    assert moments(bk.psf.line(24, 30))[1] == pytest.approx(48 * np.outer(up_and_right, up_and_right), abs=0.2)


def test_the_first_dark_ring():
    kernel = bk.psf.airy(10)
    assert signal.argrelmin(kernel[40, 40:])[0][0] == 10


def test_widefield_against_the_textbook_at_a_low_aperture():
    psf = bk.psf.widefield(
        numerical_aperture=0.2, wavelength=500, refractive_index=1, pixel_size=0.1525, z_step=1.25, depth=61
    )
    middle = psf.shape[1] // 2
    assert signal.argrelmin(psf[30, middle, middle:])[0][0] * 0.1525 == pytest.approx(0.61 * 0.5 / 0.2)
    assert signal.argrelmin(psf[30:, middle, middle])[0][0] * 1.25 == pytest.approx(2 * 0.5 / 0.2**2, abs=0.7)
    assert psf[45].sum() == pytest.approx(psf[30].sum(), rel=0.03)


def test_widefield_takes_what_the_file_knows(tmp_path):
    stack = lazy_stack((2, 3, 64, 64), z_step=4, pixel=0.25, numerical_aperture=0.3, refractive_index=1.0)
    bk.io.imwrite(
        tmp_path / "a.ome.tif", stack.copy(data=np.ones(stack.shape)).assign_coords(wavelength=("C", [450, 600]))
    )
    image = bk.io.imread(tmp_path / "a.ome.tif")
    psf = bk.psf.widefield(like=image, depth=5)
    assert psf.dims == tuple("CZYX")
    assert np.allclose(psf[1], bk.psf.widefield(like=image[0], wavelength=600, depth=5))


def test_widefield_names_what_is_missing_or_impossible():
    assert bk.psf.widefield(**OIL, pixel_size=0.1).ndim == 2
    with pytest.raises(ValueError, match="Give wavelength= and pixel_size=,"):
        bk.psf.widefield(numerical_aperture=1, refractive_index=1.33)
    with pytest.raises(
        ValueError, match=r"numerical_aperture=1\.4 needs a refractive index above.*refractive_index=1\.33"
    ):
        bk.psf.widefield(**OIL | {"refractive_index": 1.33}, pixel_size=0.1)


def test_widefield_asks_for_the_step_that_a_depth_needs():
    with pytest.raises(ValueError, match=r"Give z_step=,.*depth=5"):
        bk.psf.widefield(**OIL, pixel_size=0.1, depth=5)
    assert len(bk.psf.widefield(**OIL, pixel_size=0.1, depth=5, z_step=0.2)) == 5


@pytest.mark.parametrize("pinhole", [None, 0.4, 1.5])
def test_against_a_sum_of_plane_waves(pinhole):
    optics = {"numerical_aperture": 1.2, "wavelength": 520, "refractive_index": 1.33, "pixel_size": 0.05, "z_step": 0.1}
    expected = [by_plane_waves(0.52, z) for z in (0, 0.6)]
    if pinhole:
        psf = bk.psf.confocal(**optics, excitation=488, pinhole=pinhole, depth=13)
        hole = bk.psf.disc(pinhole * 0.61 * 0.52 / 1.2 / (0.05 / 3))
        detected = [signal.fftconvolve(plane, hole, "same") for plane in expected]
        expected = [by_plane_waves(0.488, z) * plane for z, plane in zip((0, 0.6), detected, strict=True)]
    else:
        psf = bk.psf.widefield(**optics, depth=13)
    middle = slice(psf.shape[1] // 2 - 10, psf.shape[1] // 2 + 11)
    for found, fine in zip(psf[[6, 12], middle, middle] / psf.max(), expected, strict=True):
        wanted = middle_pixels(fine) / middle_pixels(expected[0]).max()
        assert found == pytest.approx(wanted, abs=0.05 * wanted.max())


def test_widths_at_a_high_aperture_are_those_of_psfmodels():
    assert widths(bk.psf.widefield(**FINE, depth=21)) == pytest.approx([507, 211], rel=0.02)
    deep = bk.psf.widefield(**FINE, depth=121, specimen_index=1.33, focus_depth=10)
    assert widths(deep) == pytest.approx([1289, 269], rel=0.04)


def test_later_slices_focus_deeper():
    """By Snell's law, steep rays from a point in water meet the axis where the stage has travelled further."""
    for immersion, specimen, side in ((1.515, 1.33, 1), (1.33, 1.515, -1)):
        optics = FINE | {"numerical_aperture": 1.2, "refractive_index": immersion}
        psf = bk.psf.widefield(**optics, specimen_index=specimen, focus_depth=20, depth=61)
        on_axis = psf[:, psf.shape[1] // 2, psf.shape[2] // 2][::side]
        assert on_axis.argmax() == 30
        assert on_axis[40:].sum() > 1.5 * on_axis[:21].sum()


def test_the_default_focus_depth_is_the_middle_of_the_stack():
    image = lazy_stack((21, 32, 32), **OIL, specimen_index=1.33)
    assert np.allclose(bk.psf.widefield(like=image), bk.psf.widefield(like=image, focus_depth=2 * 1.33 / 1.518))


def test_a_widefield_kernel_spans_the_stack_and_keeps_its_cone():
    psf = bk.psf.widefield(like=lazy_stack((12, 512, 512), pixel=0.1, **OIL))
    light = psf.sum(("Y", "X"))
    assert len(psf) == 23
    assert light[0] > 0.9 * light[11]
    assert max(bk.psf.widefield(like=lazy_stack((400, 2048, 2048), **OIL)).shape) == 201


def test_coarse_voxels_are_reported_with_the_nyquist_steps():
    with pytest.warns(UserWarning, match=r"0\.2 µm wide.*needs 0\.093 µm.*0\.5 µm apart.*needs 0\.28 µm"):
        bk.psf.widefield(**OIL, pixel_size=0.2, z_step=0.5)
    with pytest.warns(UserWarning, match=r"0\.1 µm wide.*needs 0\.045 µm\. The"):
        bk.psf.confocal(**OIL, excitation=488, pinhole=0.2, pixel_size=0.1)


def own_psf(image):
    return model_psf(as_input(image, None, "Z"))[0]


def test_what_an_image_lacks_is_named():
    image = lazy_stack((5, 32, 32), z_step=None, numerical_aperture=1.4, modality="confocal", pinhole=1)
    assert missing_optics(image) == ["wavelength", "refractive_index", "z_step", "excitation"]
    assert missing_optics(image[0], modality="widefield") == ["wavelength", "refractive_index"]
    with pytest.raises(ValueError, match="needs: wavelength, refractive index, z step, excitation"):
        own_psf(image)
    image = lazy_stack((5, 32, 32), z_step=0.1, **OIL)
    assert own_psf(image).dims == tuple("ZYX")
    assert own_psf(image[0]).dims == own_psf(image[:1]).dims == tuple("YX")


def test_each_channel_has_its_own_modality():
    modalities = ["confocal", "", "transmitted light"]
    image = lazy_stack((3, 5, 64, 64), z_step=0.1, **OIL, excitation=488, pinhole=1)
    image = image.assign_coords(modality=("C", modalities))
    with pytest.warns(UserWarning, match="Channel 2 is transmitted light"):
        psf = own_psf(image)
    assert float(psf[0].max()) == pytest.approx(float(bk.psf.confocal(like=image[0]).max()))
    assert float(psf[1].max()) == pytest.approx(float(bk.psf.widefield(like=image[1]).max()))
    assert psf[2].max() == 1
    with pytest.warns(UserWarning, match="Channel 2 is transmitted light"):
        assert bk.psf.confocal(like=image.assign_coords(pinhole=("C", [1, 1, np.nan])))[2].max() == 1
    with pytest.raises(ValueError, match=r"says transmitted light.*widefield or the confocal"):
        own_psf(image[2])
    with pytest.warns(UserWarning, match="the image's file says transmitted light"):
        assert np.array_equal(bk.psf.widefield(like=image[2]), own_psf(image[1]))
    with pytest.warns(UserWarning, match="a widefield PSF, but the image's file says confocal"):
        bk.psf.widefield(like=image[0])
