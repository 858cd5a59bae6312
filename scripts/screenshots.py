"""Regenerate the manual's pictures of the viewer: ``sh scripts/with-screen python scripts/screenshots.py [NAME]``."""

import re
import sys
import time
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import napari
import numpy as np
from PIL import Image
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import QApplication

import napari_blurkit as bk

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"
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
        QApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)  # Or old sliders show through new ones.
        time.sleep(0.01)
        if was_busy or dock.jobs.busy:
            quiet_since = time.monotonic()


def open_dock(viewer, title: str):
    """Open a dock, as its entry in the Plugins menu does."""
    _, dock = viewer.window.add_plugin_dock_widget("napari-blurkit", title)
    settle(dock)
    return dock


def run(dock) -> None:
    """Press Run, and raise its error if it fails."""
    dock.run_button.native.click()
    dock.wait()
    settle(dock)


def set_scene(viewer, title: str, sample: str, task: str, actions: list[str]) -> None:
    """Open one dock on one sample, and act in it."""
    dock = open_dock(viewer, title)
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


def steady_time_lapse(viewer) -> None:
    """Follow the tutorial on a time-lapse."""
    viewer.open_sample("napari-blurkit", "time_lapse")
    run(open_dock(viewer, "Focus stack"))
    dock = open_dock(viewer, "Video")
    dock.task.native.setCurrentText("Stabilize")
    dock.options.motion.value = "shift"
    run(dock)
    viewer.dims.set_current_step(0, 7)
    settle(dock)


def fuse_plate(viewer) -> None:
    """Follow the tutorial on a plate, whose first block of code makes the folder."""
    page = (IMAGES.parent / "tutorials" / "plate.md").read_text(encoding="utf-8")
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0], {})
    dock = open_dock(viewer, "Batch")
    dock.input.line_edit.value = "plate"
    dock.output.line_edit.value = "fused"
    run(dock)
    viewer.open("fused/A01_s1.ome.tif", plugin="napari-blurkit")
    settle(dock)


def measure_beads(viewer):
    """Follow the first half of the tutorial on deconvolution."""
    viewer.open_sample("napari-blurkit", "widefield_beads")
    dock = open_dock(viewer, "PSF")
    dock.task.native.setCurrentText("From beads or stars")
    run(dock)
    return dock


def deconvolve_by_beads(viewer) -> None:
    """Follow all of the tutorial on deconvolution."""
    dock = measure_beads(viewer)
    dock.save(Path("psf.ome.tif"))
    settle(dock)
    viewer.layers.clear()
    viewer.open_sample("napari-blurkit", "widefield")
    viewer.open("psf.ome.tif", plugin="napari-blurkit")
    dock = open_dock(viewer, "Deblur")
    dock.options.iterations.value = 20
    run(dock)
    dock.comparer.choice.value = "result beside source"
    settle(dock)
    # Zoom in on the two cells, which take up two thirds of the view. The PSF has the rest.
    *others, x = viewer.scene.camera.center
    viewer.scene.camera.center = (*others, x + np.ptp(viewer.layers["psf"].extent.world[:, -1]) / 2)
    viewer.scene.camera.zoom *= 1.5
    settle(dock)


TUTORIALS = {
    "time-lapse-dock": steady_time_lapse,
    "batch-dock": fuse_plate,
    "beads-dock": measure_beads,
    "beads-deconvolve-dock": deconvolve_by_beads,
}


def main() -> None:
    """Take the pictures."""
    IMAGES.mkdir(exist_ok=True)
    for name in sys.argv[1:] or [*SCENES, *TUTORIALS]:
        with TemporaryDirectory() as folder, chdir(folder):
            viewer = napari.Viewer()
            viewer.window.resize(1280, 760)
            if name in TUTORIALS:
                TUTORIALS[name](viewer)
            else:
                set_scene(viewer, *SCENES[name])
            picture = viewer.window.screenshot(canvas_only=False, flash=False)
            Image.fromarray(picture[..., :3]).save(IMAGES / f"{name}.jpg", quality=80, optimize=True)
            viewer.close()


if __name__ == "__main__":
    main()
