"""Time the removal of turbulence beside plain flow and averaging: ``python benchmarks/video_speed.py [VIDEOS]``.

VIDEOS holds ``chimney/frames.tif`` (M. Hirsch). Without it, the video is simulated. The same video, tiled 2 x 2, is
then restored from a Zarr on two threads, and on a cluster of two workers of one thread each, on this machine.
"""

import sys
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import dask
import dask.array as da
import numpy as np
from distributed import Client, get_task_stream
from timing import compare
from video_quality import flow_and_average

import napari_blurkit as bk


def busier_share(tasks: list[dict]) -> float:
    """Return the share of all the computing that the busiest worker did."""
    busy = Counter()
    for task in tasks:
        steps = [step for step in task["startstops"] if step["action"] == "compute"]
        busy[task["worker"]] += sum(step["stop"] - step["start"] for step in steps)
    return max(busy.values()) / busy.total()


def on_threads_and_workers(video: da.Array) -> None:
    def restore(scheduler) -> None:
        with dask.config.set(scheduler=scheduler, num_workers=2):
            bk.video.remove_turbulence(video, axes="TYX").image.compute()

    addresses = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", **addresses) as client:
        compare({"two threads": lambda: restore("threads"), "two workers": lambda: restore(client)})
        with get_task_stream(client) as stream:
            restore(client)
    print(f"The busier worker does {busier_share(stream.data):.0%} of the work.")


def main() -> None:
    if sys.argv[1:]:
        frames = bk.io.imread(Path(sys.argv[1], "chimney/frames.tif")).values
    else:
        frames = bk.simulate.turbulent(count=100).frames.values
    compare(
        {
            "flow and average": lambda: flow_and_average(frames),
            "`remove_turbulence`": lambda: bk.video.remove_turbulence(frames),
            "`lucky_image`": lambda: bk.video.lucky_image(frames),
        }
    )
    with TemporaryDirectory() as folder:
        path = Path(folder, "video.zarr")
        da.from_array(np.tile(frames, (1, 2, 2)), chunks=(1, -1, -1)).to_zarr(path)
        on_threads_and_workers(da.from_zarr(path))


if __name__ == "__main__":
    main()
