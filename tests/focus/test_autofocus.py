import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import napari_blurkit as bk


def through_focus(best, step=0.6, count=11):
    sharp = data.camera()[100:356, 150:406].astype(float)
    return np.stack([ndimage.gaussian_filter(sharp, np.hypot(0.7, step * (z - best))) for z in range(count)])


@pytest.mark.parametrize("step", [0.15, 0.6])
@pytest.mark.parametrize("best", [3, 4.3, 5.5, 6.8])
def test_the_best_plane_to_a_fraction(noisy, best, step):
    assert bk.focus.best_plane(noisy(through_focus(best, step), 3)) == pytest.approx(best, abs=0.15)


def test_a_noisy_slice_and_hot_pixels_do_not_win(noisy):
    stack = through_focus(4)
    stack[9] = noisy(stack[9], 60)
    stack[1, 20::25, 20::25] = 1000
    assert bk.focus.best_plane(stack) == pytest.approx(4, abs=0.1)


def test_other_axes_ends_and_blanks():
    series = np.stack([through_focus(-2), through_focus(6), np.ones((11, 256, 256))], axis=1)
    found = bk.focus.best_plane(da.from_array(series), axes="ZTYX")
    assert found == pytest.approx([0, 6, np.nan], abs=0.05, nan_ok=True)
    with pytest.raises(ValueError, match="needs a stack"):
        bk.focus.best_plane(data.camera())


def test_the_slices_in_focus_are_kept_untouched():
    series = np.stack([through_focus(3), through_focus(6)])
    assert np.array_equal(bk.focus.keep_in_focus(series[0], strictness=0.6), series[0, 2:5])
    assert np.array_equal(bk.focus.keep_in_focus(series[0], strictness=1), series[0, 3:4])
    both = bk.focus.keep_in_focus(da.from_array(series), strictness=0.6, axes="TZYX")
    assert isinstance(both, da.Array)
    assert np.array_equal(both.compute(), series[:, 2:8])
    with pytest.raises(ValueError, match="equally sharp"):
        bk.focus.keep_in_focus(np.ones((5, 20, 20)))


def test_a_channel_of_pure_noise_has_no_say():
    empty = np.random.default_rng(0).poisson(100, (11, 256, 256))
    assert np.isnan(bk.focus.best_plane(empty))
    assert len(bk.focus.keep_in_focus(np.stack([through_focus(3), empty], 1), strictness=1, axes="ZCYX")) == 1


def cells_through_focus(plane, best, count=15):
    return np.stack([ndimage.gaussian_filter(plane, np.hypot(1, 0.8 * (z - best))) for z in range(count)])


def test_hot_pixels_do_not_move_the_focus_of_dim_cells(cells, camera):
    stack = camera(20 * cells_through_focus(cells(12), 6.3))
    rng = np.random.default_rng(1)
    rows, cols = rng.integers(0, 255, (2, 20))
    stack[:, rows, cols] = rng.poisson(3000, (15, 20))
    stack[:, rows[:5], cols[:5] + 1] = rng.poisson(3000, (15, 5))
    assert bk.focus.best_plane(stack) == pytest.approx(6.3, abs=0.4)


@pytest.mark.parametrize(("brightness", "depth"), [(4e5, 6.3), (4e5, 12), (3e3, 12)])
def test_nor_does_a_bright_speck(cells, camera, brightness, depth):
    speck = brightness * (np.hypot(*np.mgrid[-60:196, -60:196]) < 5)
    light = 400 * cells_through_focus(cells(15), 6.3) + cells_through_focus(speck, depth)
    assert bk.focus.best_plane(camera(light).clip(0, 4095)) == pytest.approx(6.3, abs=0.3)


@pytest.mark.parametrize("count", [3, 40])
def test_cells_that_all_saturate_still_have_a_focus(cells, camera, count):
    stack = camera(9000 * cells_through_focus(cells(count), 6.3)).clip(0, 4095)
    assert bk.focus.best_plane(stack) == pytest.approx(6.3, abs=0.3)


@pytest.mark.parametrize("best", [2, 7.4])
def test_unstained_cells_are_in_focus_where_their_contrast_reverses(cells, camera, best):
    """Fresnel propagation of a wave that the cells only delay."""
    frequencies = np.fft.fftfreq(256)
    squared = np.add.outer(frequencies**2, frequencies**2)
    spectrum = np.fft.fft2(np.exp(0.7j * ndimage.gaussian_filter(cells(12), 1)))
    waves = [np.fft.ifft2(spectrum * np.exp(-12j * (z - best) * squared)) for z in range(15)]
    stack = camera(2000 * np.abs(waves) ** 2)
    assert bk.focus.best_plane(da.from_array(stack, (4, 100, 100))) == pytest.approx(best, abs=0.3)
    assert np.array_equal(bk.focus.keep_in_focus(stack, strictness=1), stack[[round(best)]])


def test_the_dip_between_two_stained_layers_is_not_a_focus(cells, camera):
    light = 500 * cells_through_focus(cells(15), 3) + 350 * cells_through_focus(cells(15, seed=1), 11)
    assert bk.focus.best_plane(camera(light)) == pytest.approx(3, abs=0.4)
