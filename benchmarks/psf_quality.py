"""Score and time the PSF measurements: ``python benchmarks/psf_quality.py EDGE BEADS``.

EDGE is ``h_edge.tif`` from Burns's sfrmat3, and BEADS is ``Bead_Image1_crop.tif`` by Nitzsche and Haase.
"""

import sys
import time

import numpy as np
import skimage
import xarray as xr
from scipy import ndimage, signal
from timing import compare

import napari_blurkit as bk

PHOTOGRAPHS = ("camera", "astronaut", "coffee", "coins", "rocket", "chelsea")
ADDED_SIGMAS = (2, 3, 6)
NATIVE_SIGMA = 0.7
"""The blur that a photograph is taken to have already, in pixels."""
NOISE_SIGMA = 1.5

OIL = {"numerical_aperture": 1.4, "wavelength": 520, "refractive_index": 1.515}
VOXEL = {"pixel_size": 0.1, "z_step": 0.25}
BEAD_PEAKS = (300, 3000)
"""In photons."""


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


def richardson_lucy(stack, psf, iterations=40):
    """Restore with no assumption about what lies beyond the stack, independently of Blurkit's own solver."""
    mirrored = np.flip(psf)
    seen = signal.fftconvolve(np.ones_like(stack), mirrored).clip(1e-3)
    estimate = np.full(seen.shape, stack.mean(), np.float32)
    for _ in range(iterations):
        blurred = signal.fftconvolve(estimate, psf, "valid").clip(1e-3)
        estimate *= signal.fftconvolve(stack / blurred, mirrored).clip(0) / seen
    inner = [slice(side // 2, side // 2 + size) for side, size in zip(psf.shape, stack.shape, strict=True)]
    return estimate[*inner]


def score_beads(rng):
    """Restore a grainy nucleus by the kernel from eight beads, and by the PSF that made both."""
    z, y, x = np.ogrid[-8:8, -24:24, -24:24]
    grain = np.exp(4 * ndimage.gaussian_filter(rng.normal(size=(16, 48, 48)), (0.8, 2, 2)))
    nucleus = 2000 * grain * (np.sqrt((2.5 * z) ** 2 + y**2 + x**2) < 15)
    psfs = {
        "Widefield": bk.psf.widefield(**OIL, **VOXEL, depth=31),
        "Widefield, 4 µm into water": bk.psf.widefield(**OIL, **VOXEL, depth=31, specimen_index=1.33, focus_depth=4),
        "Confocal": bk.psf.confocal(**OIL, pixel_size=0.06, z_step=0.15, excitation=488, pinhole=1),
    }
    print("| PSF | The true one |", " | ".join(f"Beads of {peak} photons" for peak in BEAD_PEAKS), "|")
    print("|---" * (2 + len(BEAD_PEAKS)) + "|")
    for name, psf in psfs.items():
        stack = rng.poisson(signal.fftconvolve(nucleus, psf, "same").clip(0)).astype(np.float32)
        points = np.zeros((31, 300, 300))
        points[15, *rng.integers(15, 285, (2, 8))] = 1 / psf.max()
        light = signal.fftconvolve(points, psf, "same").clip(0)
        beads = [rng.normal(rng.poisson(peak * light) + 100, 2) for peak in BEAD_PEAKS]
        kernels = [psf, *(bk.psf.from_points(image).kernel for image in beads)]
        errors = [np.sqrt(np.mean((richardson_lucy(stack, kernel) - nucleus) ** 2)) for kernel in kernels]
        print(f"| {name} |", " | ".join(f"{20 * np.log10(nucleus.max() / error):.1f}" for error in errors), "|")


def score_models():
    fine = OIL | {"pixel_size": 0.03, "z_step": 0.1}
    for aberration in ({}, {"specimen_index": 1.33, "focus_depth": 10}):
        psf = bk.psf.widefield(**fine, **aberration, depth=121)
        z, y, x = np.array(psf.shape) // 2
        axial = 100 * signal.peak_widths(psf[:, y, x], [z])[0][0]
        lateral = 30 * signal.peak_widths(psf[z, y], [x])[0][0]
        print(f"Widefield {aberration}: FWHM {axial:.0f} and {lateral:.0f} nm.")
    stack = xr.DataArray(np.broadcast_to(np.uint16(0), (100, 2048, 2048)), dims=tuple("ZYX"))
    start = time.perf_counter()
    psf = bk.psf.widefield(**OIL, **VOXEL, like=stack)
    print(f"A kernel of {psf.shape} for a stack of {stack.shape} takes {time.perf_counter() - start:.2f} s.")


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
    score_models()
    score_beads(np.random.default_rng(0))


if __name__ == "__main__":
    main()
