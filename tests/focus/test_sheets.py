"""Sheets whose heights are known by formula. None of them comes from the product's own simulator."""

import weakref
from functools import cache

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import napari_blurkit as bk
from napari_blurkit._cli.app import run
from napari_blurkit._core.errors import InputError

SIDE = 160
Y, X = np.mgrid[:SIDE, :SIDE]
DOME = 8 + 4 * np.sin(Y / 40) * np.cos(X / 50)
GAP = 7


@cache
def walls(width, seed=0):
    """Bright lines where smooth noise crosses zero, around dark areas about `width` across."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(SIDE, SIDE)), width / 4)
    return np.exp(-(ndimage.distance_transform_edt(abs(noise) > 0.05 * noise.std()) ** 2) / 3)


def recorded(*sheets, slices=28, specks=6, seed=0):
    """Record sheets, each a height and its photons, with specks that are ten times as bright."""
    rng, z = np.random.default_rng(seed), np.arange(slices)[:, None, None]
    light = 3 + 0 * z * Y + sum(photons * np.exp(-((z - height) ** 2) / 2.5) for height, photons in sheets)
    for k, i, j in rng.uniform(0, 1, (specks, 3)) * (slices, SIDE, SIDE):
        light = light + 800 * np.exp(-((z - k) ** 2) / 2.5) * np.exp(-((Y - i) ** 2 + (X - j) ** 2) / 12)
    return (100 + rng.poisson(light)).astype(np.uint16)


@cache
def two_sheets(first=40, last=80, drift=0):
    return recorded((DOME + drift, first * walls(14)), (DOME + drift + GAP, last * walls(24, 1)))


def calibrated(stack, z_step=0.5, dims="ZYX"):
    steps = {"Z": z_step, "Y": 0.25, "X": 0.25}
    array = xr.DataArray(stack, dims=tuple(dims))
    coords = {axis: (axis, 10 + step * np.arange(array.sizes[axis]), {"units": "µm"}) for axis, step in steps.items()}
    return array.assign_coords(coords)


def assert_on(height, truth, mean=0.15, worst=1.5):
    errors = np.abs(np.asarray(height) - truth)
    assert errors.mean() < mean
    assert errors.max() < worst


@pytest.mark.parametrize(("first", "last"), [(40, 120), (120, 40), (3, 8)])
def test_each_sheet_is_found_whichever_is_brighter(first, last):
    stack = two_sheets(first, last)
    for which, gap in (("first", 0), ("last", GAP), ("strongest", GAP if last > first else 0)):
        assert_on(bk.focus.find_surface(stack, which=which), DOME + gap, mean=0.25)


def test_the_surface_does_not_cross_to_where_the_other_sheet_is_brighter():
    stack = recorded((DOME, (20 + X) * walls(14)), (DOME + GAP, (140 - 0.8 * X) * walls(14, 1)))
    assert_on(bk.focus.find_surface(stack), DOME)


def test_sheets_that_are_steep_and_not_parallel():
    first = 5 + 0.18 * X + 2 * np.sin(Y / 20)
    last = first + 6 + 0.05 * Y
    stack = recorded((first, 50 * walls(14)), (last, 80 * walls(20, 1)), slices=56)
    assert_on(bk.focus.find_surface(stack, which="first"), first)
    assert_on(bk.focus.find_surface(stack, which="last"), last)


def test_debris_is_no_sheet():
    stack = recorded((DOME + 6, 40 * walls(14)), specks=30)
    for which in ("first", "last"):
        assert_on(bk.focus.find_surface(stack, which=which), DOME + 6, mean=0.25, worst=2)


def test_an_uneven_background_does_no_harm():
    assert_on(bk.focus.find_surface(two_sheets() + 3 * X + 500 * (Y > 90), which="first"), DOME)


def test_a_sheet_that_only_blurs_is_found_where_it_is_sharp():
    layers = [(ndimage.gaussian_filter(walls(14), 0.5 + 1.5 * n)) for n in range(20)]
    blurred = np.take_along_axis(np.array(layers), np.rint(abs(np.arange(18)[:, None, None] - DOME)).astype(int), 0)
    assert_on(bk.focus.find_surface(np.random.default_rng(0).poisson(400 - 300 * blurred)), DOME, mean=0.3)


@pytest.mark.parametrize(("stiffness", "low", "high"), [(4, 0.9, 1.05), (10, 0.4, 0.8), (40, -0.1, 0.1)])
def test_stiffness_is_the_wavelength_that_is_half_ironed_out(stiffness, low, high):
    wave = 0.7 * np.sin(2 * np.pi * X / 40)  # 10 µm long.
    height = bk.focus.find_surface(calibrated(recorded((9 + wave, 100), specks=0)), stiffness=stiffness)
    assert low < np.mean((2 * (height.values - 10) - 9) * wave) / np.mean(wave**2) < high


@pytest.mark.parametrize("z_step", [0.5, -2])
def test_heights_and_lengths_are_in_the_units_of_z(z_step):
    stack = calibrated(two_sheets(), z_step)
    height = bk.focus.find_surface(stack, which="first")
    assert height.attrs["units"] == "µm"
    assert_on((height - 10) / z_step, DOME)
    image = bk.focus.project_surface(stack, height, offset=GAP * z_step, thickness=2 * abs(z_step))
    assert np.corrcoef(image.values.clip(0, 200).ravel(), walls(24, 1).ravel())[0, 1] > 0.9


def test_one_channel_leads_and_all_are_projected():
    stack = calibrated(np.stack([recorded(), two_sheets()], 1), dims="ZCYX").assign_coords(C=["nuclei", "walls"])
    with pytest.raises(InputError, match="No sheet was found in 'nuclei'"):
        bk.focus.find_surface(stack)
    height = bk.focus.find_surface(stack, which="first", channel="walls")
    image = bk.focus.project_surface(stack, height)
    assert (height.dims, image.dims) == (("Y", "X"), ("C", "Y", "X"))
    np.testing.assert_array_equal(image[1], bk.focus.project_surface(stack[:, 1], height))


@pytest.mark.parametrize("kind", ["noise", "nuclei", "fading"])
def test_a_stack_with_no_sheet_is_refused(kind):
    rng = np.random.default_rng(0)
    light = {
        "noise": np.zeros((24, SIDE, SIDE)),
        "nuclei": 3e4 * ndimage.gaussian_filter(1.0 * (rng.random((24, SIDE, SIDE)) < 3e-4), (1.5, 3, 3)),
        "fading": 100 * walls(14) * np.exp(-np.arange(24) / 8)[:, None, None],
    }[kind]
    with pytest.raises(InputError, match="No sheet was found in the stack"):
        bk.focus.find_surface(rng.poisson(5 + light))


def test_a_point_chooses_its_sheet_and_is_passed_through():
    point = (round(DOME[50, 60]), 50, 60)
    height = bk.focus.find_surface(two_sheets(), which="last", points=[point])
    assert_on(height, DOME, mean=0.25)
    assert height[50, 60] == pytest.approx(point[0], abs=1e-3)


def test_a_point_off_any_sheet_bends_the_surface_only_near_it():
    points = [(2, 30, 30), (DOME[120, 120], 120, 120)]
    height = bk.focus.find_surface(two_sheets(), points=points)
    assert height[30, 30] == pytest.approx(2, abs=1e-3)
    assert_on(height[110:], DOME[110:], mean=0.4)


def test_points_span_a_surface_where_there_is_no_sheet():
    height = bk.focus.find_surface(np.zeros((9, 40, 40)), points=[(3, 10, 10), (5, 30, 30)])
    np.testing.assert_allclose(height[[10, 20, 30], [10, 20, 30]], (3, 4, 5), atol=0.01)


@pytest.mark.parametrize(
    ("points", "cause"), [([(5, 5)], "index on Z, Y, X"), ([(40, 5, 5)], "Z is 40"), ("a", "index")]
)
def test_bad_points(points, cause):
    with pytest.raises(InputError, match=cause):
        bk.focus.find_surface(two_sheets(), points=points)


def test_a_time_lapse_keeps_to_its_sheet_as_it_drifts_and_bleaches():
    drifts = [0, 1, 2, 3, 4, 5, 6, 6, 6, 6]
    firsts = [120, 120, 40, 40, 40, 40, 40, 0, 40, 40]
    series = np.stack([two_sheets(first, 80, drift) for first, drift in zip(firsts, drifts, strict=True)])
    series[8] = 100
    with pytest.warns(UserWarning, match="T = [78]") as said:
        heights = bk.focus.find_surface(series, axes="TZYX")
    assert len(said) == 2
    assert_on(heights, DOME + np.reshape(drifts, (-1, 1, 1)), mean=0.2)


def test_a_point_at_one_time_chooses_the_sheet_for_all():
    series = np.stack([two_sheets(drift=drift) for drift in (0, 2, 4)])
    heights = bk.focus.find_surface(series, points=[(1, DOME[50, 60] + 2, 50, 60)], axes="TZYX")
    assert_on(heights, DOME + np.reshape((0, 2, 4), (-1, 1, 1)))


def test_one_time_point_of_a_long_series_reads_only_a_few():
    read = set()

    def load(block_id):
        read.add(block_id[0])
        return two_sheets()[np.newaxis]

    series = da.map_blocks(load, chunks=((1,) * 60, 28, SIDE, SIDE), meta=np.empty((0,) * 4, np.uint16))
    image = bk.focus.project_surface(series, bk.focus.find_surface(series, axes="TZYX"), axes="TZYX")
    assert not read
    np.testing.assert_array_equal(
        image[10], bk.focus.project_surface(two_sheets(), bk.focus.find_surface(two_sheets()))
    )
    assert read == {0, 8, 10}


def test_a_mosaic_has_no_seams(monkeypatch):
    whole = bk.focus.find_surface(two_sheets())
    slab = bk.focus.project_surface(two_sheets(), whole, thickness=3, mode="slab")
    monkeypatch.setattr("napari_blurkit._chunked.tiling.LARGEST_PLANE", 100)
    for name, value in (("_MOSAIC_TILE_SIDE", 32), ("_REGION_SIDE", 64), ("_SHARED_ROW_BYTES", 0), ("_SLAB_BYTES", 0)):
        monkeypatch.setattr(f"napari_blurkit._chunked.reduction.{name}", value)
    mosaic = da.from_array(two_sheets(), (2, 50, 50))
    height = bk.focus.find_surface(mosaic)
    assert height.numblocks == (5, 5)
    np.testing.assert_allclose(height, whole, atol=1e-4)
    np.testing.assert_allclose(bk.focus.project_surface(mosaic, height, thickness=3, mode="slab"), slab, atol=1)


def test_a_mosaics_slices_do_not_pile_up_while_its_height_is_read(monkeypatch):
    monkeypatch.setattr("napari_blurkit._chunked.tiling.LARGEST_PLANE", 100)
    monkeypatch.setattr("napari_blurkit._chunked.reduction._MOSAIC_TILE_SIDE", 16)
    monkeypatch.setattr("napari_blurkit._chunked.reduction._REGION_SIDE", 32)
    alive, counts = weakref.WeakValueDictionary(), []

    def load(block_id):
        alive[block_id] = chunk = np.ones((1, 16, 16))
        counts.append(len(alive))
        return chunk

    mosaic = da.map_blocks(load, chunks=((1,) * 5, (16,) * 8, (16,) * 8), meta=np.empty((0, 0, 0)))
    height = da.random.default_rng(0).uniform(1, 3, (128, 128), chunks=16)
    np.testing.assert_allclose(bk.focus.project_surface(mosaic, height), 1)
    assert max(counts) < mosaic.npartitions / 4


@pytest.mark.parametrize("positions", [np.arange(12.0), 5 - 0.3 * np.arange(12), np.arange(12) ** 1.3])
def test_slabs_agree_with_numpys_interpolation(positions):
    rng = np.random.default_rng(0)
    stack = xr.DataArray(rng.random((12, 6, 7, 3)), dims=tuple("ZYXS"), coords={"Z": ("Z", positions, {"units": "µm"})})
    step = np.median(np.diff(positions))
    height = rng.uniform(*sorted(positions[[3, 6]]), (6, 7))
    options = {"offset": 0.7 * step, "thickness": 3 * abs(step)}
    slab = bk.focus.project_surface(stack, height, mode="slab", **options)
    np.testing.assert_allclose(slab.Z, step * np.array([-0.8, 0.2, 1.2, 2.2]))
    order = np.argsort(positions)
    for y, x, s in np.ndindex(6, 7, 3):
        expected = np.interp(height[y, x] + slab.Z.values, positions[order], stack.values[order, y, x, s])
        np.testing.assert_allclose(slab.values[:, y, x, s], expected)
    np.testing.assert_allclose(bk.focus.project_surface(stack, height, **options), slab.max("Z"))
    np.testing.assert_allclose(bk.focus.project_surface(stack, height, mode="mean", **options), slab.mean("Z"))


def test_what_lies_outside_the_stack_or_is_missing_is_left_out():
    stack = np.arange(1.0, 6)[:, None, None] + np.zeros((5, 1, 6))
    stack[2, 0, 5] = np.nan
    height = np.array([[0, 4, 4.4, 6, np.nan, 2]])
    means = bk.focus.project_surface(stack, height, thickness=2, mode="mean", axes="ZYX")
    np.testing.assert_allclose(means, [[1.5, 4.5, 4.7, np.nan, np.nan, 3]])
    integers = bk.focus.project_surface(np.nan_to_num(stack).astype("u1"), height, axes="ZYX")
    assert (integers.dtype, integers.tolist()) == ("u1", [[1, 5, 5, 0, 0, 0]])


def test_a_height_from_fuse_or_in_another_unit():
    stack = calibrated(recorded((DOME, 100), specks=0))
    height = bk.focus.fuse(stack, optics="confocal").height
    image = bk.focus.project_surface(stack, height)
    assert abs(image.mean() - 200) < 8
    np.testing.assert_allclose(bk.focus.project_surface(stack, (1000 * height).assign_attrs(units="nm")), image, atol=1)


@pytest.mark.parametrize(
    ("height", "options", "cause"),
    [
        (DOME[:100], {}, "does not fit"),
        (np.stack([DOME] * 2), {}, "axes must be YX"),
        (100 * DOME, {}, "the slices from 0 to 27"),
        (xr.DataArray(DOME, dims=("Y", "X"), attrs={"units": "µm"}), {}, "Z step is unknown"),
        (None, {}, "no height"),
        (DOME, {"offset": 40}, "27 deep"),
        (DOME, {"thickness": -1}, "thickness"),
    ],
)
def test_a_height_or_a_slab_that_does_not_fit(height, options, cause):
    with pytest.raises(InputError, match=cause):
        bk.focus.project_surface(two_sheets(), height, **options)


@pytest.mark.parametrize("header", ["index,axis-0,axis-1,axis-2", "name,z,y,x"])
def test_in_the_shell(tmp_path, monkeypatch, header):
    monkeypatch.chdir(tmp_path)
    bk.io.imwrite("stack.ome.tif", stack := calibrated(two_sheets()))
    (tmp_path / "points.csv").write_text(f"{header}\n0,{DOME[50, 60]},50,60\n")
    assert not run(["find-surface", "stack.ome.tif", "height.ome.tif", "--points", "points.csv"])
    assert_on(2 * ((height := bk.io.imread("height.ome.tif")) - 10), DOME)
    words = ["--height", "height.ome.tif", "--offset", "-0.5", "--thickness", "1", "--mode", "slab"]
    assert not run(["project-surface", "stack.ome.tif", "slab.ome.tif", *words])
    slab = bk.focus.project_surface(stack, height, offset=-0.5, thickness=1, mode="slab")
    xr.testing.assert_allclose(bk.io.imread("slab.ome.tif"), slab)
