import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import skimage.data
import xarray as xr
from scipy import ndimage

import napari_blurkit as bk
from napari_blurkit._arrays.box import Box
from napari_blurkit._image.homographies import rotation_matrices, shutter_times, translation_matrices
from napari_blurkit.motion.path import Poses, transform_points

CENTRE = (40, 100)


def spin(count):
    return rotation_matrices(7 * shutter_times(count), CENTRE, 1.04 ** shutter_times(count))


@pytest.fixture(scope="module")
def spun(exposed):
    return exposed(spin(90))


def test_a_turn_is_counter_clockwise(sharp):
    turned = ndimage.affine_transform(sharp, np.linalg.inv(rotation_matrices(10, (69.5, 79.5))))
    assert np.allclose(turned, ndimage.rotate(sharp, 10, reshape=False), atol=0.01)


def test_both_operators_blur_as_the_poses_do(sharp, spun):
    exact, quick = (Poses.of(spin(40)).operator(Box.of(sharp.shape), exact=exact) for exact in (True, False))
    images = [one.forward(one.initial_scene(sharp))[15:-15, 15:-15] for one in (exact, quick)]
    assert (images[0] - spun[15:-15, 15:-15]).std() < 0.7
    assert np.linalg.norm(images[1] - images[0]) < 0.01 * np.linalg.norm(images[0])


def test_memory_does_not_grow_with_the_poses():
    peaks = []
    for count in (4000, 16_000):
        path = Poses.of(spin(count))
        tracemalloc.start()
        path.operator(Box.of((140, 160)))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "wiener"},
        {"method": "richardson_lucy"},
        {"method": "richardson_lucy", "prior": "tv"},
        {"exact": True, "iterations": 15},
    ],
)
def test_homographies(sharp, spun, gain, options):
    assert gain(bk.motion.deblur_path(spun, spin(24), **options), spun, sharp) > (3 if options else 7)


def test_a_spin_points_and_tracks_give_the_same_path(sharp, spun, gain):
    marks = np.array([(20, 20), (120, 30), (110, 140), (15, 150)])
    places = transform_points(rotation_matrices(7 * (times := np.linspace(-0.5, 0.5, 5)), CENTRE, 1.04**times), marks)
    tracks = [(n, t, *places[t, n]) for n in range(4) for t in range(5)]
    for found in (
        bk.motion.deblur_spin(spun, angle=7, zoom=1.04, centre=CENTRE),
        bk.motion.deblur_points(spun, places[[0, -1]].swapaxes(0, 1).reshape(-1, 2)),
        bk.motion.deblur_points(spun, places[[0, -1], :2].swapaxes(0, 1).reshape(-1, 2)),
        bk.motion.deblur_tracks(spun, tracks),
    ):
        assert gain(found.image, spun, sharp) > 6
        trace = found.path.query("trace == 0")[["row", "column"]].to_numpy()
        assert trace[-1] == pytest.approx(transform_points(spin(512)[-1], np.array([(17, 15.5)]))[0], abs=0.4)


def test_weights_lazy_series_and_colour(sharp, exposed, gain, counted):
    poses = translation_matrices([(0, -4), (0, 0), (2, 3)])
    blurred = exposed(poses[[0, 0, 0, 1, 2]])
    lazy, reads = counted(np.stack([np.dstack([blurred] * 3)] * 2), (1, 70, 70, 3))
    result = bk.motion.deblur_path(lazy, poses, weights=(3, 1, 1))
    assert isinstance(result, da.Array)
    assert not reads
    assert gain(result[1, ..., 2].compute(), blurred, sharp) > 10


@pytest.mark.parametrize(
    ("function", "given", "words"),
    [
        ("path", [np.eye(3), [[1, 2, 0], [2, 4, 0], [0, 0, 1]]], "Homography 1 is singular"),
        ("path", np.ones((4, 2, 3)), "3 x 3"),
        ("path", translation_matrices([(0, 900)]), "900 px"),
        ("path", np.nan * spin(3), "finite"),
        ("points", [(1, 2), (3, 4), (5, 6)], "3 points"),
        ("points", [(0, 0), (90, 90), (90, 90), (0, 0)], "No steady motion"),
        ("tracks", [(0, 0, 1, 1), (1, 5, 2, 2)], "No track runs"),
        ("tracks", None, "needs tracks"),
    ],
)
def test_refusals(sharp, function, given, words):
    with pytest.raises(ValueError, match=words):
        getattr(bk.motion, f"deblur_{function}")(sharp, given)


def test_streaks_are_measured_plane_by_plane_and_undone(exposed, gain):
    truth = skimage.data.camera()[60:316, 120:376].astype(np.float32)
    streaks = [(35, 25), (9.5, 110)]
    planes = [
        exposed(
            translation_matrices(np.outer(n * shutter_times(70), (-np.sin(np.radians(a)), np.cos(np.radians(a))))),
            truth,
        )
        for n, a in streaks
    ]
    coords = {axis: (axis, 2.0 * np.arange(256), {"units": "µm"}) for axis in "YX"}
    series = xr.DataArray([*planes, truth], coords, tuple("TYX"))
    found = bk.motion.estimate_linear(series, exposure=0.1)
    assert found.length.values == pytest.approx([35, 9.5, 0], abs=0.6)
    assert found.angle.values == pytest.approx([25, 110, np.nan], abs=1.5, nan_ok=True)
    assert found.speed[0] == pytest.approx(700, rel=0.02)
    restored = bk.motion.deblur_linear(series).image
    assert min(gain(restored[n], planes[n], truth) for n in (0, 1)) > 5
    assert np.array_equal(restored[2], truth)


@pytest.mark.parametrize("name", ["brick", "text", "coins"])
def test_patterns_defocus_and_blanks_have_no_streak(name):
    picture = getattr(skimage.data, name)().astype(float)
    for image in (picture, ndimage.gaussian_filter(picture, 2).round(), 0 * picture):
        assert "no streak" in str(bk.motion.estimate_linear(image))


def test_a_table_of_tracks_is_read_by_its_names(sharp):
    table = pd.DataFrame({"X": [10, 19], "Y": [10, 12], "frame": [0, 1], "track_id": [0, 0]})
    trace = bk.motion.deblur_tracks(da.from_array(sharp), table).path.query("trace == 0")
    assert np.ptp(trace[["row", "column"]].to_numpy(), axis=0) == pytest.approx((2, 9), abs=0.1)


def test_long_kernels_cost_a_bounded_multiple_of_the_image():
    tracemalloc.start()
    Poses.of(rotation_matrices(25 * shutter_times(64), (300, 300))).operator(Box.of((600, 600)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 120 * 4 * 600**2


def test_all_parts_of_a_plane_get_the_same_iterations(monkeypatch):
    image = np.random.default_rng(0).normal(np.pad(skimage.data.camera()[100:164, :300], ((0, 0), (0, 300))), 2)
    whole = bk.motion.deblur_linear(image, length=9, angle=0, method="richardson_lucy").image
    monkeypatch.setattr("napari_blurkit._chunked.blocks._CACHED_SIDE", 300)
    monkeypatch.setattr("napari_blurkit._chunked.blocks._LEAST_SIDE_IN_HALOS", 1)
    parts = bk.motion.deblur_linear(image, length=9, angle=0, method="richardson_lucy").image
    assert np.abs(parts - whole)[:, 350:580].mean() < 0.02 * np.abs(image - whole)[:, 350:580].mean()
