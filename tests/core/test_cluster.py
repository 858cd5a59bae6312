"""The same graphs on worker processes, on loopback."""

import os
import time

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream

import napari_blurkit as bk
from napari_blurkit._chunked import parts, reduction
from napari_blurkit._chunked.folder_target import FolderTarget
from napari_blurkit._chunked.scheduler import compute
from napari_blurkit._cli.app import run
from napari_blurkit._core.errors import CancelledError
from napari_blurkit._core.progress import Monitor, monitored
from napari_blurkit.io import ome_zarr_writing


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as made:
        yield made


@pytest.fixture
def client(cluster):
    with Client(cluster) as made:
        yield made


def slowly(array, seconds):
    def wait(block):
        time.sleep(seconds)
        return block

    return da.from_array(array, chunks=(1, -1, -1)).map_blocks(wait, dtype=array.dtype)


@pytest.mark.parametrize("name", ["a.ome.tif", "a.ome.zarr", "a.mkv"])
def test_files_in_and_out_through_the_shell(cluster, small, tmp_path, name):
    bk.io.imwrite(tmp_path / name, small)
    before = cluster.scheduler.n_tasks
    arguments = [
        "fuse",
        tmp_path / name,
        tmp_path / "out.tif",
        "--align",
        "shift",
        "--scheduler",
        cluster.scheduler_address,
    ]
    assert run([*map(str, arguments)]) == 0
    assert cluster.scheduler.n_tasks > before
    np.testing.assert_array_equal(bk.io.imread(tmp_path / "out.tif"), bk.focus.fuse(small, align="shift").image)


def test_data_that_lives_on_the_workers(client, small):
    stack = client.persist(da.from_array(small.values, chunks=(1, 70, 70)))
    expected = bk.focus.fuse(small.values).image
    np.testing.assert_array_equal(bk.focus.fuse(stack).image.compute(), expected)
    np.testing.assert_array_equal(compute(bk.focus.fuse(stack).image)[0], expected)


def test_progress_and_cancel(client, cluster, small, monkeypatch):
    monkeypatch.setattr(parts, "HELD_BYTES", 0)
    seen = []
    monitor = Monitor(lambda fraction: (seen.append(fraction), fraction > 0.2 and monitor.cancelled.set()))
    with monitored(monitor), pytest.raises(CancelledError):
        compute(bk.focus.fuse(slowly(np.tile(small, (20, 1, 1)), 0.1)).image)
    assert 0.2 < seen[-1] < 1  # How far beyond depends on how often a busy scheduler is asked.
    deadline = time.monotonic() + 30
    while cluster.scheduler.tasks and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not cluster.scheduler.tasks


@pytest.mark.parametrize("held_bytes", [0, parts.HELD_BYTES], ids=["in tiles", "in one task"])
def test_a_worker_that_dies_mid_run_changes_nothing(client, small, tmp_path, monkeypatch, held_bytes):
    monkeypatch.setattr(parts, "HELD_BYTES", held_bytes)
    monkeypatch.setattr(reduction, "_SLAB_BYTES", 1)
    stack, marker = np.tile(small, (6, 1, 1)), tmp_path / "died"

    def die_once(block, block_id=None):
        if block_id[0] == 25 and not marker.exists():
            marker.touch()
            os._exit(1)
        return block

    result = bk.focus.fuse(slowly(stack, 0.01).map_blocks(die_once, dtype=stack.dtype))
    image, height = compute(result.image, result.height)
    assert marker.exists()
    np.testing.assert_array_equal(image, bk.focus.fuse(stack).image)
    np.testing.assert_array_equal(height, bk.focus.fuse(stack).height)


def test_no_slice_travels_between_workers(client, small):
    series = da.from_array(np.stack([small.values] * 4), chunks=(1, 1, -1, -1)) + 1
    with get_task_stream(client) as stream:
        image = bk.focus.fuse(series, axes="TZYX").image.compute()
    np.testing.assert_array_equal(image, bk.focus.fuse(series.compute(), axes="TZYX").image)
    assert sum("on_part" in str(task["key"]) for task in stream.data) == 4 + 3  # Three of them decide the optics.


@pytest.mark.parametrize("is_in_sight", [True, False])
def test_workers_write_the_zarr_chunks_that_they_can(client, tmp_path, monkeypatch, is_in_sight):
    written_here = []
    write = FolderTarget.__setitem__
    monkeypatch.setattr(FolderTarget, "__setitem__", lambda *args: (written_here.append(args), write(*args)))
    if not is_in_sight:
        monkeypatch.setattr(
            ome_zarr_writing, "FolderTarget", lambda array, _, shape: FolderTarget(array, tmp_path / "unseen", shape)
        )
    image = da.random.default_rng(0).integers(1, 255, (2, 1500, 1100), "u1", chunks=(1, 700, 600))
    bk.io.imwrite(tmp_path / "a.ome.zarr", image, axes="TYX")
    np.testing.assert_array_equal(bk.io.imread(tmp_path / "a.ome.zarr"), image)
    assert bool(written_here) != is_in_sight


def test_a_zarr_that_workers_fail_to_finish_does_not_appear(client, tmp_path):
    def fail_at_the_end(block, block_id=None):
        if block_id[0] == 3:
            time.sleep(0.5)
            raise OSError("The disk is gone.")
        return block

    image = da.ones((4, 40, 40), dtype="u1", chunks=(1, -1, -1)).map_blocks(fail_at_the_end, dtype="u1")
    with pytest.raises(OSError, match="disk is gone"):
        bk.io.imwrite(tmp_path / "a.ome.zarr", image, axes="TYX")
    assert not (tmp_path / "a.ome.zarr").exists()


def test_videos_and_estimated_paths_on_workers(client):
    frames = bk.simulate.turbulent(count=6).frames.values[:, :64, :80]
    lazy = da.from_array(frames, chunks=(2, -1, -1))
    for call in (
        lambda video: bk.video.remove_turbulence(video, sigma=0).image,
        lambda video: bk.video.stabilize(video, motion="nonrigid").video,
        lambda video: bk.motion.deblur_linear(video[:2]).image,
    ):
        for source in (lazy, lazy.persist()):
            assert np.array_equal(compute(call(source))[0], call(frames))
