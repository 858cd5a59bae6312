"""A video's passes as tasks: in threads, and on worker processes on loopback."""

import os
import time
from functools import partial

import cv2
import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, get_task_stream

import napari_blurkit as bk
from napari_blurkit._chunked import passes
from napari_blurkit._chunked.frames import Clip
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._core.progress import Monitor, monitored
from napari_blurkit.video.frame_statistics import quantile
from napari_blurkit.video.mean import RunningMean

FUNCTIONS = [partial(bk.video.remove_turbulence, sigma=1), bk.video.lucky_image]


@pytest.fixture
def frames(air):
    return air[0][:20, 30:110, 30:110]


def numbered(count):
    """Make a video in which each frame's pixels are its number."""
    return np.arange(count).reshape(-1, 1, 1, 1) + np.zeros((2, 2, 1), int)


def test_wanted_frames_are_joined_in_order_and_no_others_are_read(counted):
    data, reads = counted(numbered(200), (1, -1, -1, -1))
    wanted = np.array([3, 77, 199])

    def plan(video):
        return video.call(
            lambda *results: results,
            video.map(lambda number, pixels: (number, pixels.max()), wanted),
            video.sum(lambda group: [pixels.max() for _, pixels in group], wanted),
        )

    assert passes.run_passes(plan, Clip(data, np.ones(1), 0)) == ([(3, 3), (77, 77), (199, 199)], [3, 77, 199])
    assert {chunk[0]: count for chunk, count in reads.items()} == {3: 2, 77: 2, 199: 2}


def test_measuring_does_not_run_far_ahead_of_a_slow_scan():
    measured, leads = [], []

    def measure(number, pixels):
        measured.append(number)
        return pixels.max()

    def accumulate(total, values):
        time.sleep(0.02)
        leads.append(len(measured) - values[0])
        totals = total + np.cumsum(values)
        return totals[-1], list(totals)

    clip = Clip(da.from_array(numbered(320)), np.ones(1), 0)
    with dask.config.set(num_workers=4):
        totals = passes.run_passes(lambda video: video.scan(measure, step=accumulate, state=0, ahead=2), clip)
    assert totals == list(np.cumsum(range(320)))
    assert max(leads) <= 2 * 16


@pytest.mark.parametrize("table_first", [True, False])
def test_images_and_tables_share_one_computation(frames, counted, table_first):
    lazy, reads = counted(frames, (3, -1, -1))
    result = bk.video.remove_turbulence(lazy, sigma=1)
    str(result) if table_first else result.image.compute()
    reads.clear()
    assert np.array_equal(result.fused.compute(), bk.video.remove_turbulence(frames, sigma=1).fused)
    assert result.frames["used"].all()
    assert not reads


def test_stages_are_named_in_order_and_opencv_gets_its_threads_back(frames):
    titles, fractions = [], []
    threads = cv2.getNumThreads()
    lazy = bk.video.remove_turbulence(da.from_array(frames), sigma=1).image
    with monitored(Monitor(fractions.append, on_stage=titles.append)):
        compute(lazy)
    assert [title.split()[0] for title in (titles[0], titles[-1])] == ["Screening", "Deconvolving"]
    assert len(set(titles)) == 5
    assert fractions == sorted(fractions)
    assert np.diff([0, *fractions, 1]).max() < 0.1
    assert cv2.getNumThreads() == threads


def test_a_long_mean_under_a_large_offset_is_exact():
    rng = np.random.default_rng(0)
    pixels = rng.normal(60_000, 3, (200, 16, 4, 4, 3)).astype(np.float32)
    weights = rng.uniform(0, 1, (200, 16, 4, 4)) ** 8
    total = RunningMean((4, 4, 3))
    for group in zip(pixels, weights, strict=True):
        part = RunningMean((4, 4, 3))
        for frame in zip(*group, strict=True):
            part.add(*frame)
        total = total + part
    expected = np.einsum("gtyxs,gtyx->yxs", pixels, weights / weights.sum((0, 1)))
    assert np.abs(total.image() - expected).max() < 0.05


@pytest.mark.parametrize("count", [1, 2, 7, 1000])
def test_the_quick_quantile_is_numpys(count):
    values = np.random.default_rng(0).normal(size=(count, 1))
    for share in (0, 0.25, 0.5, 1):
        assert quantile(values, share) == pytest.approx(np.quantile(values, share))


class TestOnWorkers:
    @pytest.fixture(scope="class")
    @classmethod
    def client(cls):
        addresses = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
        with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", **addresses) as made:
            yield made

    @pytest.mark.parametrize("function", FUNCTIONS, ids=["turbulence", "lucky"])
    def test_both_workers_take_part_and_see_the_same_copies(self, client, frames, function):
        def slowly(block):
            time.sleep(0.03)
            return block

        frames = np.concatenate([frames, frames[::4]])
        lazy = da.from_array(frames, (1, -1, -1)).map_blocks(slowly, dtype=frames.dtype)
        result = function(lazy)
        with get_task_stream(client) as stream:
            assert list(result.frames["fault"]) == 20 * [""] + 5 * ["duplicate"]
        assert len({task["worker"] for task in stream.data}) == 2
        assert np.array_equal(result.image.compute(), function(frames).image)

    def test_a_refusal_arrives(self, client, frames):
        with pytest.raises(ValueError, match="too few usable frames"):
            compute(bk.video.remove_turbulence(0 * da.from_array(frames)).image)

    def test_a_worker_that_dies_in_the_last_pass_changes_nothing(self, client, frames, counted, tmp_path):
        lazy, read_counts = counted(frames, (1, -1, -1))
        expected = bk.video.remove_turbulence(lazy, sigma=1).image.compute(scheduler="threads")
        last_read = read_counts[12, 0, 0]

        def die_once(block, block_id=None):
            if block_id[0] == 12:
                reads = len(list(tmp_path.iterdir())) + 1
                (tmp_path / str(reads)).touch()
                if reads == last_read:
                    os._exit(1)
            return block

        lazy = da.from_array(frames, (1, -1, -1)).map_blocks(die_once, meta=frames[:0])
        (image,) = compute(bk.video.remove_turbulence(lazy, sigma=1).image)
        assert (tmp_path / str(last_read + 1)).exists()
        assert np.array_equal(image, expected)
