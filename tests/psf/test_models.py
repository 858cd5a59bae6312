import numpy as np
import pytest
from scipy import signal

import napari_blurkit as bk
from napari_blurkit._image.kernels import moments

OIL = {"numerical_aperture": 1.4, "wavelength": 520, "refractive_index": 1.518}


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


def test_widefield_takes_what_the_file_knows(scene, tmp_path):
    stack = scene("fluorescence").stack[:, :, :32, :32].assign_attrs(numerical_aperture=0.3, refractive_index=1.0)
    bk.io.imwrite(tmp_path / "a.ome.tif", stack.assign_coords(wavelength=("C", [450, 600])))
    psf = bk.psf.widefield(like=bk.io.imread(tmp_path / "a.ome.tif"), depth=5)
    red = bk.psf.widefield(
        numerical_aperture=0.3, wavelength=600, refractive_index=1, pixel_size=0.5, z_step=4, depth=5
    )
    assert psf.dims == tuple("CZYX")
    assert np.allclose(psf[1], red)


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
