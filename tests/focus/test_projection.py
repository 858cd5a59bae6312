"""The plain projections, against NumPy."""

import pickle
import warnings
import weakref

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import napari_blurkit as bk
from napari_blurkit._chunked import reduction, tiling

every_mode = pytest.mark.parametrize("mode", ["max", "min", "mean", "sum", "std"])


def reference(stack, mode, axis=0):
    stack = np.asarray(stack, np.float64)
    with warnings.catch_warnings(action="ignore"):
        return np.where(np.isnan(stack).all(axis), np.nan, getattr(np, f"nan{mode}")(stack, axis))


def random(*shape):
    return np.random.default_rng(0).uniform(0, 127, shape)


@pytest.fixture
def thin_slabs(monkeypatch):
    monkeypatch.setattr(reduction, "_SLAB_BYTES", 1)
    monkeypatch.setattr(reduction, "_SLAB_SLICES", 2)


@every_mode
@pytest.mark.parametrize(
    ("dtype", "widened"),
    [("u1", "f4"), (">i2", "f4"), ("f2", "f4"), ("f4", "f4"), ("u4", "f8"), ("i8", "f8"), (">f8", "f8")],
)
def test_values_and_dtypes(mode, dtype, widened):
    stack = random(7, 20, 30).astype(dtype)
    stack.flags.writeable = False
    image = bk.focus.project(stack, mode=mode)
    assert image.dtype == (dtype if mode in ("max", "min") else widened)
    np.testing.assert_allclose(image, reference(stack, mode), rtol=1e-7 if widened == "f4" else 1e-13)


@every_mode
def test_one_slice_is_copied(mode):
    stack = random(1, 20, 30)
    image = bk.focus.project(stack, mode=mode)
    np.testing.assert_array_equal(image, reference(stack, mode))
    assert not np.shares_memory(image, stack)


@every_mode
@pytest.mark.parametrize("first_hole", [0, 3])
def test_nan_is_left_out(mode, first_hole):
    stack = random(6, 20, 30)
    stack[first_hole:][stack[first_hole:] < 60] = np.nan
    stack[first_hole:, 5, 5] = np.nan
    np.testing.assert_allclose(bk.focus.project(stack, mode=mode), reference(stack, mode), rtol=1e-10)


@every_mode
def test_infinity_stays_in_its_pixel(mode):
    stack = random(4, 8, 8)
    stack[0, 1, 1] = stack[2, 3, 3] = np.inf
    stack[1, 3, 3] = -np.inf
    np.testing.assert_allclose(bk.focus.project(stack, mode=mode), reference(stack, mode))


@every_mode
def test_a_large_offset_and_many_slices_cost_no_accuracy(mode):
    deep = (60_000 + random(3000, 5, 5) / 40).astype(np.uint16)
    np.testing.assert_allclose(bk.focus.project(deep, mode=mode), reference(deep, mode), rtol=1e-7)
    raised = 1e10 + random(50, 5, 5)
    np.testing.assert_allclose(bk.focus.project(raised, mode=mode), reference(raised, mode), rtol=1e-9)


@every_mode
@pytest.mark.usefixtures("thin_slabs")
def test_chunked_equals_whole_and_reads_each_chunk_once(counted, mode):
    stack = random(3, 7, 20, 600, 3).astype(np.float32)
    stack[stack < 5] = np.nan
    lazy, reads = counted(stack, (2, 2, 15, 190, 2))
    image = bk.focus.project(lazy, mode=mode, axes="TZYXS")
    assert not reads
    whole = bk.focus.project(stack, mode=mode, axes="TZYXS")
    np.testing.assert_array_equal(image, whole)
    np.testing.assert_allclose(whole, reference(stack, mode, axis=1), rtol=1e-6)
    assert set(reads.values()) == {1}


@every_mode
def test_a_mosaic(monkeypatch, mode):
    monkeypatch.setattr(tiling, "LARGEST_PLANE", 1)
    monkeypatch.setattr(reduction, "_REGION_SIDE", 1024)
    stack = random(3, 10, 2500)
    image = bk.focus.project(da.from_array(stack, (1, 10, 300)), mode=mode)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(image)), reference(stack, mode))


@pytest.mark.usefixtures("thin_slabs")
def test_memory_does_not_follow_the_depth():
    alive, counts = weakref.WeakValueDictionary(), []

    def read(block_id=None):
        alive[block_id] = plane = np.ones((1, 30, 30))
        counts.append(len(alive))
        return plane

    stack = da.map_blocks(read, chunks=((1,) * 100, (30,), (30,)), meta=np.empty((0, 0, 0)))
    assert (dask.compute(bk.focus.project(stack, mode="sum"))[0] == 100).all()
    assert max(counts) <= 8


def test_calibration_and_the_order_of_axes_survive(scene):
    stack = scene("fluorescence").stack[..., :40, :50].transpose("Y", "C", "X", "Z").rename(Z="depth")
    image = bk.focus.project(stack)
    xr.testing.assert_equal(image, stack.max("depth"))
    assert image.X.attrs["units"] == "µm"
    assert "focus.project" in image.attrs["blurkit"]


def test_refusals():
    with pytest.raises(ValueError, match="'std'"):
        bk.focus.project(random(3, 8, 8), mode="median")
    with pytest.raises(ValueError, match="needs a stack"):
        bk.focus.project(random(8, 8))
