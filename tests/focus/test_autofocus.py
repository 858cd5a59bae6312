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
