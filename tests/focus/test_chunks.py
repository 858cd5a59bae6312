"""Lazy stacks: chunked equals whole, reads are counted, and memory does not follow the depth."""

import pickle
import weakref

import dask
import dask.array as da
import numpy as np
import pytest

import napari_blurkit as bk
from napari_blurkit._chunked import graph, reduction, tiling
from napari_blurkit.focus import height_fill


def parts(result):
    return dask.compute(result.image, result.height, result.confidence)


@pytest.fixture(autouse=True)
def nothing_is_held(monkeypatch):
    """Treat these small stacks as large ones are treated."""
    monkeypatch.setattr(graph, "HELD_BYTES", 0)


@pytest.fixture
def thin_slabs(monkeypatch):
    monkeypatch.setattr(reduction, "_SLAB_BYTES", 1)
    monkeypatch.setattr(reduction, "_SLAB_SLICES", 2)


@pytest.fixture
def small_tiles(monkeypatch):
    def shrink():
        monkeypatch.setattr(reduction, "_TILE_SIDE", 128)
        monkeypatch.setattr(reduction, "_MOSAIC_TILE_SIDE", 128)

    return shrink


@pytest.mark.usefixtures("thin_slabs")
@pytest.mark.parametrize(
    "options", [{}, {"method": "pyramid"}, {"method": "select"}, {"align": "shift", "deflicker": True}]
)
def test_chunked_equals_whole_and_reads_each_chunk_at_most_twice(scene, counted, options):
    stack = np.tile(scene("layers").stack.values[:, :150], (1, 1, 2))[..., :701]
    lazy, reads = counted(stack, (2, 100, 190))
    result = bk.focus.fuse(lazy, **options)
    assert not reads
    for chunked, whole in zip(parts(result), parts(bk.focus.fuse(stack, **options)), strict=True):
        np.testing.assert_array_equal(chunked, whole)
    assert max(reads.values()) <= 2


@pytest.mark.parametrize("method", ["blend", "pyramid", "select"])
def test_tiles_leave_no_seams(scene, small_tiles, method):
    stack = scene("layers").stack.values[:, :333, :301]
    whole = bk.focus.fuse(stack, method=method)
    small_tiles()
    tiled = bk.focus.fuse(stack, method=method)
    assert abs(tiled.image.astype(int) - whole.image).max() <= 1
    assert abs(tiled.height - whole.height).max() < 0.02


def test_a_mosaics_height_has_no_seams(scene, monkeypatch):
    stack = np.tile(scene("fluorescence", 4).stack.values[:, 0, :130], 5)
    monkeypatch.setattr(tiling, "LARGEST_PLANE", 1)
    monkeypatch.setattr(height_fill, "_MOSAIC_TILE_SIDE", 4096)
    whole = bk.focus.fuse(stack).height
    monkeypatch.setattr(height_fill, "_MOSAIC_TILE_SIDE", 512)
    np.testing.assert_allclose(bk.focus.fuse(stack).height, whole, atol=1e-3)


@pytest.mark.usefixtures("thin_slabs")
@pytest.mark.parametrize(("row_bytes", "most_reads"), [(1 << 30, 2), (1, 5)])
def test_a_mosaic_is_swept_once_or_region_by_region(scene, counted, small_tiles, monkeypatch, row_bytes, most_reads):
    stack = scene("layers").stack.values
    small_tiles()
    whole = bk.focus.fuse(stack).image
    monkeypatch.setattr(tiling, "LARGEST_PLANE", 1)
    monkeypatch.setattr(reduction, "_REGION_SIDE", 256)
    monkeypatch.setattr(reduction, "_SHARED_ROW_BYTES", row_bytes)
    lazy, reads = counted(stack, (1, 128, 128))
    np.testing.assert_array_equal(bk.focus.fuse(lazy).image, whole)
    assert max(reads.values()) == most_reads


def test_a_wide_mosaic_is_read_in_strips_and_still_at_most_twice(scene, counted, small_tiles, monkeypatch):
    stack = np.tile(scene("layers").stack.values[:, :140], 7)
    whole = bk.focus.fuse(stack).image
    small_tiles()
    monkeypatch.setattr(tiling, "LARGEST_PLANE", 1)
    monkeypatch.setattr(reduction, "_REGION_SIDE", 256)
    lazy, reads = counted(stack, (1, 128, 128))
    assert abs(np.asarray(bk.focus.fuse(lazy).image, int) - whole).max() <= 1
    unsampled = [count for (z, _, _), count in reads.items() if z == 4]
    assert (max(reads.values()), max(unsampled)) == (2, 2)


@pytest.mark.parametrize(("optics", "read"), [("brightfield", {2}), ("auto", {0, 2, 4, 7})])
def test_one_time_point_reads_only_itself_and_those_that_show_the_optics(small, counted, optics, read):
    lazy, reads = counted(np.stack([small] * 8), (1, 1, -1, -1))
    np.testing.assert_array_equal(bk.focus.fuse(lazy, optics=optics, axes="TZYX").image[2], bk.focus.fuse(small).image)
    assert {chunk[0] for chunk in reads} == read


def test_channels_that_share_chunks_share_their_reading(small, counted):
    lazy, reads = counted(np.stack([small] * 3, 1), (1, 3, -1, -1))
    parts(bk.focus.fuse(lazy, axes="ZCYX"))
    assert max(reads.values()) == 2


@pytest.mark.usefixtures("thin_slabs")
def test_only_a_few_slices_are_ever_in_memory():
    alive, most = weakref.WeakValueDictionary(), []

    def read(block_id=None):
        alive[object()] = plane = np.random.default_rng(block_id).random((1, 200, 200))
        most.append(len(alive))
        return plane

    stack = da.map_blocks(read, chunks=((1,) * 120, (200,), (200,)), meta=np.empty((0, 0, 0)))
    bk.focus.fuse(stack).image.compute(num_workers=4)
    assert max(most) <= 12


def test_a_source_with_shared_steps_and_a_pickled_graph(small):
    stack = da.from_array(small.values.astype(float), chunks=(1, 20, 20)).rechunk((2, 50, -1))
    result = pickle.loads(pickle.dumps(bk.focus.fuse(stack - stack.min()).image))
    np.testing.assert_array_equal(result, bk.focus.fuse(small.values.astype(float) - small.values.min()).image)


def test_one_stack_under_two_calibrations_gives_two_heights(small):
    lazy = small.chunk()
    near, far = dask.compute(*(bk.focus.fuse(lazy.assign_coords(Z=lazy.Z * n)).height for n in (1, 2)))
    np.testing.assert_allclose(far, 2 * near)
