"""Score and time the PSF measurements: ``python benchmarks/psf_quality.py EDGE BEADS``.

EDGE is ``h_edge.tif`` from Burns's sfrmat3, and BEADS is ``Bead_Image1_crop.tif`` by Nitzsche and Haase.
"""

import sys

import numpy as np
import skimage
from scipy import ndimage
from timing import compare

import napari_blurkit as bk

PHOTOGRAPHS = ("camera", "astronaut", "coffee", "coins", "rocket", "chelsea")
ADDED_SIGMAS = (2, 3, 6)
NATIVE_SIGMA = 0.7
"""The blur that a photograph is taken to have already, in pixels."""
NOISE_SIGMA = 1.5


def load_grey(name):
    return np.atleast_3d(getattr(skimage.data, name)()).mean(-1)


def degrade(image, sigma, rng):
    return rng.normal(ndimage.gaussian_filter(image, sigma), NOISE_SIGMA)


def score_photographs(rng):
    print("| Picture |", " | ".join(f"Sigma {sigma}" for sigma in ADDED_SIGMAS), "|")
    print("|---" * (1 + len(ADDED_SIGMAS)) + "|")
    for name in PHOTOGRAPHS:
        cells = []
        for sigma in ADDED_SIGMAS:
            fit = bk.psf.from_edges(degrade(load_grey(name), sigma, rng))
            error = fit.sigma / np.hypot(sigma, NATIVE_SIGMA) - 1
            remark = "" if fit.reliable else ", poor"
            cells.append(f"{error:+.0%} (± {fit.sigma_error / fit.sigma:.0%}{remark})")
        print(f"| {name} |", " | ".join(cells), "|")


def score_chart():
    errors = []
    for sigma in (1, 2, 4, 8):
        fit = bk.psf.from_edges(bk.simulate.chart(sigma=sigma))
        errors.append(abs(fit.sigma / sigma - 1))
    print(f"The chart's worst error is {max(errors):.1%}.")


def time_against_canny(rng):
    image = degrade(np.tile(load_grey("camera"), (2, 2)), 3, rng) / 255
    compare({"Canny": lambda: skimage.feature.canny(image), "from_edges": lambda: bk.psf.from_edges(image)})


def main() -> None:
    edge_path, beads_path = sys.argv[1:3]
    rng = np.random.default_rng(0)
    score_photographs(rng)
    score_chart()
    print(bk.psf.slanted_edge(bk.io.imread(edge_path)))
    print(bk.psf.from_points(bk.io.imread(beads_path)))
    time_against_canny(rng)


if __name__ == "__main__":
    main()
