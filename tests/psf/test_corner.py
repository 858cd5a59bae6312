import numpy as np
import pytest
from scipy import ndimage, signal, stats

import napari_blurkit as bk

HOOK = np.zeros((9, 9))
HOOK[2, 1:8], HOOK[2:7, 7] = 1, 2
HOOK = ndimage.gaussian_filter(HOOK / HOOK.sum(), 0.6)


def wedge(turn, opening):
    rows, cols = np.indices((800, 800)) / 8 - 50
    return ((np.degrees(np.arctan2(rows, cols)) - turn) % 360 < opening).reshape(100, 8, 100, 8).mean((1, 3))


@pytest.mark.parametrize(("turn", "opening", "contrast"), [(0, 90, 1), (200, 70, -1), (100, 115, 1)])
def test_a_lopsided_kernel_comes_out_the_right_way_round(noisy, turn, opening, contrast):
    image = noisy(contrast * ndimage.convolve(wedge(turn, opening), HOOK, mode="nearest"), 0.003)[5:-5, 5:-5]
    fit = bk.psf.from_corner(image, size=15)
    ncc = signal.correlate(fit.kernel, HOOK).max() / np.linalg.norm(fit.kernel) / np.linalg.norm(HOOK)
    assert ncc > 0.9
    assert fit.reliable


def test_a_corner_of_the_chart():
    fit = bk.psf.from_corner(bk.simulate.chart(sigma=2), shapes=[[(10, 5), (10, 70), (75, 70), (75, 5)]])
    assert (fit.sigma, fit.pixel_size) == (pytest.approx(2, rel=0.06), 0.5)


def test_too_small_a_kernel_is_called_poor(noisy):
    assert not bk.psf.from_corner(noisy(ndimage.gaussian_filter(wedge(10, 90), 4), 0.003), size=7).reliable


def test_refusals(step, noisy):
    for image in (
        step(stats.norm(0, 2).cdf, noise=0.01),
        noisy(np.zeros((64, 64)), 1),
        np.ones((64, 64)),
        wedge(0, 90)[48:],
    ):
        with pytest.raises(ValueError, match="Draw a box around one corner"):
            bk.psf.from_corner(image)


def test_a_clipped_corner_is_refused(noisy):
    with pytest.raises(ValueError, match="clipped"):
        bk.psf.from_corner(noisy(ndimage.gaussian_filter(wedge(10, 90), 2), 0.003).clip(max=0.6))
