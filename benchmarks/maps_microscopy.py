"""Judge the focus of real and drawn microscope images: ``python benchmarks/maps_microscopy.py FOLDER``.

FOLDER holds ``nuclei_in_focus.tif`` (from the GitHub repository CellProfiler/examples), ``slide_pair/*.png`` (from
mahdihosseini/FQPath) and ``bbbc006/*.tif`` (the Broad Institute's BBBC006, from google/microscopeimagequality).
"""

import sys
import warnings
from pathlib import Path

import numpy as np
from scipy import ndimage

import napari_blurkit as bk

SIDE = 320
SIGMAS = (1, 2, 4, 8)
FIELDS = ((30, 8, 1000), (1, 8, 1000), (300, 8, 1000), (30, 3, 1000), (30, 1, 1000), (10, 25, 1000), (30, 8, 20))
"""The number of cells, their radius in pixels, and the photons in the brightest pixel."""


def draw_cells(count: int, radius: float, rng: np.random.Generator) -> np.ndarray:
    rows, cols = np.indices((SIDE, SIDE))
    field = np.zeros((SIDE, SIDE))
    for row, col in rng.uniform(20, SIDE - 20, (count, 2)):
        cell = np.clip(radius * rng.uniform(0.8, 1.2) + 0.5 - np.hypot(rows - row, cols - col), 0, 1)
        field = np.maximum(field, cell * rng.uniform(0.5, 1))
    return field


def record(light: np.ndarray, photons: float, rng: np.random.Generator) -> np.ndarray:
    return rng.poisson(photons * light / light.max()) + rng.normal(100, 2, light.shape)


def main() -> None:
    folder = Path(sys.argv[1])
    warnings.simplefilter("ignore")  # Some of the blur is beyond the largest radius.
    paths = [folder / "nuclei_in_focus.tif", *sorted(folder.glob("slide_pair/*.png"))]
    paths += sorted(folder.glob("bbbc006/*.tif"))
    print("| Image | Share in focus | By looks alone | Median radius | Blur width |\n|---|---|---|---|---|")
    for path in paths:
        image = bk.io.imread(path).compute()
        shares = [float(bk.maps.in_focus(image, method=method).mean()) for method in ("auto", "combined")]
        radius = float(bk.maps.defocus_radius(image).median())
        width = bk.metrics.blur_width(image)
        print(f"| {path.stem} | {shares[0]:.2f} | {shares[1]:.2f} | {radius:.1f} | {width:.1f} |")

    rng = np.random.default_rng(0)
    print("\n| Cells | Radius | Photons |", " | ".join(f"Sigma {sigma}" for sigma in SIGMAS), "|")
    for count, radius, photons in FIELDS:
        field = draw_cells(count, radius, rng)
        stack = [record(ndimage.gaussian_filter(field, sigma), photons, rng) for sigma in SIGMAS]
        widths = " | ".join(f"{width:.1f}" for width in bk.metrics.blur_width(stack))
        print(f"| {count} | {radius} | {photons} | {widths} |")


if __name__ == "__main__":
    main()
