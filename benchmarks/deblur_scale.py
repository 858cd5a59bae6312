"""Time 3-D Richardson-Lucy beside scikit-image's, and measure its peak memory as volumes grow. Linux only."""

from itertools import product

import numpy as np
from focus_scale import measure
from focus_scenes import diffraction_psf
from skimage.restoration import richardson_lucy
from timing import compare

import napari_blurkit as bk

DISTANCE = np.sqrt(np.square(np.indices((17,) * 3, np.float32) - 8).sum(0))
KERNELS = {
    "Gaussian": np.exp(-(DISTANCE**2) / 8),
    "not separable": np.exp(-DISTANCE),
    "widefield": diffraction_psf(0.1, 0.25, depth=31, side=49),
}
PSFS = {
    "Gaussian": "np.exp(-np.square(np.indices((9,) * 3) - 4).sum(0) / 2)",
    "widefield": "bk.psf.widefield(like=volume, numerical_aperture=1.4, refractive_index=1.515, wavelength=520, "
    "pixel_size=0.09, z_step=0.25)",
}
LAZY = """
import dask.array as da, numpy as np, napari_blurkit as bk
start = time.perf_counter()
volume = da.random.default_rng(0).integers(0, 4096, {shape}, dtype="uint16", chunks={chunks})
psf = PSF
bk.io.imwrite("restored.ome.tif", bk.deblur.deconvolve(volume, psf, method="richardson_lucy", iterations=3))
"""


def main() -> None:
    volume = np.random.default_rng(0).random((32, 256, 256), np.float32)
    for name, kernel in KERNELS.items():
        psf = kernel / kernel.sum()
        compare(
            {
                "scikit-image": lambda psf=psf: richardson_lucy(volume, psf, 10),
                name: lambda psf=psf: bk.deblur.deconvolve(volume, psf, method="richardson_lucy", iterations=10),
            }
        )
    print("| PSF | Volume | Seconds | Peak MB |\n|---|---|---|---|")
    for name, shape in product(PSFS, ((64, 1024, 1024), (128, 2048, 2048))):
        seconds, megabytes = measure(LAZY.replace("PSF", PSFS[name]), shape, (1, *shape[1:]))
        print(f"| {name} | {' x '.join(map(str, shape))} | {seconds:.0f} | {megabytes:.0f} |", flush=True)


if __name__ == "__main__":
    main()
