import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from skimage import data

import napari_blurkit as bk

METHODS = ["combined", "edges"]


@pytest.fixture(scope="module")
def disc_on_ground():
    """A sharp, bright disc of grass before a dark, blurred ground."""
    inside = np.hypot(*(np.indices((384, 384)) - 192)) < 110
    ground = ndimage.gaussian_filter(data.gravel()[:384, :384].astype(float), 3)
    return np.where(inside, 120 + data.grass()[:384, :384] / 2, ground * 0.6), inside


@pytest.mark.parametrize("method", METHODS)
def test_more_blur_is_more_probable(method):
    means = [
        bk.maps.blur_probability(ndimage.gaussian_filter(data.grass(), sigma), method=method).mean()
        for sigma in (0, 1, 3)
    ]
    assert means[0] < means[1] < means[2]
    assert means[0] < 0.6
    assert means[2] > 0.9


@pytest.mark.parametrize("sigma", [3, 12])
def test_noise_is_not_sharpness(noisy, sigma):
    blurred = ndimage.gaussian_filter(data.grass().astype(float), 3)
    assert bk.maps.blur_probability(noisy(blurred, sigma)).mean() > 0.9
    assert bk.maps.blur_probability(noisy(data.grass(), sigma)).mean() < 0.25


def test_nor_is_shot_noise():
    light = np.linspace(0.02, 1, 512) * ndimage.gaussian_filter(data.grass().astype(float), 3)
    image = np.random.default_rng(0).poisson(light)
    assert not bk.maps.in_focus(image, method="combined").any()
    assert bk.maps.in_focus(image).mean() < 0.1  # A texture this soft is near the limit for unknown optics.


def test_the_scale_does_not_depend_on_the_rest_of_the_picture():
    sharp, blurred = data.grass(), ndimage.gaussian_filter(data.grass(), 1)
    alone, beside = (
        bk.maps.blur_probability(np.hstack([blurred, other]), display_range=(0, 255))[:, :256]
        for other in (blurred, sharp)
    )
    assert abs(alone - beside).mean() < 0.05


def test_the_mask_follows_the_objects_edge(disc_on_ground, noisy):
    image, inside = disc_on_ground
    mask = bk.maps.in_focus(noisy(image, 1))
    assert mask.dtype == bool
    wrong = mask != inside
    assert wrong.sum() < 2 * np.pi * 110 * 2  # Two pixels of its outline.


def test_strictness_only_shrinks_the_mask():
    image = bk.simulate.defocused().blurred.values
    areas = [bk.maps.in_focus(image, strictness=s).mean() for s in (0.1, 0.5, 0.9, 1)]
    assert areas[0] > areas[1] > areas[2] >= areas[3] == 0


def test_three_labels(noisy):
    grass = data.grass()[:256, :256].astype(float)
    image = noisy(np.hstack([grass, np.full_like(grass, 128), ndimage.gaussian_filter(grass, 2.5)]), 3)
    image[:10, :10] = np.nan
    labels = bk.maps.blur_labels(image)
    for third, label in enumerate([1, 3, 2]):
        assert (labels[20:, 256 * third + 20 : 256 * third + 236] == label).mean() > 0.8
    assert not labels[:10, :10].any()


@pytest.mark.parametrize("level", [0, 255])
@pytest.mark.parametrize("sigma", [0, 5])
def test_nothing_to_see_is_flat_and_undecided(noisy, level, sigma):
    blank = noisy(np.full((128, 128), level), sigma)
    assert bk.maps.blur_probability(blank) == pytest.approx(0.5, abs=0.1)
    assert (bk.maps.blur_labels(blank) == 3).mean() > 0.99
    assert not bk.maps.in_focus(blank, strictness=0).any()


def test_binning_judges_an_enlarged_picture_like_the_original():
    large = ndimage.zoom(data.grass()[:128, :128].astype(float), 4)
    assert bk.maps.blur_probability(large).mean() > 0.75
    assert bk.maps.blur_probability(large, binning=4).mean() < 0.25


def test_a_display_range_makes_faint_detail_flat():
    assert (bk.maps.blur_labels(data.grass(), display_range=(-30_000, 30_000)) == 3).all()


@pytest.mark.parametrize(("count", "photons"), [(1, 500), (8, 100), (80, 2000)])
def test_finely_sampled_cells_are_in_focus_until_they_blur(cells, camera, count, photons):
    field = cells(count)
    sharp, blurred = (camera(photons * ndimage.gaussian_filter(field, sigma)) for sigma in (1.3, 4))
    assert bk.maps.in_focus(sharp)[field > 0.3].mean() > 0.9
    assert not bk.maps.in_focus(blurred).any()


def test_the_sharpest_part_of_a_plane_sets_the_scale(cells, camera):
    field = cells(60)
    image = camera(1000 * np.hstack([ndimage.gaussian_filter(field, sigma) for sigma in (0.8, 2.2)]))
    left, right = np.hsplit(bk.maps.in_focus(image), 2)
    assert left[field > 0.3].mean() > 0.9
    assert right[field > 0.3].mean() < 0.1


@pytest.mark.parametrize(("sigma", "pixel", "expected"), [(3.5, 0.03, [0, 1]), (2, 0.6, [0, 0]), (1, 0.6, [1, 1])])
def test_known_optics_set_it_for_each_channel(cells, camera, sigma, pixel, expected):
    field = cells(12, radius=15)
    plane = camera(2000 * ndimage.gaussian_filter(field, sigma))
    coords = {"X": ("X", pixel * np.arange(256), {"units": "µm"}), "wavelength": ("C", [250, 700])}
    image = xr.DataArray([plane, plane], coords, ("C", "Y", "X"), attrs={"numerical_aperture": 1.4})
    assert bk.maps.in_focus(image).values[:, field > 0.3].mean(1) == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("side", [30, 121])
def test_a_noise_free_square_is_not_blurred(side):
    square = np.pad(np.full((side, side), 200, np.uint8), 150, constant_values=100)
    rim = ndimage.morphological_gradient(square, 3) > 0
    assert (bk.maps.blur_labels(square)[rim] == 1).mean() > 0.95
