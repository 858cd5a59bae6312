"""A series is fused by one task for each acquisition, with the same result as by the fine graph."""

import threading
import time

import dask
import dask.array as da
import numpy as np
import pytest

import napari_blurkit as bk
from napari_blurkit._chunked import nested
from napari_blurkit._core.errors import CancelledError
from napari_blurkit._core.progress import Monitor, collecting_warnings, monitored


@pytest.fixture
def series(small):
    """Five time points of two channels, all different."""
    stack = small.values[:, :64, :72]
    return np.array([[np.roll(stack, t, 1), np.roll(stack[::-1], t, 2)] for t in range(5)])


@pytest.mark.parametrize(
    ("chunks", "options"),
    [
        ((1, 1, 1, -1, -1), {}),
        ((1, 2, 3, 40, 40), {"align": "shift", "channel": 1}),
        (((2, 1, 1, 1), 1, -1, -1, -1), {"method": "select", "dark": np.zeros((2, 64, 72), np.uint16)}),
    ],
)
def test_the_result_is_that_of_the_fine_graph(series, chunks, options):
    lazy = bk.focus.fuse(da.from_array(series, chunks=chunks) + 0, axes="TCZYX", **options)
    whole = bk.focus.fuse(series, axes="TCZYX", **options)
    assert lazy.image.numblocks[1:] == (1, 1, 1)
    computed = dask.compute(lazy.image, lazy.height, lazy.confidence)
    for found, expected in zip(computed, (whole.image, whole.height, whole.confidence), strict=True):
        np.testing.assert_array_equal(found, expected)
    assert str(lazy) == str(whole)


def test_a_stack_that_fits_in_memory_is_read_once(small, counted):
    lazy, reads = counted(small.values, (1, 70, 70))
    np.testing.assert_array_equal(bk.focus.fuse(lazy).image, bk.focus.fuse(small.values).image)
    assert set(reads.values()) == {1}


def test_a_long_series_makes_a_few_tasks_for_each_time_point():
    image = bk.focus.fuse(da.zeros((50, 20, 1024, 1024), dtype="u2", chunks=(1, 1, -1, -1)), axes="TZYX").image
    assert len(image.dask.cull(set(dask.core.flatten(image.__dask_keys__())))) < 4 * 50


def test_a_warning_names_the_time_point(series):
    series = series[:, 0].copy()
    series[3, 2] = 0
    with collecting_warnings(texts := []):
        bk.focus.fuse(da.from_array(series, chunks=(1, 1, -1, -1)), axes="TZYX").image.compute(scheduler="sync")
    assert [text.split(":")[0] for text in texts] == ["At T=3"]


def test_a_fusion_of_fusions_does_not_wait_for_itself(series, monkeypatch):
    monkeypatch.setattr(nested, "_BUDGET_BYTES", 1)
    twice = np.stack([series[:4, 0]] * 4)
    results = []
    for source in (twice, da.from_array(twice, chunks=(1, 1, 1, -1, -1))):
        results.append(bk.focus.fuse(bk.focus.fuse(source, axes="PTZYX").image, axes="TZYX").image)
    np.testing.assert_array_equal(*results)


def test_stacks_take_turns_where_memory_is_short(series, monkeypatch):
    monkeypatch.setattr(nested, "_BUDGET_BYTES", series[0].nbytes)
    lock = threading.Lock()
    order = []

    def note(block, block_id=None):
        with lock:
            order.append(block_id[0])
        time.sleep(0.002)
        return block

    source = da.from_array(series, chunks=(1, 1, 1, -1, -1)).map_blocks(note, meta=series[:0])
    bk.focus.fuse(source, axes="TCZYX", optics="brightfield").image.compute(num_workers=4)
    assert len(order) == source.npartitions  # Each slice is read once,
    assert np.count_nonzero(np.diff(order)) == len(series) - 1  # and no two time points at a time.


def test_cancelling_stops_within_a_part(series):
    monitor = Monitor()
    reads = []

    def cancel(block):
        reads.append(monitor.cancelled.set())
        return block

    source = da.from_array(series, chunks=(1, 1, 1, -1, -1)).map_blocks(cancel, meta=series[:0])
    with monitored(monitor), pytest.raises(CancelledError):
        bk.focus.fuse(source, axes="TCZYX").image.compute(scheduler="sync")
    assert len(reads) < source.npartitions / len(series)
