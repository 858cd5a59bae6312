"""Regenerate the manual's pictures of the viewer: ``sh scripts/with-screen python scripts/screenshots.py [NAME]``."""

import sys
import time
from pathlib import Path

import napari
from PIL import Image
from qtpy.QtWidgets import QApplication

import napari_blurkit as bk

IMAGES = Path(__file__).parents[1] / "docs" / "images"
SCENES = {
    "focus-dock": ("Focus stack", "tissue", "", ["run_button"]),
    "focus-surface": ("Focus stack", "tissue", "", ["run_button", "surface_button"]),
    "focus-beside": ("Focus stack", "confocal", "", ["run_button", "result beside maximum projection"]),
    "sheet-dock": ("Sheet", "sheets", "", ["which first", "run_button", "slice 11"]),
    "heights-dock": ("Heights", "part", "", ["fuse", "draw_button", "line"]),
    "maps-dock": ("Blur map", "uneven", "Defocus radius", ["run_button"]),
    "measure-dock": ("Measure", "fluorescence", "", ["run_button"]),
    "psf-dock": ("PSF", "chart", "", ["run_button"]),
    "deconvolve-dock": ("Deblur", "widefield", "", ["run_button", "result beside source"]),
    "deblur-dock": ("Deblur", "shaken", "Find the blur and undo it", ["run_button"]),
    "video-dock": ("Video", "turbulent", "", ["run_button"]),
    "motion-dock": ("Motion", "rolled", "Nothing: the camera shook", ["run_button"]),
    "coded-dock": ("Coded exposure", "smear", "", ["run_button"]),
}


def settle(dock) -> None:
    """Let the dock finish and the window draw."""
    quiet_since = time.monotonic()
    while time.monotonic() - quiet_since < 1.5:
        was_busy = dock.jobs.busy
        QApplication.processEvents()
        time.sleep(0.01)
        if was_busy or dock.jobs.busy:
            quiet_since = time.monotonic()


def main() -> None:
    """Take the pictures."""
    IMAGES.mkdir(exist_ok=True)
    for name in sys.argv[1:] or SCENES:
        title, sample, task, actions = SCENES[name]
        viewer = napari.Viewer()
        viewer.window.resize(1280, 760)
        _, dock = viewer.window.add_plugin_dock_widget("napari-blurkit", title)
        settle(dock)
        viewer.open_sample("napari-blurkit", sample)
        dock.task.native.setCurrentText(task)
        for action in actions:
            if action.endswith("_button"):
                getattr(dock, action).native.click()
            elif action == "which first":
                dock.options.which.value = "first"
            elif action == "slice 11":
                viewer.dims.set_current_step(0, 11)
            elif action == "fuse":
                _, height, _ = bk.plugin.apply(viewer, bk.focus.fuse, viewer.layers[0])
                height.visible = True
                height.opacity = 0.7
            elif action == "line":
                viewer.layers["shapes"].add_lines([[(384, 10), (384, 500)]], edge_color="yellow", edge_width=3)
            else:
                dock.comparer.choice.value = action
            settle(dock)
        picture = viewer.window.screenshot(canvas_only=False, flash=False)
        Image.fromarray(picture[..., :3]).save(IMAGES / f"{name}.jpg", quality=88)
        viewer.close()


if __name__ == "__main__":
    main()
