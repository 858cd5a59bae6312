import dask.array as da
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import ndimage

import napari_blurkit as bk
from napari_blurkit._plots.video import plot_frames

DRIFT = ["drift Y (px)", "drift X (px)"]
SIDE = 96
STILL = np.zeros((10, 2))
PATH = np.cumsum(np.random.default_rng(0).normal(0.5, 0.8, (10, 2)), 0)
PATH -= PATH[0]


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def texture(rng, shape, grain=2):
    smooth = ndimage.gaussian_filter(rng.normal(size=shape), grain)
    return smooth / smooth.std()


def ground(rng, path, grain=2):
    world = texture(rng, (SIDE + 60, SIDE + 60), grain)
    return np.stack([ndimage.affine_transform(world, [1, 1], 30 - drift, (SIDE, SIDE)) for drift in path])


def spots(places, sigma=3):
    rows, cols = (np.exp(-((np.arange(SIDE) - at[:, None]) ** 2) / (2 * sigma**2)) for at in places.T)
    return rows.T @ cols


def cells(rng, count, path, speed=0):
    places = rng.uniform(10, SIDE - 10, (count, 2))
    velocities = rng.normal(0, speed, (count, 2))
    return np.stack([spots(places + n * velocities + drift) for n, drift in enumerate(path)])


def error(light, path, rng):
    found = bk.video.stabilize(rng.poisson(light.clip(0))).frames
    assert found["used"].all()
    return np.sqrt(np.square(found[DRIFT].to_numpy() - path).sum(1).mean())


def test_cells_behind_a_field_stop(rng):
    stop = np.hypot(*(np.indices((SIDE, SIDE)) - SIDE / 2)) < 0.45 * SIDE
    assert error((300 + 500 * cells(rng, 20, PATH)) * stop, PATH, rng) < 0.3


def test_faint_texture_under_dust(rng):
    dust = np.exp(-0.5 * spots(rng.uniform(0, SIDE, (6, 2))))
    assert error((1000 + 25 * ground(rng, PATH)) * dust, PATH, rng) < 0.2


def test_faint_texture_on_a_sensor_with_a_pattern(rng):
    gains = 1 + rng.normal(0, 0.05, (SIDE, SIDE)) + rng.normal(0, 0.02, SIDE)
    assert error((1000 + 25 * ground(rng, PATH)) * gains, PATH, rng) < 0.5


def test_bright_cells_that_crawl_over_a_faint_ground(rng):
    assert error(1000 + 25 * ground(rng, PATH) + 1500 * cells(rng, 4, PATH, speed=1.2), PATH, rng) < 0.3


def test_a_jump_under_dust_is_no_scene_cut(rng):
    path = PATH / 2 + np.outer(np.arange(10) > 4, (-20, 24))
    dust = np.exp(-0.7 * spots(rng.uniform(0, SIDE, (6, 2))))
    assert error((1000 + 40 * ground(rng, path)) * dust, path, rng) < 0.2


def test_a_drift_of_less_than_a_pixel(rng):
    assert error(1000 + 80 * ground(rng, PATH / 10), PATH / 10, rng) < 0.06


def test_a_dim_and_smooth_specimen(rng):
    assert error(100 + 10 * ground(rng, PATH, grain=6), PATH, rng) < 0.6


@pytest.mark.parametrize("crawlers", [0, 1, 4])
def test_a_video_without_drift_is_copied(rng, crawlers):
    frames = rng.poisson(1000 + 25 * ground(rng, STILL) + 1500 * cells(rng, crawlers, STILL, speed=1.5))
    found = bk.video.stabilize(frames)
    assert not found.frames[[*DRIFT, "turn (°)"]].any(axis=None)
    assert np.array_equal(found.video, frames)


def stacks(rng, depths):
    """(T, Z, C, Y, X) in two channels, with dust, at 0.5 µm between slices."""
    world = texture(rng, (28, 68, 68), (1.5, 2, 2))
    path = np.column_stack([depths, PATH[: len(depths)]])
    views = np.stack([ndimage.affine_transform(world, [1, 1, 1], 10 - drift, (12, 48, 48)) for drift in path])
    light = np.stack([2000 + 400 * views, 1500 - 200 * views], 2) * np.exp(-0.3 * spots(np.array([[9, 9]]))[:48, :48])
    coords = {"Z": ("Z", 0.5 * np.arange(12), {"units": "µm"})}
    return xr.DataArray(rng.poisson(light).astype(np.uint16), coords, tuple("TZCYX"))


def test_drift_along_z_moves_all_channels_of_a_lazy_series(rng):
    depths = np.array([0, 0.4, 1.3, 2.5, 2])
    series = stacks(rng, depths)
    found = bk.video.stabilize(series.chunk({"T": 1, "Z": 5}), channel=0)
    assert isinstance(found.video.data, da.Array)
    assert found.frames["drift Z (slices)"].to_numpy() == pytest.approx(depths, abs=0.1)
    assert found.frames["drift Z (µm)"].to_numpy() == pytest.approx(depths / 2, abs=0.05)
    video = found.video.values
    change = (video.astype(float) - video[0])[:, 1:8, :, 18:40, 18:40]
    assert change.std((1, 3, 4)).max() < 80  # Noise alone gives 63, and a slice's error 190.
    assert not video[4, 10:].any()
    assert np.array_equal(video, bk.video.stabilize(series, channel=0).video)

    figure = Figure()
    plot_frames(figure, found.frames)
    assert [line.get_label() for line in figure.axes[1].lines] == ["Y", "X", "Z, slices"]


def test_z_is_left_alone_on_request(rng):
    found = bk.video.stabilize(stacks(rng, [0, 1, 2]), along_z=False)
    assert "drift Z (slices)" not in found.frames
    assert found.video[2, -1].any()


def test_stacks_without_drift_or_without_detail_along_z_are_given_none(rng):
    flat = rng.poisson(1000 + 100 * ground(rng, STILL[:4])[:, None].repeat(8, 1))
    for series, axes in ((stacks(rng, np.zeros(4)), None), (flat, "TZYX")):
        assert not bk.video.stabilize(series, axes=axes).frames["drift Z (slices)"].any()
