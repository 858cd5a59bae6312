"""Time the fusion of a long series, on threads and on a cluster: ``python benchmarks/focus_series.py``. Linux only.

Each run is a fresh process, which reads a Zarr of random stacks and writes the result to another. The cluster has two
workers of one thread each, on this machine.
"""

import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory

import dask.array as da
import psutil
from distributed import Client

import napari_blurkit as bk

STACK = (20, 1024, 1024)
TIME_POINTS = (10, 100)


def peak_megabytes(process: psutil.Process) -> float:
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def run_once(source: Path, count: int, where: str) -> None:
    series = da.from_zarr(source)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(**options) if where == "cluster" else nullcontext(), TemporaryDirectory() as folder:
        bk.focus.fuse(series[:4] + 1, axes="TZYX").image.compute()  # Every worker loads its compiled code.
        start = time.perf_counter()
        image = bk.focus.fuse(series[:count], axes="TZYX").image
        call = time.perf_counter() - start
        bk.io.imwrite(Path(folder, "fused.ome.zarr"), image, axes="TYX")
        total = time.perf_counter() - start
        own = peak_megabytes(psutil.Process())
        workers = [peak_megabytes(child) for child in psutil.Process().children(recursive=True)]
    worker = f"{max(workers):.0f}" if where == "cluster" else ""
    print(f"| {where} | {count} | {call:.2f} | {total:.1f} | {total / count:.3f} | {own:.0f} | {worker} |")


def main() -> None:
    print(
        "| On | Time points | The call, s | In all, s | Each, s | Peak MB | Of a worker |\n" + "|---" * 7 + "|",
        flush=True,
    )
    with TemporaryDirectory() as folder:
        source = Path(folder, "series.zarr")
        shape = (max(TIME_POINTS), *STACK)
        da.random.default_rng(0).integers(0, 4000, shape, "u2", chunks=(1, 1, -1, -1)).to_zarr(source)
        for where in ("threads", "cluster"):
            for count in TIME_POINTS:
                subprocess.run([sys.executable, __file__, source, str(count), where], check=True)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        run_once(Path(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
