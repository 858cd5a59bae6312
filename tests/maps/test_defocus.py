import warnings

import numpy as np
import pytest
from scipy import ndimage, signal
from skimage import data

import napari_blurkit as bk

GRASS = data.grass()[:320, :320].astype(float)


def disc(radius):
    """Drawn here, finely, so that the product's own disc is on trial too."""
    half = int(radius) + 1
    fine = (np.arange((2 * half + 1) * 15) + 0.5) / 15 - half - 0.5
    kernel = (np.hypot(fine, fine[:, None]) <= radius).reshape(2 * half + 1, 15, -1, 15).sum((1, 3))
    return kernel / kernel.sum()


def blurred(kernel, image=GRASS):
    return signal.convolve(np.pad(image, len(kernel) // 2, "symmetric"), kernel, "valid")


@pytest.mark.parametrize(("radius", "largest"), [(1.4, 8), (2.6, 8), (4.1, 8), (6.4, 8), (11.3, 16)])
def test_a_uniform_disc(noisy, radius, largest):
    found = bk.maps.defocus_radius(noisy(blurred(disc(radius)), 0.5), largest=largest)
    assert np.percentile(abs(found - radius), 90) < 0.15


def test_a_gaussian_counts_as_twice_its_sigma(noisy):
    found = bk.maps.defocus_radius(noisy(ndimage.gaussian_filter(GRASS, 1.5), 0.5), model="gaussian")
    assert np.median(found) == pytest.approx(3, rel=0.08)


def test_a_changing_radius():
    scene = bk.simulate.defocused(seed=2)
    found = bk.maps.defocus_radius(scene.blurred)
    assert found.attrs["units"] == "px"
    assert float(abs(found - scene.radius).where(scene.radius > 1.5).median()) < 0.15


def test_a_step_stays_a_step(noisy):
    image = np.where(np.arange(320) < 163, blurred(disc(1.5)) + 200, blurred(disc(5)))
    found = np.median(bk.maps.defocus_radius(noisy(image, 0.5)), axis=0)
    assert found[:157] == pytest.approx(1.5, abs=0.4)
    assert found[187:] == pytest.approx(5, abs=0.4)


def test_a_flat_area_follows_its_surroundings(noisy):
    image = GRASS.copy()
    image[110:210, 110:210] = GRASS.mean()
    assert bk.maps.defocus_radius(noisy(blurred(disc(3), image), 1))[160, 160] == pytest.approx(3, abs=0.3)


def test_a_calibrated_family_of_square_kernels(noisy):
    def square(side):
        line = np.clip(side / 2 + 0.5 - abs(np.arange(-7, 8)), 0, 1)
        return np.outer(line, line) / line.sum() ** 2

    family = [500 * square(side) + 3 for side in range(2, 12)]  # As a camera would record them.
    found = bk.maps.defocus_radius(noisy(blurred(square(7)), 0.5), psfs=family)
    assert np.median(found) == pytest.approx(2 * np.sqrt((7**2 - 2) / 12), abs=0.15)


@pytest.mark.parametrize("psfs", [disc(2), [disc(2)], [disc(3), disc(2)], [disc(2), 0 * disc(3)], 5])
def test_a_bad_family_is_refused(psfs):
    with pytest.raises(ValueError, match="psfs= must"):
        bk.maps.defocus_radius(GRASS, psfs=psfs)


def test_a_sharp_picture_has_no_wild_patches_in_any_dtype():
    for image in (data.camera(), data.camera() / 255, np.rint(data.camera() / 255 * 4095)):
        assert bk.maps.defocus_radius(image).max() < 2


def test_given_psfs_may_differ_in_size():
    image = bk.simulate.defocused().blurred[:96, :96]
    psfs = [bk.psf.disc(radius) for radius in (1, 2, 4)]
    assert "3 arrays of different shapes" in bk.maps.defocus_radius(image, psfs=psfs).attrs["blurkit"]


@pytest.mark.parametrize("photons", [40, 2000])
def test_more_blur_never_reads_as_less(cells, camera, photons):
    field = photons * cells(50)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        by_disc = [np.median(bk.maps.defocus_radius(camera(blurred(disc(r), field)))) for r in (2, 4, 8, 12, 20)]
        by_gaussian = [
            np.median(bk.maps.defocus_radius(camera(ndimage.gaussian_filter(field, sigma)))) for sigma in (1, 4, 8, 16)
        ]
    for radii in (by_disc, by_gaussian):
        assert (np.diff(radii) > -0.3).all()
        assert radii[-1] == 8


@pytest.mark.parametrize(("radius", "largest"), [(7, 3), (14, 8)])
def test_blur_beyond_the_range_is_the_largest_and_is_named(noisy, radius, largest):
    with pytest.warns(UserWarning, match=f"beyond the largest radius, {largest} px"):
        found = bk.maps.defocus_radius(noisy(blurred(disc(radius)), 0.5), largest=largest)
    assert np.percentile(found, 25) == pytest.approx(largest, rel=0.03)


def test_large_sharp_cells_are_not_taken_for_wide_blur(cells, camera):
    field = cells(25, radius=14)
    found = bk.maps.defocus_radius(camera(1000 * ndimage.gaussian_filter(field, 1)))
    assert np.median(found[field > 0.3]) < 3


def test_blur_far_beyond_the_range_is_not_deblurred_for_the_worse(noisy):
    sharp = data.camera()[100:356, 150:406].astype(float)
    image = noisy(blurred(disc(14), sharp), 0.7)
    with pytest.warns(UserWarning, match="beyond the largest radius"):
        restored = bk.deblur.defocus(image)
    assert np.std(restored - sharp) < 1.03 * np.std(image - sharp)
