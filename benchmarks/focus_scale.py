"""Measure time and peak memory as stacks grow, each in a fresh process, beside focusweave. Linux only.

The stacks are random uint16, made lazily. The image and the height both go to files.
"""

import subprocess
import sys
from tempfile import TemporaryDirectory

CASES = [
    ((30, 2048, 2048), (1, 2048, 2048)),
    ((300, 2048, 2048), (1, 2048, 2048)),
    ((12, 16384, 16384), (1, 1024, 1024)),
]
OURS = """
import dask.array as da, napari_blurkit as bk
from napari_blurkit.io.writing import write_all
bk.focus.fuse(da.ones((3, 9, 9), dtype="uint16")).height.compute()
start = time.perf_counter()
fusion = bk.focus.fuse(da.random.default_rng(0).integers(0, 4096, {shape}, dtype="uint16", chunks={chunks}))
write_all([("image.ome.tif", fusion.image), ("height.ome.tif", fusion.height)])
"""
PEER = """
import numpy as np
from focusweave import FocusStackConfig, run
start, rng = time.perf_counter(), np.random.default_rng(0)
planes = [np.dstack([rng.integers(0, 4096, {shape}[1:], dtype="uint16")] * 3) for _ in range({shape}[0])]
run(FocusStackConfig(images=planes, no_align=True))
"""
REPORT = """
peak = next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(time.perf_counter() - start, int(peak) / 1024)
"""


def measure(code: str, shape, chunks) -> tuple[float, float]:
    with TemporaryDirectory() as folder:
        program = "import time" + code.format(shape=shape, chunks=chunks) + REPORT
        seconds, megabytes = subprocess.check_output([sys.executable, "-c", program], cwd=folder).split()[-2:]
    return float(seconds), float(megabytes)


def main() -> None:
    print("| Program | Stack | Seconds | Nanoseconds a voxel | Peak MB |\n" + "|---" * 5 + "|")
    for name, code, cases in (("focusweave", PEER, CASES[:1]), ("blurkit", OURS, CASES)):
        for shape, chunks in cases:
            seconds, megabytes = measure(code, shape, chunks)
            each = 1e9 * seconds / (shape[0] * shape[1] * shape[2])
            print(f"| {name} | {' x '.join(map(str, shape))} | {seconds:.1f} | {each:.0f} | {megabytes:.0f} |")


if __name__ == "__main__":
    main()
