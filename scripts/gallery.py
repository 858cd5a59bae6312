"""Regenerate the manual's before-and-after pictures from the built-in samples: ``python scripts/gallery.py [NAME]``."""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

import napari_blurkit as bk

IMAGES = Path(__file__).parents[1] / "docs" / "images"
PANEL_SIDE = 340
THUMBNAIL_SIDE = 180
TITLE_HEIGHT = 26
COLOUR_BAR_WIDTH = 60
GAP = 6
DPI = 100


class Panel(NamedTuple):
    """One labelled image. A colour map other than grey gets a colour bar."""

    title: str
    image: Any
    limits: tuple[float, float] = (0, 255)
    colormap: str = "gray"


def focus():
    """Compare the sharpest slice of a tissue section with the fused stack."""
    stack = bk.simulate.focus_stack().stack
    best = round(float(bk.focus.best_plane(stack)))
    fused = bk.focus.fuse(stack).image
    crop = np.s_[20:360, 160:500]
    return Panel("Before: the sharpest slice", stack[best][crop]), Panel("After: the fused stack", fused[crop])


def sheet():
    """Compare the maximum projection of two sheets with the first sheet alone, each at its own contrast."""
    stack = bk.simulate.focus_stack(specimen="sheets", slices=32).stack
    height = bk.focus.find_surface(stack, which="first")
    crop = np.s_[100:440, 100:440]
    maximum = stack.max("Z")[crop]
    projected = bk.focus.project_surface(stack, height, thickness=1, mode="mean")[crop]
    return (
        Panel("Before: maximum projection", maximum, full_range(maximum)),
        Panel("After: the first sheet alone", projected, full_range(projected)),
    )


def heights():
    """Compare one slice of a metal part with its levelled height map."""
    stack = bk.simulate.machined_part().stack
    fusion = bk.focus.fuse(stack)
    base = [(20, 20), (20, 220), (220, 220), (220, 20)]
    levelled = bk.topography.level(fusion.height, regions=[base], confidence=fusion.confidence)
    return Panel("Before: one slice", stack[7]), Panel("After: levelled height (µm)", levelled, (-9, 15), "viridis")


def maps():
    """Compare a partly focused section with its radius of defocus."""
    image = bk.simulate.defocused().blurred
    radius = bk.maps.defocus_radius(image)
    return Panel("Before: a partly focused image", image), Panel("After: defocus radius (px)", radius, (0, 8), "magma")


def measures():
    """Compare the first slice of a stack with the slice that is found to be the sharpest."""
    stack = bk.simulate.focus_stack(specimen="fluorescence").stack.sel(C="fibres")
    best = round(float(bk.focus.best_plane(stack)))
    crop = np.s_[100:440, 100:440]
    limits = full_range(stack[best])
    return (
        Panel("Before: the first slice", stack[0][crop], limits),
        Panel(f"After: the best plane, slice {best}", stack[best][crop], limits),
    )


def beads():
    """Compare a stack of beads with their average."""
    stack = bk.simulate.beads()
    kernel = np.asarray(bk.psf.from_points(stack).kernel)
    from_above = stack.max("Z")
    middle = len(kernel) // 2
    return (
        Panel("Before: beads, from above", from_above, (float(from_above.min()), float(from_above.max()))),
        Panel("After: their PSF, enlarged", kernel[middle], (0, kernel.max())),
    )


def psf():
    """Compare a soft chart with its deconvolution by the PSF of its own edges."""
    chart = bk.simulate.chart(sigma=3)
    restored = bk.deblur.deconvolve(chart, bk.psf.from_edges(chart).kernel)
    return Panel("Before", chart[:180, :180]), Panel("After", restored[:180, :180])


def drift():
    """Compare the mean over time of a drifting series with that of the stabilized one."""
    lapse = bk.simulate.confocal_time_lapse()
    steady = bk.video.stabilize(lapse, motion="shift").video
    covered = np.s_[:236, 20:]
    before, after = (series.sel(C="filaments").mean("T").max("Z")[covered] for series in (lapse, steady))
    limits = full_range(after)
    return Panel("Before: mean of 8 time points", before, limits), Panel("After: the same, stabilized", after, limits)


def log():
    """Compare a shaken picture with its restoration by a gyroscope's log."""
    recording = bk.simulate.moving(system="gyroscope")
    restored = bk.motion.deblur_log(recording.blurred, **recording.given).image
    return Panel("Before: the camera turned", recording.blurred), Panel("After: restored by the log", restored)


def deconvolve():
    """Compare one slice of a widefield stack before and after deconvolution, each at its own contrast."""
    stack = bk.simulate.widefield_stack()
    restored = bk.deblur.deconvolve(stack)
    return (
        Panel("Before: one widefield slice", stack[16], full_range(stack[16])),
        Panel("After: deconvolved", restored[16], full_range(restored[16])),
    )


