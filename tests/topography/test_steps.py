"""A step's height, and whether its uncertainty is honest."""

import numpy as np
import pytest
import skimage.data
import xarray as xr
from scipy import ndimage

import napari_blurkit as bk
from napari_blurkit.simulate.optics import defocus_by_maps
from napari_blurkit.simulate.recording import record_uint8
from napari_blurkit.topography import step_height

ROWS, COLS = np.indices((48, 128))
FACES = [[(8, left), (8, left + 31), (39, left + 31), (39, left)] for left in (8, 88)]
IS_TOP = COLS >= 64


@pytest.mark.parametrize(("level", "expected"), [("first", 3), ("both", 3 - 80 * 0.01), ("none", 3 + 80 * 0.1)])
def test_what_the_tilt_is_taken_from(level, expected):
    steeper_top = 0.1 * COLS + IS_TOP * (3 + 0.02 * (COLS - 103.5))
    assert step_height(steeper_top, regions=FACES, level=level)["step (slices)"][0] == pytest.approx(expected)


def test_each_label_is_compared_with_the_lowest():
    labels = np.select([COLS < 20, COLS > 100, (COLS > 50) & (COLS < 70)], [4, 9, 5])
    heights = 0.1 * ROWS - 0.2 * COLS + 2.0 * (labels == 5) - (labels == 9)
    table = step_height(heights, labels=labels, confidence=COLS >= 5, z_step=3, invert=True)
    columns = ["region", "step (µm)", "uncertainty (µm)", "base_measured"]
    np.testing.assert_allclose(table[columns], [[5, -6, 1.5, 0.75], [9, 3, 1.5, 0.75]])


@pytest.mark.parametrize("level", ["both", "first", "none"])
def test_the_random_uncertainty_covers_correlated_noise_without_being_idle(level):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(200, *ROWS.shape)), (0, 2, 2), mode="wrap")
    table = step_height(noise + 3 * IS_TOP, regions=FACES, level=level)
    errors = abs(table["step (slices)"] - 3)
    uncertainties = table["random_uncertainty (slices)"]
    assert (errors < uncertainties).mean() > 0.92
    assert uncertainties.median() < 2 * errors.quantile(0.95)


def test_the_uncertainty_covers_fused_steps_whichever_way_z_runs():
    rng = np.random.default_rng(0)
    steps = rng.uniform(2, 4, 20)
    texture = skimage.data.gravel()[:48, :128].astype(np.float32)
    heights = [rng.uniform(2, 3) + step * IS_TOP for step in steps]
    light = [defocus_by_maps(texture, (1.2 * abs(height - z) for z in range(10)), 12) for height in heights]
    depths = ("Z", 50 - 4.0 * np.arange(10), {"units": "µm"})
    stacks = xr.DataArray(record_uint8(rng, np.array(light)), dims=("P", "Z", "Y", "X"), coords={"Z": depths})
    fusion = bk.focus.fuse(stacks, optics="brightfield", align="none")
    table = step_height(fusion.height, regions=FACES, confidence=fusion.confidence)
    assert (abs(table["step (µm)"] + 4 * steps) < table["uncertainty (µm)"]).mean() >= 0.95
    assert table["uncertainty (µm)"].median() == pytest.approx(4 / 2, rel=0.1)

    with pytest.warns(UserWarning, match="confidence of this height was not found"):
        step_height(fusion.height, regions=FACES)
    with pytest.raises(ValueError, match="the image of a fusion"):
        step_height(fusion.image, regions=FACES)
