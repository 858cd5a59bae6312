"""Regenerate the manual's pictures of each kind of blur, before and after: ``python scripts/gallery.py``."""

from pathlib import Path

import numpy as np
from PIL import Image

import napari_blurkit as bk

IMAGES = Path(__file__).parents[1] / "docs" / "images"
SIDE = 180


def pairs():
    """Yield a name, a corner to cut at, and an image before and after."""
    stack = bk.simulate.focus_stack().stack
    yield "focus", (150, 150), stack[12], bk.focus.fuse(stack).image
    stack = bk.simulate.focus_stack(specimen="sheets", slices=32).stack
    sheet = bk.focus.project_surface(stack, bk.focus.find_surface(stack, which="first"), thickness=1, mode="mean")
    yield "sheet", (150, 150), (stack.max("Z") - 100.0) * 0.9, (sheet - 100) * 2.2
    chart = bk.simulate.chart(sigma=3)
    yield "psf", (0, 0), chart, bk.deblur.deconvolve(chart, bk.psf.from_edges(chart).kernel)
    shaken = bk.simulate.shaken().blurred
    yield "shake", (80, 160), shaken, bk.deblur.blind(shaken).image
    frames = bk.simulate.turbulent().frames
    yield "turbulence", (20, 30), frames[0], bk.video.remove_turbulence(frames).image
    streak = bk.simulate.moving().blurred
    yield "streak", (20, 50), streak, bk.motion.deblur_linear(streak).image
    smear = bk.simulate.strobed().blurred / 30_000 * 255
    yield "coded", (20, 30), smear[:, 25:], bk.coded.decode(smear, length=52, prior="sparse")


if __name__ == "__main__":
    for name, (top, left), *images in pairs():
        both = np.hstack([np.asarray(one)[top : top + SIDE, left : left + SIDE] for one in images])
        Image.fromarray(both.clip(0, 255).astype(np.uint8)).save(IMAGES / f"which-{name}.jpg", quality=90)
