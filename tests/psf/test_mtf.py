import numpy as np
import pytest
import xarray as xr
from scipy import stats

import napari_blurkit as bk


def mtf50(sigma):
    return np.sqrt(np.log(2) / 2) / np.pi / sigma


@pytest.mark.parametrize("angle", [3, -8, 95, 190, 28])
@pytest.mark.parametrize("sigma", [0.5, 1.5])
def test_against_the_formula(step, sigma, angle):
    mtf = bk.psf.slanted_edge(step(stats.norm(0, sigma).cdf, angle, 128))
    assert abs(mtf.response - np.exp(-2 * (np.pi * sigma * mtf.frequency) ** 2))[mtf.frequency <= 0.5].max() < 0.01
    assert (mtf.mtf50, mtf.mtf10) == pytest.approx(mtf50(sigma) * np.sqrt([1, np.log2(10)]), rel=0.01)


def test_each_colour_in_line_pairs(step):
    colours = np.dstack([step(stats.norm(0, sigma).cdf, 5, noise=0.002) for sigma in (0.8, 1, 1.4)])
    steps = {axis: (axis, 2.0 * np.arange(200), {"units": "µm"}) for axis in "YX"}
    table = bk.psf.slanted_edge(xr.DataArray(colours, steps, tuple("YXS"))).channels.set_index("channel")
    assert list(table["mtf50 (lp/mm)"][["red", "green", "blue"]]) == pytest.approx(
        500 * mtf50(np.array([0.8, 1, 1.4])), rel=0.02
    )
    assert np.allclose(bk.psf.slanted_edge(colours, axes="YXC").channels.mtf50[1:], table.mtf50[1:], rtol=1e-3)


@pytest.mark.parametrize("shape", [[(55, 15), (55, 60), (115, 60), (115, 15)], [(85, 15), (85, 60)]])
def test_a_box_or_a_line_on_a_chart(shape):
    assert bk.psf.slanted_edge(bk.simulate.chart(sigma=1), shapes=[shape]).mtf50 == pytest.approx(mtf50(1), rel=0.04)


def test_a_noisy_edge_is_called_poor(step):
    assert "Poor fit" in str(bk.psf.slanted_edge(step(stats.norm(0, 1).cdf, 5, noise=0.05)))


def test_refusals(step, noisy):
    edge = stats.norm(0, 1).cdf
    for image, words in [
        (step(edge, 0.1), "0.1° from vertical.*slanted by about 5°"),
        (step(edge, 45)[70:130], "do not sample"),
        (step(edge, 5, noise=0.01).clip(0, 0.7), "clipped"),
        (noisy(np.zeros((64, 64)), 1), "Draw a box"),
        (np.zeros((64, 64)), "Draw a box"),
        (bk.simulate.chart(), "Draw a box"),
        (step(edge, 5)[:, :108], "Draw a box"),
        (np.where(np.eye(200), np.nan, step(edge, 5)), "NaN"),
    ]:
        with pytest.raises(ValueError, match=words):
            bk.psf.slanted_edge(image)


@pytest.mark.parametrize("noise", [0, 0.003])
@pytest.mark.parametrize("limits", [(0, 0.65), (0.35, 1)])
def test_clipping_at_either_end_or_in_one_colour(step, limits, noise):
    edge = step(stats.norm(0, 2).cdf, 5, noise=noise)
    for image in (edge.clip(*limits), np.dstack([edge.clip(*limits), edge, edge])):
        with pytest.raises(ValueError, match="clipped"):
            bk.psf.slanted_edge(image)
    assert bk.psf.slanted_edge(np.rint(255 * step(stats.norm(0, 2).cdf, 5))).reliable


def test_uneven_light_is_called_poor(step):
    assert not bk.psf.slanted_edge(step(stats.norm(0, 2).cdf, 5, 100, 0.003) * np.linspace(0.8, 1.2, 100)).reliable
