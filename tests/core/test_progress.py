import dask.array as da
import numpy as np
import pytest

import napari_blurkit as bk
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._core.errors import CancelledError
from napari_blurkit._core.progress import Monitor, checkpoint, monitored, stage


def test_progress_rises_to_one(small):
    seen = []
    with monitored(Monitor(seen.append)):
        bk.focus.fuse(small)
    assert len(seen) > 5
    assert seen == sorted(seen)
    assert seen[-1] == 1


def test_stages_nest():
    seen = []
    with monitored(Monitor(seen.append)), stage(0.5, 1), stage(0, 0.5):
        checkpoint(0.5)
    assert seen == [0.625]


def test_cancel_stops_reading(counted):
    stack, reads = counted(np.random.default_rng(0).random((200, 8, 8)), (1, 8, 8))
    monitor = Monitor(lambda fraction: fraction > 0.1 and monitor.cancelled.set())
    with monitored(monitor), pytest.raises(CancelledError):
        compute(stack)
    assert 0 < len(reads) < 100


def test_one_array_may_be_asked_for_twice():
    array = da.arange(10, chunks=3)
    for result in compute(array, array):
        np.testing.assert_array_equal(result, np.arange(10))
