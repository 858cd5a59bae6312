"""Time a cold start beside focusweave's whole process, in alternation: ``python benchmarks/focus_start.py FOLDER``.

FOLDER holds the seven photographs of a circuit board from Petteri Aimonen's focus-stack (``examples/pcb``). Every run
is a new process. The dock's time is from its first Run to the result on screen, so this needs a screen.
"""

import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from timing import report, seconds

FIRST_RUN = """
import sys, time, napari
from qtpy.QtWidgets import QApplication
viewer = napari.Viewer()
viewer.open(sys.argv[1], plugin="napari-blurkit")
_, dock = viewer.window.add_plugin_dock_widget("napari-blurkit", "Focus stack")
dock.options.align.value = sys.argv[2]
QApplication.processEvents()
start = time.perf_counter()
dock.run()
assert dock.wait()
QApplication.processEvents()
print(time.perf_counter() - start)
viewer.close()
"""


def whole_process(program: str, *arguments: str) -> float:
    command = [Path(sys.executable).with_name(program), *arguments]
    return seconds(lambda: subprocess.run(command, check=True, capture_output=True))


def first_run(folder: str, align: str) -> float:
    printed = subprocess.check_output([sys.executable, "-c", FIRST_RUN, folder, align], stderr=subprocess.DEVNULL)
    return float(printed.split()[-1])


def main(folder: str) -> None:
    with TemporaryDirectory() as scratch:
        out = f"{scratch}/fused.png"
        runs = {"focusweave": partial(whole_process, "focusweave", folder, "--output", out)}
        runs["focusweave --no-align"] = partial(runs["focusweave"], "--no-align")
        for align in ("auto", "none"):
            command = "blurkit", "fuse", folder, out, "--overwrite", "--align", align
            runs[f"blurkit fuse --align {align}"] = partial(whole_process, *command)
            runs[f"First Run, align {align}"] = partial(first_run, folder, align)
        report(runs)


if __name__ == "__main__":
    main(sys.argv[1])
