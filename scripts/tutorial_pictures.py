"""Regenerate the picture at the top of each tutorial: ``python scripts/tutorial_pictures.py [NAME]``."""

import sys
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

import napari_blurkit as bk

IMAGES = Path(__file__).parents[1] / "docs" / "images"
WIDTH = 9.6
"""In inches, of 100 pixels each."""
OFFSET = 100
"""What the simulated cameras record without light."""


def scaled(image, low: float, high: float):
    """Map the values from `low` to `high` onto 0 to 1."""
    return np.clip((np.asarray(image, float) - low) / (high - low), 0, 1)


def magenta_and_green(channels, highs: tuple[float, float]):
    """Colour two channels as the viewer does."""
    magenta, green = (scaled(channel, OFFSET, high) for channel, high in zip(channels, highs, strict=True))
    return np.dstack([magenta, green, magenta])


def save_row(name: str, panels: dict) -> None:
    """Save square pictures side by side, each under its title. Their values run from 0 to 1."""
    figure = Figure(figsize=(WIDTH, WIDTH / len(panels) + 0.4), layout="constrained")
    for axes, (title, picture) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(IMAGES / f"tutorial-{name}.jpg", dpi=100, pil_kwargs={"quality": 88})


def fusion() -> None:
    """Show a slice, the fused image and the height."""
    stack = bk.simulate.focus_stack().stack
    fused = bk.focus.fuse(stack)
    height = colormaps["turbo"](scaled(fused.height, 0, float(stack["Z"].max())))
    save_row("fusion", {"One slice": stack[11] / 255, "Fused": fused.image / 255, "Height map": height})


def time_lapse() -> None:
    """Show three ways to flatten the first time point, with one contrast."""
    stack = bk.simulate.confocal_time_lapse()[0]
    images = {"One slice": stack[5], "Maximum projection": stack.max("Z"), "Fused": bk.focus.fuse(stack).image}
    save_row("time-lapse", {title: magenta_and_green(image, (260, 200)) for title, image in images.items()})


def plate() -> None:
    """Show the four fused sites."""
    sample = bk.simulate.focus_stack(specimen="fluorescence", slices=7).stack
    corners = {"A01_s1": (0, 0), "A01_s2": (0, 256), "A02_s1": (256, 0), "A02_s2": (256, 256)}
    panels = {}
    for name, (top, left) in corners.items():
        fused = bk.focus.fuse(sample[:, :, top : top + 256, left : left + 256]).image
        panels[name] = magenta_and_green(fused, (480, 480))
    save_row("plate", panels)


def deconvolution() -> None:
    """Show a section across the cell and one along Z, before and after."""
    cell = bk.simulate.widefield_stack()
    psf = bk.psf.from_points(bk.simulate.widefield_beads()).kernel
    restored = bk.deblur.deconvolve(cell, psf, iterations=20)
    z_step, pixel_size = float(cell["Z"][1]), float(cell["X"][1])

    figure = Figure(figsize=(7, 5.8), layout="constrained")
    columns = figure.subplots(2, 2, height_ratios=(float(cell["Y"][-1]), float(cell["Z"][-1]))).T
    for (above, side), title, stack in zip(columns, ("Recorded", "Deconvolved"), (cell, restored), strict=True):
        shown = scaled(stack, OFFSET, float(stack.quantile(0.998)))
        above.imshow(shown[16], cmap="gray", vmin=0, vmax=1)
        above.set_title(f"{title}, one slice")
        side.imshow(shown[:, 96], cmap="gray", vmin=0, vmax=1, aspect=z_step / pixel_size)
        side.set_title("From the side")
        above.set_axis_off()
        side.set_axis_off()
    figure.savefig(IMAGES / "tutorial-deconvolution.jpg", dpi=100, pil_kwargs={"quality": 88})


def epithelium() -> None:
    """Show the maximum projection, and each sheet alone."""
    stack = bk.simulate.focus_stack(specimen="sheets", slices=32).stack
    panels = {"Maximum projection": scaled(stack.max("Z"), OFFSET, 380)}
    for which, high in (("first", 240), ("last", 380)):
        height = bk.focus.find_surface(stack, which=which)
        sheet = bk.focus.project_surface(stack, height, thickness=1, mode="mean")
        panels[f"The {which} sheet"] = scaled(sheet, OFFSET, high)
    save_row("epithelium", panels)


def turbulence() -> None:
    """Show a frame, the mean of all frames, and the restored image."""
    frames = bk.simulate.turbulent().frames
    restored = bk.video.remove_turbulence(frames).image
    images = {"One frame": frames[0], "Average of 50 frames": frames.mean("T"), "Restored": restored}
    save_row("turbulence", {title: scaled(image, 0, 255) for title, image in images.items()})


def cluster() -> None:
    """Draw who hands what to whom."""
    figure = Figure(figsize=(WIDTH, 2.4))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 10), ylim=(-1, 1))
    axes.set_axis_off()
    places = {
        "Your script": (0.9, 0),
        "Scheduler": (3.5, 0),
        "Worker 1": (6.1, 0.6),
        "Worker 2": (6.1, -0.6),
        "series.ome.zarr": (8.9, 0),
    }
    boxes = {}
    for name, place in places.items():
        style = {"boxstyle": "round,pad=0.7", "facecolor": "#e3ecf7", "edgecolor": "#35506e"}
        boxes[name] = axes.text(*place, name, ha="center", va="center", size=12, bbox=style).get_bbox_patch()

    arrows = [("Your script", "Scheduler", "the plan")]
    for worker in ("Worker 1", "Worker 2"):
        arrows += [("Scheduler", worker, "tasks"), ("series.ome.zarr", worker, "chunks")]
    for start, end, label in arrows:
        style = {"arrowstyle": "-|>", "color": "#35506e", "patchA": boxes[start], "patchB": boxes[end]}
        axes.annotate("", places[end], places[start], arrowprops=style)
        x, y = np.mean([places[start], places[end]], axis=0)
        axes.text(x, y + np.copysign(0.16, y), label, ha="center", va="center", size=11)
    figure.savefig(IMAGES / "tutorial-cluster.png", dpi=100)


if __name__ == "__main__":
    for draw in (fusion, time_lapse, plate, deconvolution, epithelium, turbulence, cluster):
        if draw.__name__ in sys.argv[1:] or not sys.argv[1:]:
            draw()
