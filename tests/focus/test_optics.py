"""Recognising the optics, once for each channel of an acquisition."""

import dataclasses
import pickle

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage, signal

import napari_blurkit as bk
from napari_blurkit._chunked import tiling


@pytest.fixture(scope="module")
def cells():
    """Grainy cells at several depths: their density, and the light that a widefield microscope gathers from them."""
    rng = np.random.default_rng(0)
    z, y, x = np.ogrid[:24, :192, :192]
    places = [(6, 50, 50), (17, 62, 78), (11, 130, 60), (7, 120, 140), (18, 140, 125), (12, 50, 145)]
    density = sum(np.hypot(y - i, x - j) ** 2 + (4 * (z - k)) ** 2 < 16**2 for k, i, j in places)
    density = density * np.exp(4 * ndimage.gaussian_filter(rng.standard_normal(density.shape), 1.5))
    point = np.pad([[1.0]], 50)
    psf = np.stack([ndimage.gaussian_filter(point, 0.8 + 0.9 * abs(k)) for k in range(-23, 24)])
    return density, signal.fftconvolve(density, psf, "same").clip(0)


def recorded(light, peak=600):
    rng = np.random.default_rng(1)
    return np.rint(rng.poisson(peak * light / light.max()) + rng.normal(100, 2, light.shape)).astype(np.uint16)


@pytest.mark.parametrize(
    ("specimen", "optics"),
    [("tissue", ["brightfield"]), ("layers", ["brightfield"]), ("fluorescence", ["widefield"] * 2)],
)
def test_the_samples(scene, specimen, optics):
    assert list(bk.focus.fuse(scene(specimen).stack).optics) == optics


@pytest.mark.parametrize("peak", [20, 2000])
def test_the_same_cells_through_two_microscopes(cells, peak):
    stack = xr.DataArray([recorded(light, peak) for light in cells], dims=tuple("CZYX"), coords={"C": ["a", "b"]})
    result = bk.focus.fuse(stack)
    assert result.optics == ("confocal", "widefield")
    assert "Fused 'a' as confocal" in str(result)
    assert "Fused 'b' as widefield" in str(result)
    assert bk.focus.fuse(stack, channel="b").optics == ("widefield",)


def test_a_volume_full_of_spots_is_sectioned_though_every_slice_is_as_bright():
    spots = np.random.default_rng(0).random((16, 200, 200)) < 0.004
    assert bk.focus.fuse(recorded(ndimage.gaussian_filter(1.0 * spots, 1.2))).optics == ("confocal",)


def test_flicker_and_a_black_frame_do_not_pass_for_sectioning(cells):
    stack = recorded(cells[1]).astype(float)
    gains = np.random.default_rng(0).uniform(0.85, 1.15, (len(stack), 1, 1))
    assert bk.focus.fuse(stack * gains).optics == ("widefield",)
    stack[9] = 0
    with pytest.warns(UserWarning, match="Slice 9"):
        assert bk.focus.fuse(stack).optics == ("widefield",)


def test_widefield_cells_have_no_holes_and_less_haze_than_a_maximum(cells):
    density, light = cells
    stack = recorded(light)
    image = bk.focus.fuse(stack).image - 100.0
    brightest = stack.max(0) - 100.0
    inside = ndimage.binary_erosion(density.any(0), iterations=3)
    beside = ndimage.binary_dilation(density.any(0), iterations=15) & ~ndimage.binary_dilation(density.any(0), None, 4)
    assert np.mean(image[inside] < brightest[inside] / 2) < 0.01
    assert image[inside].mean() > 0.85 * brightest[inside].mean()
    assert image[beside].mean() < 0.8 * brightest[beside].mean()


def test_select_keeps_widefield_spots_at_all_depths():
    rng = np.random.default_rng(0)
    places = rng.integers(12, 180, (60, 2))
    light = np.zeros((15, 192, 192))
    for level in range(15):
        points = np.zeros((192, 192))
        points[*places[level::15].T] = 1
        light += [ndimage.gaussian_filter(points, 1 + 0.8 * abs(z - level)) for z in range(15)]
    stack = recorded(light)
    result = bk.focus.fuse(stack, method="select", optics="widefield")
    assert np.min((result.image[*places.T] - 100.0) / (stack.max(0)[*places.T] - 100.0)) > 0.7


def test_a_series_has_one_answer_even_if_it_starts_empty(cells):
    bright = recorded(cells[0])
    series = np.stack([recorded(cells[0], 0), recorded(cells[1]), bright, bright, recorded(cells[0], 3)])
    result = bk.focus.fuse(da.from_array(series, (1, 4, -1, -1)), axes="TZYX")
    np.testing.assert_array_equal(result.image[1], bk.focus.fuse(series[1], optics="confocal").image)
    assert result.optics == ("confocal",)


def test_an_option_overrules_it(cells):
    stack = recorded(cells[0])
    forced = bk.focus.fuse(stack, optics="brightfield")
    assert forced.optics == ("brightfield",)
    assert forced.image.mean() < bk.focus.fuse(stack).image.mean()


def test_asking_costs_no_second_pass(cells, counted):
    lazy, reads = counted(recorded(cells[0]), (1, -1, -1))
    result = bk.focus.fuse(lazy)
    assert pickle.loads(pickle.dumps(bk.focus.fuse(da.from_array(recorded(cells[0]))))).optics == ("confocal",)
    result.image.compute()
    assert result.optics == ("confocal",)
    assert max(reads.values()) == 1


def test_a_mosaic_is_recognised_through_windows(cells, monkeypatch):
    monkeypatch.setattr(tiling, "LARGEST_PLANE", 1)
    stack = np.stack([np.tile(recorded(light)[::2], (1, 4, 4)) for light in cells])
    assert bk.focus.fuse(da.from_array(stack, 256), axes="CZYX", align="none").optics == ("confocal", "widefield")


def test_a_fusion_is_still_three_arrays(small):
    result = bk.focus.fuse(small.values)
    assert len(dataclasses.astuple(result)) == 3
    assert bk.focus.Fusion(1, 2, 3).optics == ()


def test_brightfield_that_fades_to_an_even_grey_is_not_sectioned(scene):
    stack = scene("tissue").stack.values[..., 1].astype(float)
    empty = np.random.default_rng(0).normal(stack.mean(), 2, (2, 512, 512))
    assert bk.focus.fuse(np.concatenate([empty, stack, empty[::-1]])).optics == ("brightfield",)