def shake():
    """Compare a shaken photograph with its blind deconvolution."""
    shaken = bk.simulate.shaken().blurred
    restored = bk.deblur.blind(shaken).image
    crop = np.s_[20:320, 100:400]
    return Panel("Before: a shaken photograph", shaken[crop]), Panel("After: blind deconvolution", restored[crop])


def gamma():
    """Blur a photograph's light, and compare its restoration with and without allowing for the transfer curve."""
    scene = bk.simulate.shaken()
    light = (scene.image.values / 255) ** 2.2
    blurred = np.round(255 * ndimage.convolve(light, np.asarray(scene.kernel)) ** (1 / 2.2))
    crop = np.s_[60:260, 150:350]
    as_stored, as_light = (bk.deblur.deconvolve(blurred, scene.kernel, gamma=value)[crop] for value in (1, 2.2))
    return Panel("Deblurred as it is stored", as_stored), Panel("Deblurred in linear light", as_light)


def turbulence():
    """Compare one frame of a turbulent video with the restored image."""
    frames = bk.simulate.turbulent().frames
    restored = bk.video.remove_turbulence(frames).image
    return Panel("Before: one frame", frames[0]), Panel("After: restored from all frames", restored)


def streak():
    """Compare a straight streak with its restoration."""
    blurred = bk.simulate.moving().blurred
    restored = bk.motion.deblur_linear(blurred).image
    return Panel("Before: a straight streak", blurred), Panel("After: restored", restored)


def coded():
    """Compare a strobed smear with the decoded object."""
    smear = bk.simulate.strobed().blurred
    decoded = bk.coded.decode(smear, length=52, prior="sparse")
    white = 30_000  # In electrons.
    under_the_object = smear[:, 25 : 25 + decoded.shape[1]]
    return Panel("Before: a coded smear", under_the_object, (0, white)), Panel("After: decoded", decoded, (0, white))


PAIRS = (focus, sheet, heights, maps, measures, beads, drift, log, deconvolve, shake, gamma, turbulence, streak, coded)
THUMBNAIL_CORNERS = {
    focus: (10, 150),
    sheet: (50, 50),
    psf: (0, 0),
    shake: (60, 60),
    turbulence: (20, 30),
    streak: (20, 50),
    coded: (20, 30),
}
"""Where the small pictures of "Which tool for which blur" are cut from each panel."""


def full_range(image) -> tuple[float, float]:
    """Return contrast limits that leave out the few darkest and brightest pixels."""
    low, high = np.percentile(image, [0.5, 99.8])
    return low, high


def thumbnail(panel: Panel, top: int, left: int) -> Panel:
    """Cut a small square from a panel, and shorten its title to "Before" or "After"."""
    square = panel.image[top : top + THUMBNAIL_SIDE, left : left + THUMBNAIL_SIDE]
    return panel._replace(title=panel.title.partition(":")[0], image=square)


def save(panels, side: int, name: str) -> None:
    """Draw two panels side by side. Pixels without a value are white."""
    has_colour_bar = panels[1].colormap != "gray"
    width = 2 * side + GAP + (COLOUR_BAR_WIDTH if has_colour_bar else 0)
    rows, columns = panels[0].image.shape[:2]
    panel_height = round(side * rows / columns)
    height = panel_height + TITLE_HEIGHT
    figure = Figure(figsize=(width / DPI, height / DPI), dpi=DPI)

    for index, panel in enumerate(panels):
        left = index * (side + GAP)
        axes = figure.add_axes((left / width, 0, side / width, panel_height / height))
        low, high = panel.limits
        shown = axes.imshow(np.asarray(panel.image), cmap=panel.colormap, vmin=low, vmax=high)
        axes.set_title(panel.title, fontsize=11)
        axes.set_axis_off()
    if has_colour_bar:
        figure.colorbar(shown, cax=axes.inset_axes((1.03, 0.03, 0.04, 0.94)))
    figure.savefig(IMAGES / f"{name}.jpg", pil_kwargs={"quality": 88})


def main() -> None:
    """Make the pictures that are named on the command line, or all of them."""
    for make in dict.fromkeys([*PAIRS, *THUMBNAIL_CORNERS]):
        name = make.__name__
        if sys.argv[1:] and name not in sys.argv[1:]:
            continue
        panels = make()
        if make in PAIRS:
            save(panels, PANEL_SIDE, f"{name}-before-after")
        if make in THUMBNAIL_CORNERS:
            small = [thumbnail(panel, *THUMBNAIL_CORNERS[make]) for panel in panels]
            save(small, THUMBNAIL_SIDE, f"which-{name}")


if __name__ == "__main__":
    main()
