"""Shapes whose figures are known by formula."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import ellipe

import napari_blurkit as bk
from napari_blurkit._core.errors import InputError
from napari_blurkit.topography import area_factor, level, measure_regions, profile, step_height

DY, DX = 0.5, 0.25
Y, X = np.indices((160, 320)) * np.reshape([DY, DX], (2, 1, 1))
TILT = 0.3 * Y - 0.4 * X
RADIUS, CAP_HEIGHT = 50, 8
CAP = np.maximum(np.sqrt(np.maximum(RADIUS**2 - (Y - 40) ** 2 - (X - 40) ** 2, 0)) - RADIUS + CAP_HEIGHT, 0)
CAP_VOLUME = np.pi * CAP_HEIGHT**2 * (RADIUS - CAP_HEIGHT / 3)


def calibrated(heights, units="µm"):
    coords = {"Y": ("Y", Y[:, 0], {"units": "µm"}), "X": ("X", X[0], {"units": "µm"})}
    return xr.DataArray(heights, dims=("T", "Y", "X")[-heights.ndim :], coords=coords, attrs={"units": units})


def box(top, left, bottom, right):
    return [(top, left), (top, right), (bottom, right), (bottom, left)]


def test_a_tilted_plane_is_smooth_and_larger_than_it_looks():
    row = measure_regions(calibrated(TILT + 1e4)).iloc[0]
    assert row["Sz (µm)"] < 1e-9
    assert row["projected_area (µm²)"] == 80 * 80
    assert row["true_area (µm²)"] == pytest.approx(80 * 80 * np.sqrt(1.25))
    np.testing.assert_allclose(area_factor(calibrated(TILT)), np.sqrt(1.25), rtol=1e-6)


def test_the_roughness_and_area_of_a_sine_wave():
    amplitude, period = 2, 20
    wave = amplitude * np.cos(2 * np.pi * (X + DX / 2) / period)
    row = measure_regions(calibrated(wave + TILT)).iloc[0]
    expected = amplitude * np.array([2 / np.pi, 0.5**0.5, 2])
    np.testing.assert_allclose(row[["Sa (µm)", "Sq (µm)", "Sz (µm)"]], expected, rtol=1e-3)
    arc_length = 2 / np.pi * ellipe(-((2 * np.pi * amplitude / period) ** 2))
    assert measure_regions(calibrated(wave))["true_area (µm²)"][0] == pytest.approx(6400 * arc_length, rel=1e-3)


def test_the_area_of_a_spherical_cap():
    angles = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    circle = np.column_stack([(40 + 25 * np.sin(angles)) / DY, (40 + 25 * np.cos(angles)) / DX])
    row = measure_regions(calibrated(CAP), regions=[circle]).iloc[0]
    assert row["projected_area (µm²)"] == pytest.approx(np.pi * 25**2, rel=2e-3)
    assert row["true_area (µm²)"] == pytest.approx(2 * np.pi * RADIUS * (RADIUS - np.sqrt(RADIUS**2 - 25**2)), rel=2e-3)


@pytest.mark.parametrize(
    ("ground", "options"),
    [
        (TILT, {"labels": CAP > 0}),
        (TILT, {"regions": [box(0, 0, 15, 319), box(20, 40, 140, 280)], "reference": "first"}),
        (0, {"reference": "zero"}),
    ],
)
def test_the_volume_of_a_cap_is_above_or_if_inverted_below(ground, options):
    volumes = ["volume_above (µm³)", "volume_below (µm³)"]
    for invert, expected in ((False, [CAP_VOLUME, 0]), (True, [0, CAP_VOLUME])):
        table = measure_regions(calibrated(CAP + ground), invert=invert, **options)
        np.testing.assert_allclose(table[volumes].iloc[-1], expected, rtol=1e-3, atol=1e-6)


def test_white_noise_inflates_the_area_as_the_manual_says():
    noise = np.random.default_rng(0).normal(0, 0.05, Y.shape)
    assert area_factor(noise, pixel_size=1, z_step=1).mean() - 1 == pytest.approx(2 * 0.05**2, rel=0.03)


def test_a_profile_is_in_physical_units_and_has_gaps():
    heights = 1000 * TILT
    heights[:, 100:110] = np.nan
    table = profile(calibrated(heights, "nm"), shapes=[[(10, 20), (70, 180)], [(3, 99), (9, 99)]])
    first, second = (line for _, line in table.groupby("line"))
    assert first["distance (µm)"].iloc[-1] == pytest.approx(50)  # 30 µm down and 40 µm across.
    known = first.dropna()
    np.testing.assert_allclose(known["height (µm)"], -0.5 - 7 / 50 * known["distance (µm)"])
    assert first["measured"].iloc[0] == pytest.approx(1 - 11 / 160, abs=0.01)
    assert (second["measured"] == 1).all()


def test_levelling_by_the_whole_map_or_by_regions():
    design = np.column_stack([np.ones(Y.size), Y.ravel(), X.ravel()])
    heights = CAP + TILT + 5 * (X > 70)
    fitted = design @ np.linalg.lstsq(design, heights.ravel())[0]
    np.testing.assert_allclose(level(heights), heights - fitted.reshape(Y.shape), atol=1e-5)
    levelled = level(calibrated(heights), regions=[box(0, 0, 10, 200), box(150, 0, 159, 30)])
    np.testing.assert_allclose(levelled, heights - TILT, atol=1e-5)
    assert levelled.attrs["units"] == "µm"


def test_unsure_heights_are_left_out_of_everything():
    is_filled = X >= 60
    heights = calibrated(np.where(is_filled, 99, TILT))
    confidence = np.where(is_filled, 0.4, 0.6)
    row = measure_regions(heights, confidence=confidence).iloc[0]
    assert (row["measured"], row["Sz (µm)"]) == pytest.approx((0.75, 0), abs=1e-9)
    assert row["true_area (µm²)"] == pytest.approx(60 * 80 * np.sqrt(1.25))
    assert profile(heights, confidence=confidence)["measured"][0] == 0.75
    for function in (level, area_factor):
        assert np.array_equal(np.isnan(function(heights, confidence=confidence)), is_filled)
    assert measure_regions(heights, confidence=confidence, min_confidence=0.3)["measured"][0] == 1
    with pytest.warns(UserWarning, match="volumes are NaN"):
        table = measure_regions(heights, labels=~is_filled, confidence=confidence)
    assert table["volume_above (µm³)"].isna().all()


def test_an_uncalibrated_map_gives_what_does_not_mix_pixels_and_slices():
    with pytest.warns(UserWarning, match=r"mix distances in px with heights in slices.*pixel_size= and z_step="):
        table = measure_regions(CAP)
    assert list(table)[2:] == ["Sa (slices)", "Sq (slices)", "Sz (slices)", "projected_area (px²)"]
    assert list(profile(CAP))[1:3] == ["distance (px)", "height (slices)"]
    for function in (area_factor, bk.topography.mesh):
        with pytest.raises(InputError, match=r"in µm with heights in slices\. Give z_step="):
            function(calibrated(CAP, None))
    given = measure_regions(calibrated(CAP / 4, None), z_step=4)
    pd.testing.assert_frame_equal(given, measure_regions(calibrated(CAP)))


def test_tiles_and_series_change_nothing(monkeypatch):
    rough = CAP + TILT + np.random.default_rng(0).normal(0, 0.1, Y.shape)
    series = calibrated(np.stack([CAP, rough]))
    confidence = np.random.default_rng(1).uniform(0.4, 1, Y.shape)
    triangles = [[(3, 3), (150, 20), (60, 140.5)], [(10, 300), (155, 310), (80, 130)]]
    calls = [
        (measure_regions, {"regions": triangles}),
        (measure_regions, {"labels": (X // 30).astype(int) * 10**9}),
        (step_height, {"regions": triangles}),
        (profile, {"shapes": triangles}),
        (level, {"regions": triangles}),
        (area_factor, {}),
    ]
    whole = [function(series[1], confidence=confidence, **options) for function, options in calls]
    monkeypatch.setattr("napari_blurkit._chunked.blocks.TILE_SIDE", 64)
    monkeypatch.setattr("napari_blurkit.topography.height_map._TILE_SIDE", 64)
    monkeypatch.setattr("napari_blurkit.topography.height_map._BLOCK_TILES", 2)
    monkeypatch.setattr("napari_blurkit._chunked.tiling.LARGEST_PLANE", 100**2)
    for (function, options), expected in zip(calls, whole, strict=True):
        result = function(series.chunk(T=1, Y=70, X=100), confidence=confidence, **options)
        last = result[result["T"] == 1].drop(columns="T") if isinstance(result, pd.DataFrame) else result[1]
        np.testing.assert_allclose(last, expected, rtol=1e-6, atol=1e-6)


def test_only_the_tiles_under_a_line_are_read(counted, monkeypatch):
    monkeypatch.setattr("napari_blurkit.topography.height_map._TILE_SIDE", 40)
    lazy, reads = counted(TILT, (40, 40))
    monkeypatch.setattr("napari_blurkit.topography.profiles._STRETCH", 20)
    assert profile(lazy, shapes=[[(0, 0), (159, 319)]])["measured"][0] == 1
    assert not {(0, 7), (3, 0)} & set(reads)


def test_labels_painted_on_any_slice_count():
    labels = xr.DataArray(np.zeros((3, *Y.shape), np.uint8), dims=("Z", "Y", "X"))
    labels[1, :10, :20] = 7
    table = measure_regions(calibrated(TILT), labels=labels)
    assert table[["region", "projected_area (µm²)"]].values.tolist() == [[7, 25]]


@pytest.mark.parametrize(
    ("function", "height", "options", "message"),
    [
        (profile, np.zeros((9, 9, 3)), {}, "a colour picture"),
        (level, np.zeros((5, 9, 9)), {"axes": "ZYX"}, "a z-stack"),
        (profile, TILT, {"shapes": [[(-9, 0), (-5, 50)]]}, "Line 0 misses the map"),
        (level, TILT, {"regions": [box(500, 0, 600, 9)]}, "Region 0 covers none"),
        (level, TILT, {"regions": [[(0, 0), (9, 9)]]}, "is a line"),
        (level, TILT, {"regions": [box(0, 0, 9, 9)], "labels": X > 9}, "Choose one"),
        (level, TILT, {"confidence": np.ones((9, 9))}, r"confidence= has the shape \(9, 9\)"),
        (level, TILT, {"confidence": 0 * TILT}, "lower min_confidence="),
        (level, TILT, {"labels": X < 0}, "hold no pixel"),
        (level, TILT, {"labels": X}, "whole number"),
        (step_height, TILT, {}, "two regions"),
        (step_height, TILT, {"labels": X > 9}, "only label 1"),
        (area_factor, calibrated(TILT), {"z_step": 2}, "in µm already"),
    ],
)
def test_bad_input(function, height, options, message):
    with pytest.raises(InputError, match=message):
        function(height, **options)
