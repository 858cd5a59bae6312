import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, special

import napari_blurkit as bk


@pytest.mark.parametrize("angle", [0, 0.3, np.pi / 4])
@pytest.mark.parametrize("sigma", [1, 2.5, 7])
def test_the_sigma_of_a_straight_edge(angle, sigma):
    rows, cols = np.mgrid[-80:80, -80:80]
    edge = special.ndtr((rows * np.sin(angle) + cols * np.cos(angle) + 0.3) / sigma)
    assert bk.metrics.blur_width(edge) == pytest.approx(sigma, rel=0.1)


@pytest.mark.parametrize(
    ("count", "radius", "photons"), [(1, 8, 1000), (200, 8, 1000), (20, 3, 1000), (5, 25, 1000), (20, 8, 30)]
)
def test_the_objects_hardly_matter(cells, camera, count, radius, photons):
    sigmas = [1, 2, 4]
    stack = [camera(photons * ndimage.gaussian_filter(cells(count, radius), sigma)) for sigma in sigmas]
    assert bk.metrics.blur_width(stack) == pytest.approx(sigmas, rel=0.2)


def test_hot_pixels_and_sharp_dust_do_not_hide_blur(cells, camera):
    dust = ndimage.gaussian_filter(8000.0 * (np.hypot(*np.mgrid[-12:244, -12:244]) < 4), 0.8)
    image = camera(500 * ndimage.gaussian_filter(cells(15), 4) + dust)
    image[5::23, 7::19] = 4000
    assert bk.metrics.blur_width(image) == pytest.approx(4, rel=0.15)


def test_an_empty_well_has_no_width_even_if_it_is_shaded(camera):
    shading = np.exp(-np.square(np.mgrid[-128:128, -128:128]).sum(0) / 150**2)
    table = bk.metrics.screen_focus([camera(0 * shading), camera(2000 * shading)])
    assert table["blur_width (px)"].isna().all()
    assert table["out_of_focus"].all()


def test_limits_in_either_unit_and_from_the_optics(cells, camera):
    planes = np.stack([camera(1000 * ndimage.gaussian_filter(cells(10, 15), sigma)) for sigma in (1, 3, 6)])
    coords = {"X": ("X", 0.05 * np.arange(256), {"units": "µm"})}
    image = xr.DataArray(da.from_array(planes, 100), coords, ("T", "Y", "X"))

    def marked(image, **options):
        return bk.metrics.screen_focus(image, **options)["out_of_focus"].tolist()

    assert marked(image) == [False, True, True]
    assert marked(image, max_blur=4) == marked(image, max_blur=0.2, unit="um") == [False, False, True]
    assert marked(image.assign_attrs(numerical_aperture=1.2, wavelength=520)) == [False, False, True]
    assert bk.metrics.screen_focus(image)["blur_width (µm)"].tolist() == pytest.approx([0.05, 0.15, 0.3], rel=0.15)
    with pytest.raises(ValueError, match="no pixel size"):
        marked(planes, max_blur=0.2, unit="um")


def test_it_shares_a_table_with_other_measures(cells, camera):
    image = camera(1000 * ndimage.gaussian_filter(cells(10), 2))
    row = bk.metrics.measure(image, measures=["noise_sigma", "blur_width", "gradient_energy"]).iloc[0]
    expected = [bk.metrics.noise_sigma(image), bk.metrics.blur_width(image), bk.metrics.gradient_energy(image)]
    assert row.tolist() == pytest.approx(expected)


def test_a_mosaic_whose_last_tiles_are_one_pixel_wide(cells, camera, request):
    image = camera(1000 * ndimage.gaussian_filter(np.pad(np.tile(cells(20), (2, 2)), (0, 1)), 2))
    stack = np.stack([ndimage.gaussian_filter(image, sigma) for sigma in (2, 0, 1, 3)])
    whole = bk.metrics.blur_width(image), bk.focus.best_plane(stack)
    request.getfixturevalue("small_tiles")
    assert (bk.metrics.blur_width(image), bk.focus.best_plane(stack)) == pytest.approx(whole, rel=0.02)
