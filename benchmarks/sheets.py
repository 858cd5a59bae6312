"""Measure `find_surface` and `project_surface` beside `fuse` and a maximum projection.

``python benchmarks/sheets.py [FOLDER]``. FOLDER holds ``stack.tif``, the test epithelium of EpiTools (the GitHub
repository epitools/epitools), and ``surface.npz`` with the "height" that EpiTools finds in it. Memory needs Linux.
"""

import sys
from pathlib import Path

import numpy as np
import tifffile
from focus_scale import measure
from scipy import ndimage, spatial
from timing import compare

import napari_blurkit as bk

SIDE = 256
SEEDS = range(100, 105)
SCENES = {
    "The second sheet twice as bright": {},
    "The second sheet half as bright": {"second": 0.5},
    "4 photons on a wall": {"photons": 4},
    "Three times as steep": {"relief": 40},
    "Cells 50 pixels across": {"cells": 25},
    "40 specks, 3 times as bright as a wall": {"specks": 40, "speck": 3},
    "Walls that run on below the junctions": {"lateral": 0.3, "gap": 16},
}
SIZES = [(10, 20, 1024, 1024), (100, 20, 1024, 1024), (1, 20, 12288, 12288)]
LAZY = """
import dask.array as da, numpy as np, napari_blurkit as bk
noise = np.random.default_rng(0).integers(0, 100, (20, 1024, 1024), "uint16")
def chunk(block_id):
    _, z, _, tile = block_id
    sheet = 10 + 5 * np.sin((1024 * tile + np.arange(1024)) / 400)
    return (noise[z] + (200 * np.exp(-((z - sheet) ** 2) / 3)).astype("uint16"))[None, None]
stack = da.map_blocks(chunk, chunks=da.core.normalize_chunks({chunks}, {shape}), meta=noise[None, :0])
start = time.perf_counter()
height = bk.focus.find_surface(stack, axes="TZYX")
bk.io.imwrite("sheet.ome.tif", bk.focus.project_surface(stack, height, thickness=2, axes="TZYX"), axes="TYX")
"""


def walls(rng, cells):
    pixels = np.moveaxis(np.indices((SIDE, SIDE)), 0, -1)
    distances, _ = spatial.KDTree(rng.uniform(0, SIDE, (cells, 2))).query(pixels, 2)
    return np.exp(-0.5 * ((distances[..., 1] - distances[..., 0]) / 2.4) ** 2)


def scene(seed, second=2, photons=100, relief=14, cells=130, specks=12, speck=15, lateral=0, gap=7):
    """Return a stack of two sheets with debris, and the first one's height and walls."""
    rng = np.random.default_rng(seed)
    hills = ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), 50)
    height = 6 + relief * (hills - hills.min()) / np.ptp(hills)
    z, y, x = np.ogrid[: relief + gap + 14, :SIDE, :SIDE]
    first = walls(rng, cells)
    light = first * np.maximum(np.exp(-((z - height) ** 2) / 3), lateral * (abs(z - height - 5) < 5))
    light += second * walls(rng, cells // 3) * np.exp(-((z - height - gap) ** 2) / 3)
    for k, i, j in rng.uniform(0, light.shape, (specks, 3)):
        light += speck * np.exp(-((z - k) ** 2) / 3) * np.exp(-((y - i) ** 2 + (x - j) ** 2) / 18)
    return (100 + rng.poisson(3 + photons * light)).astype(np.uint16), height, first


def scores(seed, **options):
    stack, truth, first = scene(seed, **options)
    height = bk.focus.find_surface(stack, which="first")
    fusion = bk.focus.fuse(stack)
    images = (bk.focus.project_surface(stack, height, thickness=2), fusion.image, stack.max(0))
    correlations = [np.corrcoef(image.ravel(), first.ravel())[0, 1] for image in images]
    return [np.abs(height - truth).mean(), np.abs(fusion.height - truth).mean(), *correlations]


def main() -> None:
    print("| Scene | Height error | Of `fuse` | Correlation | Of `fuse` | Of the maximum |\n" + "|---" * 6 + "|")
    for name, options in SCENES.items():
        means = np.mean([scores(seed, **options) for seed in SEEDS], 0)
        print(f"| {name} | {' | '.join(f'{mean:.2f}' for mean in means)} |")
    for folder in map(Path, sys.argv[1:]):
        stack, theirs = tifffile.imread(folder / "stack.tif"), np.load(folder / "surface.npz")["height"]
        for name, height in (("find_surface", bk.focus.find_surface(stack)), ("fuse", bk.focus.fuse(stack).height)):
            step = max(np.abs(np.diff(height, axis=axis)).max() for axis in (0, 1))
            print(f"{name}: {np.abs(height - theirs).mean():.2f} slices from EpiTools, largest step {step:.2f}")

    sample = bk.simulate.focus_stack(specimen="sheets", slices=32).stack.values
    stack = np.pad(sample, ((0, 0), (0, 1536), (0, 1536)), "symmetric")
    compare(
        {
            "fuse": lambda: bk.focus.fuse(stack),
            "find_surface": lambda: bk.focus.find_surface(stack),
            "both": lambda: bk.focus.project_surface(stack, bk.focus.find_surface(stack), thickness=2),
        }
    )
    print("| Stack | Seconds | Peak MB |\n|---|---|---|")
    for shape in SIZES:
        seconds, megabytes = measure(LAZY, shape, (1, 1, 1024, 1024))
        print(f"| {' x '.join(map(str, shape))} | {seconds:.1f} | {megabytes:.0f} |")


if __name__ == "__main__":
    main()
