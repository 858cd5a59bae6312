"""Time focus stacking beside focusweave, in alternation, on a 15 x 2048 x 2048 RGB stack.

Install the peer first: ``pip install --no-deps focusweave==2.0.0`` (its own OpenCV pin clashes with Qt).
"""

import numpy as np
from focusweave import FocusStackConfig, run
from timing import compare

import napari_blurkit as bk


def main() -> None:
    stack = np.tile(bk.simulate.focus_stack().stack.values, (1, 4, 4, 1))
    calls = {"focusweave": lambda: run(FocusStackConfig(images=list(stack), no_align=True))}
    for method in ("blend", "pyramid", "select"):
        calls[method] = lambda method=method: bk.focus.fuse(stack, method=method)
    calls["blend, as confocal"] = lambda: bk.focus.fuse(stack, optics="confocal")
    # About the least that any method must do.
    calls["maximum projection"] = lambda: bk.focus.project(stack)
    compare(calls)


if __name__ == "__main__":
    main()
