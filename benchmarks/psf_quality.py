"""Score and time the PSF measurements: ``python benchmarks/psf_quality.py EDGE BEADS``.

EDGE is ``h_edge.tif`` from Burns's sfrmat3, and BEADS is ``Bead_Image1_crop.tif`` by Nitzsche and Haase.
"""

import sys

import numpy as np
import skimage
from scipy import ndimage
from timing import compare

import napari_blurkit as bk

PICTURES = ("camera", "astronaut", "coffee", "coins", "rocket", "chelsea")
OWN_SIGMA = 0.7


def grey(name):
    return np.atleast_3d(getattr(skimage.data, name)()).mean(-1)


def main() -> None:
    rng, sigmas = np.random.default_rng(0), (2, 3, 6)
    print("| Picture |", " | ".join(f"Sigma {sigma}" for sigma in sigmas), "|\n" + "|---" * 4 + "|")
    for name in PICTURES:
        cells = []
        for sigma in sigmas:
            fit = bk.psf.from_edges(rng.normal(ndimage.gaussian_filter(grey(name), sigma), 1.5))
            error = fit.sigma / np.hypot(sigma, OWN_SIGMA) - 1
            cells.append(f"{error:+.0%} (± {fit.sigma_error / fit.sigma:.0%}{', poor' * (not fit.reliable)})")
        print(f"| {name} |", " | ".join(cells), "|")
    errors = [bk.psf.from_edges(bk.simulate.chart(sigma=sigma)).sigma / sigma - 1 for sigma in (1, 2, 4, 8)]
    print(f"The chart's worst error is {np.abs(errors).max():.1%}.")
    print(bk.psf.slanted_edge(bk.io.imread(sys.argv[1])), bk.psf.from_points(bk.io.imread(sys.argv[2])), sep="\n")

    large = rng.normal(ndimage.gaussian_filter(np.tile(grey("camera"), (2, 2)), 3), 1.5) / 255
    compare({"Canny": lambda: skimage.feature.canny(large), "from_edges": lambda: bk.psf.from_edges(large)})


if __name__ == "__main__":
    main()
