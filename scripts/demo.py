"""Fuse the sample stack into a folder, with a before/after picture, and open napari on it if there is a screen."""

import os
import sys
from pathlib import Path

import numpy as np

import napari_blurkit as bk


def main(folder: Path) -> None:
    """Write the results into `folder`."""
    stack = bk.simulate.focus_stack().stack
    fusion = bk.focus.fuse(stack)
    before_after = np.hstack([stack[len(stack) // 2], np.full((stack.sizes["Y"], 8, 3), 255, np.uint8), fusion.image])
    files = {"fused.ome.tif": fusion.image, "height.ome.tif": fusion.height, "before-after.png": before_after}
    for name, image in files.items():
        bk.io.imwrite(folder / name, image, overwrite=True)
        print("Wrote", folder / name)

    if sys.platform == "linux" and not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        print("There is no screen, so napari stays closed.")
        return
    import napari

    viewer = napari.Viewer()
    viewer.open_sample("napari-blurkit", "tissue")
    _, dock = viewer.window.add_plugin_dock_widget("napari-blurkit", "Focus stack")
    dock.run()
    napari.run()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
