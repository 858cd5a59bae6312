"""Time focus stacking beside focusweave, in alternation, on a 15 x 2048 x 2048 RGB stack.

Install the peer first: ``pip install --no-deps focusweave==2.0.0`` (its own OpenCV pin clashes with Qt).
"""

import time

import numpy as np
from focusweave import FocusStackConfig, run

import napari_blurkit as bk

ROUNDS = 5


def seconds(call) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def main() -> None:
    stack = np.tile(bk.simulate.focus_stack().stack.values, (1, 4, 4, 1))
    calls = {"focusweave": lambda: run(FocusStackConfig(images=list(stack), no_align=True))}
    for method in ("blend", "pyramid", "select"):
        calls[method] = lambda method=method: bk.focus.fuse(stack, method=method)
    # The first round compiles and warms up, and is not counted.
    times = np.array([[seconds(call) for call in calls.values()] for _ in range(1 + ROUNDS)])[1:]
    print("| Method | Seconds | Times as fast as focusweave |\n|---|---|---|")
    for name, column in zip(calls, times.T, strict=True):
        print(f"| {name} | {np.median(column):.2f} | {np.median(times[:, 0] / column):.1f} |")


if __name__ == "__main__":
    main()
